"""Riemannian L-BFGS over unitary matrices, preconditioned by density matrices.

A unitary that acts on a state with the density matrix eigenvalues w has a curvature of
about ``w[k] + w[l]`` along the rotation of eigenvector k into l. Dividing that out is
due to Hauru, Van Damme and Haegeman, arXiv:2007.03638.

A Rényi entropy of the order ``1 - stiffness`` is steeper. It charges about
``w[l] ** -stiffness`` for each unit of weight that is moved onto the state l.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TypeAlias

from autoray import get_namespace

from .backend import Array, Info, eps, is_complex
from .linalg import inverse, nearer_to_unitary, reproducible_eigh
from .matrices import dagger, identity, zeros
from .tracing import choose

# A function from the unitaries U to the cost, and to gradients G such that d cost = Σ
# Re tr(G† dU).
CostFunction: TypeAlias = Callable[[list[Array]], tuple[float, list[Array]]]

# Convergence is judged by the gain over this many iterations, since a single step may
# be short.
PATIENCE = 5

# A run also ends when the last gain and the predicted gain are both below this share of
# `tol`. The earlier end saves an eighth of the time.
_TINY_GAIN = 0.1

# Each trial at least halves a step, so after this many the step is a rounding error.
_MOST_TRIALS = 60

# The steps that L-BFGS remembers, unless the options say otherwise.
MEMORY = 12


@dataclass(frozen=True)
class Options:
    """When an optimisation ends, how many steps it remembers, and how it reports.

    ``tol`` is the relative gain per iteration below which it has converged, and
    ``on_step`` is called with the cost after each iteration.
    """

    max_iterations: int
    tol: float
    memory: int = MEMORY
    on_step: Callable[[float], object] = float


@dataclass(frozen=True)
class Run:
    """An optimiser's cost at the start and after each step, and why it stopped."""

    costs: list[float]
    stop_reason: str

    @property
    def iterations(self) -> int:
        """The number of steps."""
        return len(self.costs) - 1

    def then(self, later: "Run") -> "Run":
        """This run joined to a later run. Each step has the lowest cost until then."""
        between = min(self.costs[-1], later.costs[0])
        costs = [*self.costs[:-1], between, *later.costs[1:]]
        return Run(list(accumulate(costs, min)), later.stop_reason)

    def ending_with(self, cost: float) -> "Run":
        """This run, with a more accurate value for its last cost."""
        return Run([*self.costs[:-1], cost], self.stop_reason)

    def report(self) -> Info:
        """The entries for a caller's ``info``."""
        return Info(
            cost_history=self.costs,
            iterations=self.iterations,
            stop_reason=self.stop_reason,
        )


class _Coordinates:
    """Real coordinates for the moves ``U -> U W cayley(X) W†`` of all unitaries.

    W is the eigenbasis of a unitary's density matrix, and X is anti-Hermitian. Its real
    part is antisymmetric and its imaginary part symmetric, so their sum holds both. The
    coordinates are scaled by the preconditioner's root, which leaves plain L-BFGS to
    do. A point is a list of stacks ``U W``, one for each shape among the unitaries.
    """

    def __init__(
        self, densities: Sequence[Array], floor: float, stiffness: float
    ) -> None:
        self.xp = get_namespace(densities[0])
        self.count = len(densities)
        self.is_complex = is_complex(densities[0])
        by_shape: dict[tuple[int, ...], list[int]] = {}
        for n, density in enumerate(densities):
            by_shape.setdefault(tuple(density.shape), []).append(n)
        self.groups = list(by_shape.values())
        # The limit on a step depends on the basis, so all backends must have one basis.
        weights, self.bases = zip(*map(reproducible_eigh, self._stacked(densities)))
        self.inverse_bases = [dagger(W) for W in self.bases]
        self.eyes = [identity(W.shape[-1], W) for W in self.bases]
        curvatures = []
        for w in weights:
            w = abs(w) + floor / 2
            one_way = w[..., None] * w[..., None, :] ** -stiffness
            curvatures.append(one_way + one_way.swapaxes(-1, -2))
        self.scale = self._joined(curvatures) ** -0.5
        self.half_scale = self.scale / 2
        # Where each stack's coordinates lie in the one long vector.
        self.ends = [0, *accumulate(math.prod(W.shape) for W in self.bases)]

    def _stacked(self, matrices: Sequence[Array]) -> list[Array]:
        stacks = []
        for group in self.groups:
            members = [matrices[n] for n in group]
            stacks.append(members[0] if len(group) == 1 else self.xp.stack(members))
        return stacks

    def _joined(self, parts: list[Array]) -> Array:
        flat = [x.reshape(-1) for x in parts]
        return flat[0] if len(flat) == 1 else self.xp.concatenate(flat)

    def point(self, unitaries: Sequence[Array]) -> list[Array]:
        """The stacks ``U W``."""
        return [U @ W for U, W in zip(self._stacked(unitaries), self.bases)]

    def unitaries(self, point: list[Array]) -> list[Array]:
        """The inverse of `point`."""
        found: dict[int, Array] = {}
        for group, V, inverse_basis in zip(self.groups, point, self.inverse_bases):
            stack = V @ inverse_basis
            members = [stack] if len(group) == 1 else stack
            found.update(zip(group, members))
        return [found[n] for n in range(self.count)]

    def gradient(self, point: list[Array], gradients: list[Array]) -> Array:
        """The gradient by the coordinates, from the gradients by the unitaries."""
        parts = []
        for V, G in zip(point, self.point(gradients)):
            X = dagger(V) @ G
            X = X - dagger(X)
            parts.append(X.real + X.imag if self.is_complex else X)
        return self._joined(parts) * self.half_scale

    def moved(self, point: list[Array], step: Array) -> list[Array]:
        """The point after a step, by the Cayley map ``2 / (1 - X/2) - 1``."""
        halves = step * self.half_scale
        result = []
        for V, eye, (start, stop) in zip(point, self.eyes, pairwise(self.ends)):
            half = halves[start:stop].reshape(V.shape)  # X / 2
            if self.is_complex:
                half = (0.5 + 0.5j) * half - (0.5 - 0.5j) * half.swapaxes(-1, -2)
            result.append(2 * (V @ inverse(eye - half)) - V)
        return result


