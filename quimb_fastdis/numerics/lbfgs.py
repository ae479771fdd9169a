"""Riemannian L-BFGS over unitary matrices, of one size or of several."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TypeAlias

from autoray import get_namespace

from .backend import Array, eps, is_complex
from .linalg import eigh, inverse
from .matrices import dagger, identity, zeros
from .tracing import choose

# Stacks of unitaries U -> the cost, and stacks G such that d cost = Σ Re tr(G† dU).
CostFunction: TypeAlias = Callable[[list[Array]], tuple[float, list[Array]]]

MEMORY = 12
# Convergence is judged on the gain over this many iterations, since one may be short.
PATIENCE = 5
# It is also over if the last gain and the next are both this far below the tolerance.
_FORETOLD = 0.1


@dataclass(frozen=True)
class Run:
    """An optimiser's cost at the start and after each step, and why it ended."""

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


class _Coordinates:
    """Moves ``U -> U·cayley(X)``, with all the anti-Hermitian X as one real vector.

    The real part of X is antisymmetric and the imaginary part symmetric, so their sum
    holds both. Scaling it by the preconditioner's root leaves plain L-BFGS to do.
    """

    def __init__(self, stacks: list[Array], preconditioners: list[Array]) -> None:
        self.xp, self.complex = get_namespace(stacks[0]), is_complex(stacks[0])
        self.eyes = [identity(U.shape[-1], U) for U in stacks]
        self.scale = self._joined(preconditioners) ** 0.5
        self.half_scale = self.scale / 2
        self.ends = [0, *accumulate(math.prod(U.shape) for U in stacks)]

    def _joined(self, parts: list[Array]) -> Array:
        flat = [x.reshape(-1) for x in parts]
        return flat[0] if len(flat) == 1 else self.xp.concatenate(flat)

    def gradient(self, stacks: list[Array], gradients: list[Array]) -> Array:
        parts = []
        for U, G in zip(stacks, gradients):
            X = dagger(U) @ G
            X = X - dagger(X)
            parts.append(X.real + X.imag if self.complex else X)
        return self._joined(parts) * self.half_scale

    def moved(self, stacks: list[Array], step: Array) -> list[Array]:
        result, halves = [], step * self.half_scale
        for U, eye, (start, stop) in zip(stacks, self.eyes, pairwise(self.ends)):
            half = halves[start:stop].reshape(U.shape)
            if self.complex:
                half = (0.5 + 0.5j) * half - (0.5 - 0.5j) * half.swapaxes(-1, -2)
            result.append(2 * (U @ inverse(eye - half)) - U)
        return result


class _InverseHessian:
    """The compact form of Byrd, Nocedal and Schnabel, which needs a few products.

    With the steps S and the gradient's changes Y as rows, and R the upper triangle of
    ``S Yᵀ``, it keeps Y, ``R⁻¹ S`` and the diagonal of R. It reads no scalar.
    """

    def __init__(self, memory: int, like: Array) -> None:
        self.xp, self.memory = get_namespace(like), memory
        self.changes = self.duals = zeros((0, len(like)), like)
        self.curvatures = zeros((0,), like)
        self.scale: Array = 1.0

    def __len__(self) -> int:
        return len(self.curvatures)

    def times(self, gradient: Array) -> Array:
        overlaps = self.duals @ gradient
        rest = self.scale * (gradient - overlaps @ self.changes)
        return rest + (self.curvatures * overlaps - self.changes @ rest) @ self.duals

    def learn(self, step: Array, change: Array) -> None:
        xp, curvature = self.xp, step @ change
        # A pair of no positive curvature gets the dual zero, and so has no effect.
        convex, size = curvature > 0, change @ change
        dual = step / choose(convex, curvature, math.inf)
        self.scale = choose(convex, curvature / choose(convex, size, 1), self.scale)
        first = 1 if len(self) == self.memory else 0
        duals = self.duals[first:]
        duals = duals - (duals @ change)[:, None] * dual
        self.duals = xp.concatenate([duals, dual[None]])
        self.changes = xp.concatenate([self.changes[first:], change[None]])
        self.curvatures = xp.concatenate([self.curvatures[first:], curvature[None]])


def minimize(
    cost_function: CostFunction,
    stacks: list[Array],
    preconditioners: list[Array],
    max_iterations: int,
    tol: float,
    memory: int = MEMORY,
    on_step: Callable[[], object] = lambda: None,
) -> tuple[list[Array], Run]:
    """Lower the cost of some stacks of unitaries, and return where they end.

    Directions are compared at different U as they are, which is the transport by left
    multiplication. A preconditioner has its stack's shape, and ``tol`` is the relative
    gain per iteration below which the run has converged.
    """
    space, noise = _Coordinates(stacks, preconditioners), eps(stacks[0])
    cost, gradients = cost_function(stacks)
    costs, gradient = [cost], space.gradient(stacks, gradients)
    hessian = _InverseHessian(memory, gradient)
    while len(costs) <= max_iterations:
        step = hessian.times(gradient)
        # The Cayley map is faithful to small angles only, and a first step is a guess.
        angle = abs(step * space.scale).max()
        widest, share = (1.0, 1.0) if len(hessian) else (0.4, 0.5)
        step = step * (-share * widest / choose(angle > widest, angle, widest))
        slope = float(gradient @ step)
        # Near a minimum the steps foretell their gains, which need not then be tried.
        if len(hessian) > 1 and max(-slope, costs[-2] - cost) < _FORETOLD * tol * abs(
            cost
        ):
            return stacks, Run(costs, "converged")
        while -slope > noise * max(abs(cost), 1e-2):
            trial = space.moved(stacks, step)
            trial_cost, gradients = cost_function(trial)
            if trial_cost <= cost + 1e-4 * slope:
                break
            # The minimum of the parabola through what is known, within safe bounds.
            shorter = min(0.5, max(0.1, -slope / (2 * (trial_cost - cost - slope))))
            step, slope = step * shorter, slope * shorter
        else:
            if angle < noise:
                return stacks, Run(costs, "converged")
            if not len(hessian):
                return stacks, Run(costs, "precision")
            hessian = _InverseHessian(memory, gradient)
            continue
        trial_gradient = space.gradient(trial, gradients)
        hessian.learn(step, trial_gradient - gradient)
        stacks, cost, gradient = trial, trial_cost, trial_gradient
        costs.append(cost)
        on_step()
        recent = costs[-1 - PATIENCE :]
        if len(recent) > PATIENCE and recent[0] - cost <= PATIENCE * tol * abs(cost):
            return stacks, Run(costs, "converged")
    return stacks, Run(costs, "max_iterations")
