"""Polar steps on the Rényi-2 entropy."""

from typing import NamedTuple

from autoray import get_namespace

from ..numerics.backend import Array, Dims, eps
from ..numerics.jit import iterate, jit_checked
from ..numerics.lbfgs import Run
from ..numerics.linalg import eigh, polar
from ..numerics.matrices import dagger, identity
from ..numerics.tracing import as_lists, known_to_hold
from .objectives import Cut, compact, lowest, von_neumann
from .purity import DirectPurity, Point, Purity, purity_of

# The share of its last change by which the environment is extrapolated. It halves
# the steps along a narrow valley, and costs nothing elsewhere.
MOMENTUM = 0.5
# A gain is expected to recur at most this many times.
MOST_STEPS_AHEAD = 16
# From this k on, the two entropies' minima lie far enough apart for last steps to pay.
# They treat weights below this share of the largest as equal.
_LAST_STEP_FROM, _MOST_LAST_STEPS, _SMALL_WEIGHT = 16, 3, 0.01


class Record(NamedTuple):
    """A batch's costs by step, its numbers of steps, and which of it is unfinished."""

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


class _Walk(NamedTuple):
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

    def step(walk: _Walk) -> tuple[_Walk, Array]:
        E = purity.ascent(walk.point)
        change = (E - walk.environment) * (walk.counts > 0)[..., None, None]
        point = purity.at(polar(E + MOMENTUM * change))
        gain = walk.point.renyi_2 - point.renyi_2
        accepted = walk.active & (gain > 0)
        best = xp.where(accepted[..., None, None], point.unitary, walk.best)
        # Gains that shrink as a geometric series have gain² / shrinkage left in them.
        shrinkage = xp.maximum(walk.gain - gain, gain / MOST_STEPS_AHEAD)
        active = (
            walk.active & (gain > noise) & (gain**2 > tol * point.renyi_2 * shrinkage)
        )
        return _Walk(
            point, E, gain, best, walk.counts + accepted, active
        ), point.renyi_2

    active = start.renyi_2 >= 0
    walk = _Walk(
        start, start.unitary, 0 * start.renyi_2, start.unitary, active * 0, active
    )
    walk, costs = iterate(
        step, walk, start.renyi_2, lambda walk: walk.active, max_steps
    )
    is_last = known_to_hold(walk.counts == len(costs) - 1)
    return walk.point if is_last else purity.at(walk.best), Record(
        costs, walk.counts, walk.active
    )


@jit_checked
def polish(
    A: Array, dims: Dims, start: Array, max_steps: int, tol: float
) -> tuple[Array, Record]:
    """Polish ``start``, and the identity too where that may do as well.

    Returns the unitaries of least von Neumann entropy, and the steps that led to them.
    """
    xp, noise = get_namespace(A), 8 * eps(A)
    purity = purity_of(compact(A), dims)

    def improve(point: Point) -> tuple[Array, Array, Record]:
        end, record = polar_steps(purity, point, max_steps, tol)
        after = von_neumann(purity.density(end))
        # The Rényi-2 entropy is a lower bound on von Neumann's, and is known already.
        if known_to_hold(after < point.renyi_2 - noise):
            return end.unitary, after, record
        # A step that lowers the Rényi-2 entropy can still raise von Neumann's.
        before = von_neumann(purity.density(point))
        return *lowest([(point.unitary, before), (end.unitary, after)], noise), record

    first = purity.at(start)
    eye = purity.at(identity(A.shape[-3], A, A.shape[:-3]))
    U, reached, record = improve(first)
    rival = eye.renyi_2 < xp.maximum(first.renyi_2, reached) + noise
    if not known_to_hold(~rival):
        from_identity, other, its_record = improve(eye)
        lost = rival & (other < reached + noise)
        U = xp.where(lost[..., None, None], from_identity, U)
        reached, record = (
            xp.where(lost, other, reached),
            _either(lost, its_record, record),
        )
    if A.shape[-3] < _LAST_STEP_FROM or not isinstance(purity, DirectPurity):
        return U, record
    done = record.counts >= max_steps
    for taken in range(1, _MOST_LAST_STEPS + 1):
        if known_to_hold(done):
            break
        stepped, after = _von_neumann_step(purity.cut, U)
        after = xp.where(done, reached, after)
        done = (reached - after <= tol / 2 * after) | (
            record.counts + taken >= max_steps
        )
        U, reached = lowest([(U, reached), (stepped, after)], noise)
    return U, record


def _von_neumann_step(cut: Cut, U: Array) -> tuple[Array, Array]:
    """One polar step that heeds the small weights too, and the entropy after it."""
    xp, T = get_namespace(U), cut.matrix(U)
    p, V = eigh(cut.density(T))
    derivatives = xp.log(1 + abs(p) / (_SMALL_WEIGHT * p[..., :1] + eps(p)))
    U = polar(cut.environment((V * derivatives[..., None, :]) @ dagger(V), T))
    return U, von_neumann(cut.density(cut.matrix(U)))


@jit_checked
def purest(A: Array, dims: Dims, start: Array, max_steps: int, tol: float) -> Array:
    """As `polish`, but judged by the Rényi-2 entropy, which costs nothing more."""
    purity = purity_of(compact(A), dims)
    eye = identity(A.shape[-3], A, A.shape[:-3])
    ends = [polar_steps(purity, purity.at(U), max_steps, tol)[0] for U in (eye, start)]
    return lowest([(end.unitary, end.renyi_2) for end in ends], 8 * eps(A))[0]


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
