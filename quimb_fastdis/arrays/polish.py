"""Polar steps on the Rényi-2 entropy (Hauschild et al., arXiv:1711.01288).

A step replaces U by the unitary nearest to the gradient of the purity ``tr ρ²``.
"""

from typing import NamedTuple

from autoray import get_namespace

from ..numerics.backend import Array, Dims, eps
from ..numerics.jit import iterate, jit_checked
from ..numerics.lbfgs import Run
from ..numerics.linalg import eigh, polar
from ..numerics.matrices import dagger, identity
from ..numerics.tracing import as_lists, known_to_hold
from .objectives import Cut, compact, lowest, von_neumann
from .purity import Point, Purity, purity_of

# The gradient is extrapolated by this share of its last change. On sums of product
# states, that lowers the entropy's excess over the minimum by a fifth.
MOMENTUM = 0.5

# The gain that is left is estimated as at most this many times the last one. With 1,
# the steps end too soon on random tensors, at an entropy that is 1% higher.
MOST_STEPS_AHEAD = 16
# From this k on, up to three last steps lower the von Neumann entropy, which halves its
# excess over the minimum. They treat weights below 1% of the largest as equal.
LAST_STEPS_FROM, _MOST_LAST_STEPS, _SMALL_WEIGHT = 16, 3, 0.01


class Record(NamedTuple):
    """For a batch: the costs by step, the numbers of steps, and which still run."""

    costs: Array
    counts: Array
    unfinished: Array

    def runs(self) -> list[Run]:
        """The run of each tensor, read from the device all at once."""
        costs = as_lists(self.costs.reshape(len(self.costs), -1).T)
        counts, unfinished = (as_lists(x.reshape(-1)) for x in self[1:])
        return [
            Run(history[: count + 1], "max_iterations" if going else "converged")
            for history, count, going in zip(costs, counts, unfinished)
        ]


class _State(NamedTuple):
    """What one polar step hands to the next."""

    point: Point
    environment: Array
    gain: Array
    best: Array
    counts: Array
    active: Array


def polar_steps(
    purity: Purity, start: Point, max_steps: int, tol: float
) -> tuple[Point, Record]:
    """Step each unitary until less than the fraction ``tol`` seems left to gain."""
    xp, noise = get_namespace(start.unitary), 8 * eps(start.unitary)

    def step(state: _State) -> tuple[_State, Array]:
        E = purity.gradient(state.point)
        change = (E - state.environment) * (state.counts > 0)[..., None, None]
        point = purity.at(polar(E + MOMENTUM * change))
        gain = state.point.renyi_2 - point.renyi_2
        accepted = state.active & (gain > 0)
        best = xp.where(accepted[..., None, None], point.unitary, state.best)
        # Gains that shrink as a geometric series have gain² / shrinkage left in them.
        shrinkage = xp.maximum(state.gain - gain, gain / MOST_STEPS_AHEAD)
        active = (
            state.active & (gain > noise) & (gain**2 > tol * point.renyi_2 * shrinkage)
        )
        return _State(
            point, E, gain, best, state.counts + accepted, active
        ), point.renyi_2

    active = start.renyi_2 >= 0
    state = _State(
        start, start.unitary, 0 * start.renyi_2, start.unitary, active * 0, active
    )
    state, costs = iterate(
        step, state, start.renyi_2, lambda state: state.active, max_steps
    )
    is_last = known_to_hold(state.counts == len(costs) - 1)
    return state.point if is_last else purity.at(state.best), Record(
        costs, state.counts, state.active
    )


@jit_checked
def polish(
    A: Array,
    dims: Dims,
    start: Array,
    max_steps: int,
    tol: float,
    entropy: Array = None,
) -> tuple[Array, Record]:
    """Polish ``start``, and the identity too where its Rényi-2 entropy is lower.

    Returns the result, ``start`` or the identity, whichever has the least von Neumann
    entropy, and the record of the steps. ``entropy`` is the identity's, if it is known.
    """
    xp, noise = get_namespace(A), 8 * eps(A)
    purity = purity_of(compact(A), dims)
    first, eye = purity.at(start), purity.at(identity(A.shape[-3], A, A.shape[:-3]))
    end, record = polar_steps(purity, first, max_steps, tol)
    is_promising = eye.renyi_2 < first.renyi_2 + noise
    if not known_to_hold(~is_promising):
        other, its_record = polar_steps(purity, eye, max_steps, tol)
        wins = is_promising & (other.renyi_2 < end.renyi_2 + noise)
        end = purity.at(xp.where(wins[..., None, None], other.unitary, end.unitary))
        record = _either(wins, its_record, record)
    U, reached = end.unitary, von_neumann(purity.density(end))
    # Steps that lower the Rényi-2 entropy can raise von Neumann's. The first is a lower
    # bound on the second, which often saves diagonalising a start's density matrix.
    for point, known, margin in (first, None, noise), (eye, entropy, -noise):
        if not known_to_hold(reached < point.renyi_2 - noise):
            cost = von_neumann(purity.density(point)) if known is None else known
            U, reached = lowest([(U, reached), (point.unitary, cost)], margin)
    if A.shape[-3] < LAST_STEPS_FROM:
        return U, record
    cut, done = Cut(compact(A), dims), record.counts >= max_steps
    for taken in range(1, _MOST_LAST_STEPS + 1):
        if known_to_hold(done):
            break
        stepped, after = _von_neumann_step(cut, U)
        after = xp.where(done, reached, after)
        done = (reached - after <= tol / 2 * after) | (
            record.counts + taken >= max_steps
        )
        U, reached = lowest([(U, reached), (stepped, after)], noise)
    return U, record


def _von_neumann_step(cut: Cut, U: Array) -> tuple[Array, Array]:
    """One polar step on a regularised von Neumann entropy, and the entropy after it."""
    xp, T = get_namespace(U), cut.matrix(U)
    p, V = eigh(cut.density(T))
    derivatives = xp.log(1 + abs(p) / (_SMALL_WEIGHT * p[..., :1] + eps(p)))
    U = polar(cut.environment((V * derivatives[..., None, :]) @ dagger(V), T))
    return U, von_neumann(cut.density(cut.matrix(U)))


def _either(takes_first: Array, first: Record, second: Record) -> Record:
    """For each tensor, one of two records."""
    xp, steps = get_namespace(first.costs), max(len(first.costs), len(second.costs))

    def lengthened(record: Record) -> Record:
        costs = xp.concatenate(
            [record.costs] + [record.costs[-1:]] * (steps - len(record.costs))
        )
        return record._replace(costs=costs)

    return Record(
        *(
            xp.where(takes_first, x, y)
            for x, y in zip(lengthened(first), lengthened(second))
        )
    )
