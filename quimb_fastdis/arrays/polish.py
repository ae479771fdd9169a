"""Polar steps on the Rényi-2 entropy."""

from dataclasses import dataclass

from autoray import get_namespace

from .backend import Array, Dims, eps, identity
from .lbfgs import Run
from .linalg import polar
from .objectives import Cut
from .scale import squared_norms

# The share of its last change by which the environment is extrapolated. It halves
# the steps along a narrow valley, and costs nothing elsewhere.
MOMENTUM = 0.5


@dataclass(frozen=True)
class Steps:
    """A batch's unitaries, with the costs and step counts still on their device."""

    unitary: Array
    costs: list[Array]
    counts: Array
    unfinished: Array

    def run(self, index: tuple[int, ...]) -> Run:
        """The record of one tensor."""
        costs = [float(c[index]) for c in self.costs[: int(self.counts[index]) + 1]]
        reason = "max_iterations" if self.unfinished[index] else "converged"
        return Run(self.unitary[index], costs, reason)


def polar_steps(cut: Cut, U: Array, max_steps: int, tol: float) -> Steps:
    """Step each unitary until its entropy falls by less than the fraction ``tol``."""
    xp = get_namespace(U)

    def measure(U: Array) -> tuple[Array, Array, Array]:
        T = cut.matrix(U)
        density = cut.density(T)
        purity = squared_norms(density)
        return T, density, abs(xp.log(xp.where(purity > 0, purity, 1)))

    T, density, cost = measure(U)
    costs, active = [cost], cost >= 0
    counts, previous = active * 0, None
    for _ in range(max_steps):
        E = cut.environment(density, T)
        trial = polar(E if previous is None else E + MOMENTUM * (E - previous))
        previous = E
        T, density, cost = measure(trial)
        gain = costs[-1] - cost
        accepted = active & (gain > 0)
        U = xp.where(accepted[..., None, None], trial, U)
        costs.append(cost)
        counts = counts + accepted
        active = active & (gain > tol * cost + 8 * eps(U))
        if not active.any():
            break
    return Steps(U, costs, counts, active)


def polish(
    A: Array, dims: Dims, start: Array, max_steps: int, tol: float
) -> tuple[Array, list[Steps], Array]:
    """Polish ``start``, and the identity too where that has less entropy.

    Returns the unitaries of least von Neumann entropy, the one or two sets of steps
    taken, and for each tensor the position of the set that counts.
    """
    xp = get_namespace(A)
    cut = Cut(A, dims)

    def improve(U: Array, before: Array) -> tuple[Steps, Array, Array]:
        steps = polar_steps(cut, U, max_steps, tol)
        after = cut.von_neumann(steps.unitary)
        # A step that lowers the Rényi-2 entropy can still raise von Neumann's.
        better = after < before - 8 * eps(A)
        U = xp.where(better[..., None, None], steps.unitary, U)
        return steps, U, xp.where(better, after, before)

    steps, U, reached = improve(start, cut.von_neumann(start))
    eye = identity(cut.k, A, cut.batch)
    untouched = cut.von_neumann(eye)
    lost = reached > untouched - 8 * eps(A)
    if not lost.any():
        return U, [steps], lost
    more_steps, from_identity, _ = improve(eye, untouched)
    return xp.where(lost[..., None, None], from_identity, U), [steps, more_steps], lost
