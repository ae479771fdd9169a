"""Polar steps on the Rényi-2 entropy."""

from dataclasses import dataclass
from typing import NamedTuple

from autoray import get_namespace

from ..numerics.backend import Array, Dims, eps
from ..numerics.lbfgs import Run
from ..numerics.linalg import polar
from ..numerics.matrices import identity
from ..numerics.scale import squared_norms
from .objectives import Cut, von_neumann

# The share of its last change by which the environment is extrapolated. It halves
# the steps along a narrow valley, and costs nothing elsewhere.
MOMENTUM = 0.5
# A gain is expected to recur at most this many times.
MOST_STEPS_AHEAD = 8


@dataclass(frozen=True)
class Steps:
    """A batch's unitaries and their densities, with the record still on its device."""

    unitary: Array
    density: Array
    costs: list[Array]
    counts: Array
    unfinished: Array

    def run(self, index: tuple[int, ...]) -> Run:
        """The record of one tensor."""
        costs = [float(c[index]) for c in self.costs[: int(self.counts[index]) + 1]]
        reason = "max_iterations" if self.unfinished[index] else "converged"
        return Run(costs, reason)


class Point(NamedTuple):
    """Unitaries, and what they make of a cut."""

    unitary: Array
    matrix: Array
    density: Array
    renyi_2: Array

    @classmethod
    def at(cls, cut: Cut, U: Array) -> "Point":
        """The point that U reaches."""
        xp, T = get_namespace(U), cut.matrix(U)
        density = cut.density(T)
        purity = squared_norms(density)
        return cls(U, T, density, abs(xp.log(xp.where(purity > 0, purity, 1))))


def polar_steps(cut: Cut, point: Point, max_steps: int, tol: float) -> Steps:
    """Step each unitary until less than the fraction ``tol`` seems left to gain."""
    U, density, costs = point.unitary, point.density, [point.renyi_2]
    xp, noise, active = get_namespace(U), 8 * eps(U), costs[0] >= 0
    counts, previous = active * 0, None
    for _ in range(max_steps):
        E = cut.environment(point.density, point.matrix)
        ahead = E if previous is None else E + MOMENTUM * (E - previous)
        point, previous = Point.at(cut, polar(ahead)), E
        costs.append(point.renyi_2)
        gain = costs[-2] - costs[-1]
        accepted = active & (gain > 0)
        U = xp.where(accepted[..., None, None], point.unitary, U)
        density = xp.where(accepted[..., None, None], point.density, density)
        counts = counts + accepted
        # Gains that shrink as a geometric series have gain² / shrinkage left in them.
        shrinkage = costs[-3] - costs[-2] - gain if len(costs) > 2 else 0 * gain
        shrinkage = xp.maximum(shrinkage, gain / MOST_STEPS_AHEAD)
        active = active & (gain > noise) & (gain**2 > tol * costs[-1] * shrinkage)
        if not active.any():
            break
    return Steps(U, density, costs, counts, active)


def polish(
    A: Array, dims: Dims, start: Array, max_steps: int, tol: float
) -> tuple[Array, list[Steps], Array]:
    """Polish ``start``, and the identity too where that may do as well.

    Returns the unitaries of least von Neumann entropy, the one or two sets of steps
    taken, and for each tensor the position of the set that counts.
    """
    xp, cut, noise = get_namespace(A), Cut(A, dims), 8 * eps(A)

    def improve(point: Point) -> tuple[Steps, Array, Array]:
        steps = polar_steps(cut, point, max_steps, tol)
        before, after = von_neumann(point.density), von_neumann(steps.density)
        # A step that lowers the Rényi-2 entropy can still raise von Neumann's.
        better = after < before - noise
        U = xp.where(better[..., None, None], steps.unitary, point.unitary)
        return steps, U, xp.where(better, after, before)

    first, eye = Point.at(cut, start), Point.at(cut, identity(cut.k, A, cut.batch))
    steps, U, reached = improve(first)
    # The Rényi-2 entropy is a lower bound on von Neumann's, and is known already.
    rival = eye.renyi_2 < xp.maximum(first.renyi_2, reached) + noise
    if not rival.any():
        return U, [steps], rival
    more_steps, from_identity, other = improve(eye)
    lost = rival & (other < reached + noise)
    return xp.where(lost[..., None, None], from_identity, U), [steps, more_steps], lost
