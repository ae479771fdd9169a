r"""Polar steps on the Rényi-2 entropy (Hauschild et al., arXiv:1711.01288).

The Rényi-2 entropy is minus the logarithm of the purity. With the matrix
``T[(i, a), (j, b)] = U·A``, the purity is ``tr(T T† T T†)``, a ring of four tensors.
Its gradient E by ``conj(U)`` is the same ring, with one ``conj(U)`` left out::

        +--------- T† --------+
        | (j, b)       (i, a) |
        T                     T
        | \                 / |
        |  i               j  |         The legs i, j and k are open.
        |         k           |
        +--a--- conj(A) ---b--+

A step replaces U by the unitary nearest to E::

    E[(i, j), k] = Σ_ab (T T† T)[(i, a), (j, b)] conj(A[k, a, b])
    E = X s Y†   (an SVD)
    U → X Y†

The purity is convex in U, so no step lowers it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from autoray import get_namespace

from ...numerics.backend import Array, Dims, eps
from ...numerics.jit import iterate, jit_checked
from ...numerics.lbfgs import Run
from ...numerics.matrices import identity
from ...numerics.tracing import as_lists, choose, known_to_hold
from ..charges import Sectors, nearest_unitary
from ..cuts.choice import cuts_for_polar_steps
from ..cuts.cut import Cut, Saved, mean
from ..objectives import entropy
from ..problem import Problem

# The gain that is left is estimated as at most this many times the last gain. With 1 in
# place of this number, qubit gates on Gaussian tensors of bond dimension 8 end 2.7%
# above the minimum, and not 1.8%. On ground states the number makes no difference.
MOST_STEPS_AHEAD = 16

# From this k on, Löwdin's unitary is a second start, and some last steps lower the von
# Neumann entropy itself. The last steps lower the excess over the least entropy by a
# third or more, and add 50% to the time.
LARGE_GATE = 16

# More last steps than this number gain too little for their time.
_MOST_LAST_STEPS = 3

# The last steps treat weights below this share of the largest as equal.
_SMALL_WEIGHT = 0.01


class Point(NamedTuple):
    """Unitaries, their Rényi-2 entropies, and the results of each `Cut.purity`."""

    unitary: Array
    renyi_2: Array
    purities: tuple[Array, ...]
    saved: tuple[Saved, ...]


class Record(NamedTuple):
    """For each tensor: the cost by step, the steps taken, and whether it still runs."""

    costs: Array
    counts: Array
    unfinished: Array

    def runs(self) -> list[Run]:
        """The run of each tensor, read from the device all at once."""
        costs = as_lists(self.costs.reshape(len(self.costs), -1).T)  # [tensor, step]
        counts = as_lists(self.counts.reshape(-1))
        unfinished = as_lists(self.unfinished.reshape(-1))
        return [
            Run(history[: count + 1], "max_iterations" if is_going else "converged")
            for history, count, is_going in zip(costs, counts, unfinished)
        ]


class _State(NamedTuple):
    """What one polar step hands to the next."""

    point: Point
    gain: Array
    counts: Array
    active: Array


def point_at(cuts: Sequence[Cut], U: Array) -> Point:
    """The point that ``U[..., (i, j), k]`` reaches."""
    purities, saved = zip(*(cut.purity(U) for cut in cuts))
    purities = tuple(choose(x > 0, x, 1 + x) for x in purities)  # zero has no entropy
    xp = get_namespace(U)
    renyi_2 = mean([abs(xp.log(purity)) for purity in purities])
    return Point(U, renyi_2, purities, saved)


def von_neumann_at(cuts: Sequence[Cut], point: Point) -> Array:
    """The von Neumann entropies at a point."""
    entropies = []
    for cut, saved in zip(cuts, point.saved):
        entropies.append(entropy(cut.eigenvalues(cut.saved_density(saved))))
    return mean(entropies)


def _descent(cuts: Sequence[Cut], point: Point) -> Array:
    """The direction in which the Rényi-2 entropy falls fastest, up to a factor."""
    parts = []
    for cut, purity, saved in zip(cuts, point.purities, point.saved):
        E = cut.purity_gradient(saved)
        parts.append(E if len(cuts) == 1 else E / purity[..., None, None])
    return mean(parts)


def polar_steps(
    cuts: Sequence[Cut],
    start: Point,
    max_steps: int,
    tol: float,
    sectors: Sectors | None,
) -> tuple[Point, Record]:
    """Step each unitary until less than the fraction ``tol`` seems left to gain."""
    xp = get_namespace(start.unitary)
    noise = 8 * eps(start.unitary)

    def step(state: _State) -> tuple[_State, Array]:
        trial = point_at(cuts, nearest_unitary(_descent(cuts, state.point), sectors))
        gain = state.point.renyi_2 - trial.renyi_2
        accepted = state.active & (gain > 0)
        # If the gains shrink as a geometric series, their remaining sum is gain² /
        # shrinkage.
        shrinkage = xp.maximum(state.gain - gain, gain / MOST_STEPS_AHEAD)
        has_more = gain**2 > tol * trial.renyi_2 * shrinkage
        active = state.active & (gain > noise) & has_more
        point = either_point(accepted, trial, state.point)
        return _State(point, gain, state.counts + accepted, active), trial.renyi_2

    def is_active(state: _State) -> Array:
        return state.active

    active = start.renyi_2 >= 0  # true unless the entropy is NaN
    state = _State(start, 0 * start.renyi_2, 0 * active, active)
    state, costs = iterate(step, state, start.renyi_2, is_active, max_steps)
    return state.point, Record(costs, state.counts, state.active)


def polish(
    problem: Problem, starts: Array, max_steps: int, tol: float
) -> tuple[Array, Record]:
    """Polish the best of the ``starts`` and the identity.

    ``starts`` stacks the fast unitary and, for a large gate, Löwdin's.

    Returns the polished unitary, the fast one or the identity, whichever has the least
    von Neumann entropy. The record of the steps ends with the result's Rényi-2 entropy.
    """
    tensors, dims, sectors = problem
    return _polish(starts, max_steps, tol, dims, sectors, *tensors)


@jit_checked
def _polish(
    starts: Array,
    max_steps: int,
    tol: float,
    dims: Dims,
    sectors: Sectors | None,
    *tensors: Array,
) -> tuple[Array, Record]:
    """`polish`, with each array as an argument of its own, as JAX's jit needs."""
    A = tensors[0]
    noise = 8 * eps(A)
    cuts = cuts_for_polar_steps(Problem(tensors, dims, sectors))
    points = [point_at(cuts, start) for start in starts]
    fast = points[0]
    eye = point_at(cuts, identity(A.shape[-3], A, A.shape[:-3]))
    end, record = polar_steps(cuts, points[-1], max_steps, tol, sectors)

    # The identity is polished too if it starts below the fast unitary, and the fast
    # unitary if it starts below Löwdin's. Polishing the fast unitary in other cases
    # gains at most 0.03% on average, in MERAs, isoTNS and chains.
    challengers = [(eye, eye.renyi_2 < fast.renyi_2 + noise)]
    if len(points) > 1:
        challengers.insert(0, (fast, fast.renyi_2 < points[-1].renyi_2 + noise))
    for start, is_promising in challengers:
        if known_to_hold(~is_promising):
            continue
        its_end, its_record = polar_steps(cuts, start, max_steps, tol, sectors)
        wins = is_promising & (its_end.renyi_2 < end.renyi_2 + noise)
        end = either_point(wins, its_end, end)
        record = _either_record(wins, its_record, record)

    if A.shape[-3] >= LARGE_GATE:
        end, reached = _last_steps(cuts, end, max_steps - record.counts, tol, sectors)
    else:
        reached = von_neumann_at(cuts, end)

    # Steps that lower the Rényi-2 entropy can raise the von Neumann entropy, so the
    # starts are compared again. The Rényi-2 entropy is a lower bound on the von Neumann
    # entropy, which often saves diagonalising a start's density matrix.
    for rival in fast, eye:
        if known_to_hold(reached < rival.renyi_2 - noise):
            continue
        its_entropy = von_neumann_at(cuts, rival)
        margin = -noise if rival is eye else noise  # the identity wins a tie
        wins = its_entropy < reached - margin
        end = either_point(wins, rival, end)
        reached = choose(wins, its_entropy, reached)
    return end.unitary, _ending_with(record, end.renyi_2)


