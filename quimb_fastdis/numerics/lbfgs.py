"""Riemannian L-BFGS over a unitary matrix, or over a stack of them at once."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from autoray import get_namespace

from .backend import Array, eps
from .linalg import eigh
from .matrices import dagger, identity

# U -> the cost, and G such that d cost = Re tr(G† dU).
CostFunction: TypeAlias = Callable[[Array], tuple[float, Array]]

MEMORY = 12
# Convergence is judged on the gain over this many iterations, since one may be short.
PATIENCE = 5


@dataclass(frozen=True)
class Run:
    """Where an optimiser ended, its cost at the start and after each step, and why."""

    unitary: Array
    costs: list[float]
    stop_reason: str


def curvature_basis(density: Array, floor: float) -> tuple[Array, Array]:
    """A basis W for a unitary that acts on this density, and a preconditioner there.

    Narrow valleys come from the density's decaying spectrum w: in its eigenbasis, the
    curvature along a rotation of k into l goes as ``w[k] + w[l]``. To divide that
    out, minimise over ``U·W``.
    """
    w, W = eigh(density)
    return W, 1 / (abs(w[..., None] + w[..., None, :]) + floor)


def minimize(
    cost_function: CostFunction,
    U: Array,
    max_iterations: int,
    tol: float,
    preconditioner: Array = 1.0,
    on_step: Callable[[], object] = lambda: None,
) -> Run:
    """Lower the cost by moves ``U -> U·cayley(X)``, with X anti-Hermitian.

    Directions X are compared at different U as they are, which is the transport by
    left multiplication. ``preconditioner`` scales the entries of X, and ``tol`` is
    the relative gain per iteration below which the run has converged.
    """
    xp = get_namespace(U)
    eye = identity(U.shape[-1], U)
    # Scaling the variables by its root leaves plain L-BFGS to do.
    root = preconditioner**0.5

    def evaluate(U: Array) -> tuple[float, Array]:
        cost, G = cost_function(U)
        X = dagger(U) @ G
        return cost, ((X - dagger(X)) * (root / 2)).reshape(-1)

    def dot(x: Array, y: Array) -> float:
        return float(xp.vdot(x, y).real)

    cost, gradient = evaluate(U)
    costs, noise = [cost], eps(U)
    memory: deque[tuple[Array, Array, float]] = deque(maxlen=MEMORY)
    while len(costs) <= max_iterations:
        step = _direction(gradient, memory, dot)
        X = step.reshape(U.shape) * root
        # The Cayley map is faithful to small angles only, and a first step is a guess.
        angle = float(abs(X).max())
        if angle < noise:
            return Run(U, costs, "converged")
        length = min(1.0, 1 / angle) if memory else min(0.5, 0.2 / angle)
        slope = dot(gradient, step)
        while -slope * length > noise * max(abs(cost), 1e-2):
            trial = 2 * (U @ xp.linalg.inv(eye - X * (length / 2))) - U
            trial_cost, trial_gradient = evaluate(trial)
            if trial_cost <= cost + 1e-4 * length * slope:
                break
            # The minimum of the parabola through what is known, within safe bounds.
            excess = trial_cost - cost - length * slope
            length *= min(0.5, max(0.1, -slope * length / (2 * excess)))
        else:
            if not memory:
                return Run(U, costs, "precision")
            memory.clear()
            continue
        moved, change = step * length, trial_gradient - gradient
        if (curvature := dot(moved, change)) > 0:
            memory.append((moved, change, curvature))
        U, cost, gradient = trial, trial_cost, trial_gradient
        costs.append(cost)
        on_step()
        recent = costs[-1 - PATIENCE :]
        if len(recent) > PATIENCE and recent[0] - cost <= PATIENCE * tol * abs(cost):
            return Run(U, costs, "converged")
    return Run(U, costs, "max_iterations")


def _direction(
    gradient: Array,
    memory: deque[tuple[Array, Array, float]],
    dot: Callable[[Array, Array], float],
) -> Array:
    """The two-loop recursion: minus the inverse Hessian times the gradient."""
    step, overlaps = -gradient, []
    for moved, change, curvature in reversed(memory):
        overlaps.append(dot(moved, step) / curvature)
        step -= overlaps[-1] * change
    if memory:
        _, change, curvature = memory[-1]
        step *= curvature / dot(change, change)
    for moved, change, curvature in memory:
        step += (overlaps.pop() - dot(change, step) / curvature) * moved
    return step