class _InverseHessian:
    """The compact form of Byrd, Nocedal and Schnabel, which needs only a few products.

    The steps are the rows of S, and the gradient's changes are the rows of Y. R is the
    upper triangle of ``S Yᵀ``. This class keeps Y, ``R⁻¹ S`` and the diagonal of R, and
    never waits for a device.
    """

    def __init__(self, memory: int, like: Array) -> None:
        self.xp = get_namespace(like)
        self.memory = memory
        self.changes = zeros((0, len(like)), like)  # Y
        self.duals = self.changes  # R⁻¹ S
        self.curvatures = zeros((0,), like)
        self.scale: Array = 1.0

    def __len__(self) -> int:
        return len(self.curvatures)

    def times(self, gradient: Array) -> Array:
        overlaps = self.duals @ gradient
        rest = self.scale * (gradient - overlaps @ self.changes)
        return rest + (self.curvatures * overlaps - self.changes @ rest) @ self.duals

    def learn(self, step: Array, change: Array) -> None:
        """Remember a step and the gradient's change over it, and forget the oldest."""
        xp = self.xp
        curvature = step @ change
        # A step without positive curvature gets a zero row, and so has no effect.
        is_convex = curvature > 0
        dual = step / choose(is_convex, curvature, math.inf)
        size = choose(is_convex, change @ change, 1)
        self.scale = choose(is_convex, curvature / size, self.scale)
        first = 1 if len(self) == self.memory else 0
        duals = self.duals[first:]
        duals = duals - (duals @ change)[:, None] * dual
        self.duals = xp.concatenate([duals, dual[None]])
        self.changes = xp.concatenate([self.changes[first:], change[None]])
        self.curvatures = xp.concatenate([self.curvatures[first:], curvature[None]])


def minimize(
    cost_function: CostFunction,
    unitaries: Sequence[Array],
    densities: Sequence[Array],
    floor: float,
    options: Options,
    stiffness: float = 0.0,
) -> tuple[list[Array], Run]:
    """Lower the cost of some unitaries, or stacks of unitaries, and return the results.

    ``densities`` has the density matrix of the state that each unitary acts on.
    ``floor`` is a lower bound on the eigenvalues that the preconditioner divides by.
    """
    space = _Coordinates(densities, floor, stiffness)
    noise = eps(unitaries[0])
    point = space.point(unitaries)
    cost, gradients = cost_function(list(unitaries))
    gradient = space.gradient(point, gradients)
    hessian = _InverseHessian(options.memory, gradient)
    costs = [cost]
    stop_reason = "max_iterations"
    # Each iteration tries at most two directions: the step of L-BFGS, and the gradient.
    for _ in range(2 * options.max_iterations):
        if len(costs) > options.max_iterations:
            break
        step, angle = _proposed_step(hessian, gradient, space.scale)
        predicted = -float(gradient @ step)
        enough = options.tol * abs(cost)
        # Near a minimum the predicted gain is accurate. A tiny predicted gain ends the
        # run without a trial step.
        if len(hessian) > 1 and max(predicted, costs[-2] - cost) < _TINY_GAIN * enough:
            stop_reason = "converged"
            break

        # Shorten the step until it gains, or its gain would be lost in rounding.
        has_gained = False
        for _ in range(_MOST_TRIALS):
            if has_gained or not predicted > noise * max(abs(cost), 1e-2):
                break
            trial = space.moved(point, step)
            trial_cost, gradients = cost_function(space.unitaries(trial))
            has_gained = trial_cost <= cost - 1e-4 * predicted  # Armijo's condition
            if not has_gained:
                # The minimum of the parabola through the cost, its slope and the
                # trial's cost, within safe bounds.
                shorter = predicted / (trial_cost - cost + predicted) / 2
                shorter = min(0.5, max(0.1, shorter))
                step = step * shorter
                predicted *= shorter
        if not has_gained:
            if angle < noise or not len(hessian):
                stop_reason = "converged" if angle < noise else "precision"
                break
            hessian = _InverseHessian(options.memory, gradient)  # try the gradient
            continue

        trial_gradient = space.gradient(trial, gradients)
        hessian.learn(step, trial_gradient - gradient)
        point = trial
        cost = trial_cost
        gradient = trial_gradient
        costs.append(cost)
        options.on_step(cost)
        if len(costs) > PATIENCE and costs[-1 - PATIENCE] - cost <= PATIENCE * enough:
            stop_reason = "converged"
            break
    ends = [nearer_to_unitary(U) for U in space.unitaries(point)]
    return ends, Run(costs, stop_reason)


def _proposed_step(
    hessian: _InverseHessian, gradient: Array, scale: Array
) -> tuple[Array, Array]:
    """The step of L-BFGS, and the largest angle that it had before it was limited."""
    step = -hessian.times(gradient)
    angle = abs(step * scale).max()
    # The Cayley map is accurate for small angles only.
    widest = 1.0 if len(hessian) else 0.4
    step = step * (widest / choose(angle > widest, angle, widest))
    if not len(hessian):  # a first step is only a guess
        step = step / 2
    return step, angle