def _last_steps(
    cuts: Sequence[Cut],
    point: Point,
    steps_left: Array,
    tol: float,
    sectors: Sectors | None,
) -> tuple[Point, Array]:
    """Polar steps on a regularised von Neumann entropy. Also returns the entropy."""
    reached, direction = _entropy_and_descent(cuts, point)
    is_done = steps_left <= 0
    for taken in range(1, _MOST_LAST_STEPS + 1):
        if known_to_hold(is_done):
            break
        if taken > 1:
            _, direction = _entropy_and_descent(cuts, point)
        trial = point_at(cuts, nearest_unitary(direction, sectors))
        after = choose(is_done, reached, von_neumann_at(cuts, trial))
        is_done = (reached - after <= tol / 2 * after) | (steps_left <= taken)
        is_better = after < reached - 8 * eps(point.unitary)
        point = either_point(is_better, trial, point)
        reached = choose(is_better, after, reached)
    return point, reached


def _entropy_and_descent(cuts: Sequence[Cut], point: Point) -> tuple[Array, Array]:
    """The von Neumann entropy, and the descent of its regularised form."""
    xp = get_namespace(point.unitary)
    entropies = []
    parts = []
    # A large gate has no `QuarticCut`, so each cut has saved its density matrix.
    for cut, (density, factor) in zip(cuts, point.saved):
        p, V = cut.diagonalize(density)
        derivatives = xp.log(1 + abs(p) / (_SMALL_WEIGHT * p[..., :1] + eps(p)))
        entropies.append(entropy(p))
        parts.append(cut.gradient(derivatives, V, factor))
    return mean(entropies), mean(parts)


