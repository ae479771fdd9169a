"""Polar steps on the Rényi-2 entropy (Hauschild et al., arXiv:1711.01288).

A step replaces U by the unitary nearest to the gradient of the purity ``tr ρ²``.
"""

from typing import NamedTuple

from autoray import get_namespace

from ..numerics.backend import Array, Dims, eps
from ..numerics.jit import iterate, jit_checked
from ..numerics.lbfgs import Run
from ..numerics.linalg import eigh
from ..numerics.matrices import dagger, identity
from ..numerics.tracing import as_lists, known_to_hold
from .charges import Sectors, nearest_unitary
from .objectives import Cut, compact, lowest, von_neumann
from .purity import Point, Purity, purity_of

# The gain that is left is estimated as at most this many times the last one. With 1,
# qubit gates on Gaussian tensors of bond dimension 8 end half as far again above the
# minimum. Ground states gain nothing.
MOST_STEPS_AHEAD = 16

# From this k on, some last steps lower the von Neumann entropy itself. That takes a
# third or more off its excess over the minimum, for half as much time again.
_LAST_STEPS_FROM = 16

# Further steps than these gain less than they cost.
_MOST_LAST_STEPS = 3

# Those steps treat weights below this share of the largest as equal.
_SMALL_WEIGHT = 0.01


class Record(NamedTuple):
    """For a batch: the costs by step, the numbers of steps, and which still run."""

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
    best: Array
    counts: Array
    active: Array


def polar_steps(
    purity: Purity, start: Point, max_steps: int, tol: float, sectors: Sectors | None
) -> tuple[Point, Record]:
    """Step each unitary until less than the fraction ``tol`` seems left to gain."""
    xp = get_namespace(start.unitary)
    noise = 8 * eps(start.unitary)

    def step(state: _State) -> tuple[_State, Array]:
        point = purity.at(nearest_unitary(purity.gradient(state.point), sectors))
        gain = state.point.renyi_2 - point.renyi_2
        accepted = state.active & (gain > 0)
        best = xp.where(accepted[..., None, None], point.unitary, state.best)
        # Gains that shrink as a geometric series have gain² / shrinkage left in them.
        shrinkage = xp.maximum(state.gain - gain, gain / MOST_STEPS_AHEAD)
        has_more = gain**2 > tol * point.renyi_2 * shrinkage
        active = state.active & (gain > noise) & has_more
        return _State(point, gain, best, state.counts + accepted, active), point.renyi_2

    def is_active(state: _State) -> Array:
        return state.active

    active = start.renyi_2 >= 0  # all but NaN
    state = _State(start, 0 * start.renyi_2, start.unitary, 0 * active, active)
    state, costs = iterate(step, state, start.renyi_2, is_active, max_steps)
    record = Record(costs, state.counts, state.active)
    if known_to_hold(state.counts == len(costs) - 1):  # every step was accepted
        return state.point, record
    return purity.at(state.best), record


@jit_checked
def polish(
    A: Array,
    dims: Dims,
    start: Array,
    max_steps: int,
    tol: float,
    sectors: Sectors | None = None,
    entropy: Array = None,
) -> tuple[Array, Record]:
    """Polish ``start``, and the identity too where its Rényi-2 entropy is lower.

    Returns the result, ``start`` or the identity, whichever has the least von Neumann
    entropy, and the record of the steps. ``entropy`` is the identity's, if it is known.
    """
    xp = get_namespace(A)
    noise = 8 * eps(A)
    A = compact(A)
    purity = purity_of(A, dims)
    first = purity.at(start)
    eye = purity.at(identity(A.shape[-3], A, A.shape[:-3]))
    end, record = polar_steps(purity, first, max_steps, tol, sectors)
    is_promising = eye.renyi_2 < first.renyi_2 + noise
    if not known_to_hold(~is_promising):
        other, its_record = polar_steps(purity, eye, max_steps, tol, sectors)
        wins = is_promising & (other.renyi_2 < end.renyi_2 + noise)
        end = purity.at(xp.where(wins[..., None, None], other.unitary, end.unitary))
        record = _either(wins, its_record, record)

    # Steps that lower the Rényi-2 entropy can raise von Neumann's. The first is a lower
    # bound on the second, which often saves diagonalising a start's density matrix.
    U = end.unitary
    reached = von_neumann(purity.density(end))
    if not known_to_hold(reached < first.renyi_2 - noise):
        cost = von_neumann(purity.density(first))
        U, reached = lowest([(U, reached), (start, cost)], noise)
    if not known_to_hold(reached < eye.renyi_2 - noise):
        if entropy is None:
            entropy = von_neumann(purity.density(eye))
        # The identity wins a tie.
        U, reached = lowest([(U, reached), (eye.unitary, entropy)], -noise)

    if A.shape[-3] >= _LAST_STEPS_FROM:
        steps_left = max_steps - record.counts
        U = _last_steps(Cut(A, dims), U, reached, steps_left, tol, sectors)
    return U, record


def _last_steps(
    cut: Cut,
    U: Array,
    reached: Array,
    steps_left: Array,
    tol: float,
    sectors: Sectors | None,
) -> Array:
    """Polar steps on a regularised von Neumann entropy, which is now ``reached``."""
    xp = get_namespace(U)
    is_done = steps_left <= 0
    for taken in range(1, _MOST_LAST_STEPS + 1):
        if known_to_hold(is_done):
            break
        T = cut.matrix(U)
        p, V = eigh(cut.density(T))
        derivatives = xp.log(1 + abs(p) / (_SMALL_WEIGHT * p[..., :1] + eps(p)))
        F = (V * derivatives[..., None, :]) @ dagger(V)
        stepped = nearest_unitary(cut.environment(F, T), sectors)
        after = xp.where(is_done, reached, cut.entropy(stepped))
        is_done = (reached - after <= tol / 2 * after) | (steps_left <= taken)
        U, reached = lowest([(U, reached), (stepped, after)], 8 * eps(U))
    return U


def _either(takes_first: Array, first: Record, second: Record) -> Record:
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