def either_point(takes_first: Array, first: Point, second: Point) -> Point:
    """For each tensor, one of two points."""
    if type(takes_first) is np.bool_:
        return first if takes_first else second
    xp = get_namespace(takes_first)

    def number(x: Array, y: Array) -> Array:
        return xp.where(takes_first, x, y)

    def matrix(x: Array, y: Array) -> Array:
        return xp.where(takes_first[..., None, None], x, y)

    saved = zip(first.saved, second.saved)
    return Point(
        matrix(first.unitary, second.unitary),
        number(first.renyi_2, second.renyi_2),
        tuple(map(number, first.purities, second.purities)),
        tuple((matrix(x[0], y[0]), matrix(x[1], y[1])) for x, y in saved),
    )


def _either_record(takes_first: Array, first: Record, second: Record) -> Record:
    """For each tensor, one of two records."""
    xp = get_namespace(first.costs)
    steps = max(len(first.costs), len(second.costs))

    def lengthened(costs: Array) -> Array:
        repeats = [costs[-1:]] * (steps - len(costs))
        return xp.concatenate([costs, *repeats])

    return Record(
        xp.where(takes_first, lengthened(first.costs), lengthened(second.costs)),
        xp.where(takes_first, first.counts, second.counts),
        xp.where(takes_first, first.unfinished, second.unfinished),
    )


def _ending_with(record: Record, cost: Array) -> Record:
    """A copy of the record, with ``cost`` in place of each tensor's last cost."""
    xp = get_namespace(cost)
    steps = xp.cumsum(xp.ones_like(record.costs), 0) - 1
    return record._replace(costs=xp.where(steps == record.counts, cost, record.costs))
