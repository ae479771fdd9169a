"""Riemannian L-BFGS over unitary matrices, in preconditioned `coordinates`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeAlias

from autoray import get_namespace

from .backend import Array, Info, eps
from .coordinates import Coordinates, Curvature
from .linalg import nearer_to_unitary
from .matrices import zeros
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

# Curvatures are measured again after this many iterations. Every 15 ends no lower.
_RENEWAL = 50

# The steps that L-BFGS remembers, unless the options say otherwise.
MEMORY = 12


@dataclass(frozen=True)
class Options:
    """When an optimisation ends, how many steps it remembers, and how it reports.

    ``tol`` is the relative gain per iteration below which it has converged, and
    ``on_step`` is called with the cost after each iteration. ``is_done`` gets the costs
    so far, and may end the run.
    """

    max_iterations: int
    tol: float
    memory: int = MEMORY
    on_step: Callable[[float], object] = float
    is_done: Callable[[list[float]], bool] | None = None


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

    def rescale(self, factors: Array) -> None:
        """Follow a change of coordinates, which multiplies each by its factor."""
        self.duals = self.duals * factors
        self.changes = self.changes / factors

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
    curvature: Curvature,
    options: Options,
    kick: float = 0.0,
) -> tuple[list[Array], Run]:
    """Lower the cost of some unitaries, or stacks of unitaries, and return the results.

    With ``kick``, the run begins a fixed step away from the given unitaries.
    """
    space = Coordinates(curvature)
    noise = eps(unitaries[0])
    point = space.point(unitaries)
    cost, gradients = cost_function(list(unitaries))
    if curvature.samples and options.max_iterations:
        space.measure(point, curvature.samples(list(unitaries), cost), cost)
    if kick:
        point = space.moved(point, space.kick(cost, kick))
        cost, gradients = cost_function(space.unitaries(point))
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

        # The rounding error of a sum of squares shrinks with its root.
        least = min(1e-2, cost**0.5) if curvature.samples else 1e-2
        rounding = noise * max(abs(cost), least)
        # Shorten the step until it gains, or its gain would be lost in rounding.
        has_gained = False
        for _ in range(_MOST_TRIALS):
            if has_gained or not predicted > rounding:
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
        gain = costs[-1 - PATIENCE] - cost if len(costs) > PATIENCE else math.inf
        if gain <= PATIENCE * enough or (options.is_done and options.is_done(costs)):
            stop_reason = "converged"
            break
        is_due = (len(costs) - 1) % _RENEWAL == 0
        if curvature.samples and is_due and len(costs) <= options.max_iterations:
            samples = curvature.samples(space.unitaries(point), cost)
            factors = space.measure(point, samples, cost)
            gradient = gradient / factors
            hessian.rescale(factors)
    ends = [nearer_to_unitary(U) for U in space.unitaries(point)]
    return ends, Run(costs, stop_reason)


def _proposed_step(
    hessian: _InverseHessian, gradient: Array, scale: Array
) -> tuple[Array, Array]:
    """The step of L-BFGS, and the largest angle that it had before it was limited."""
    ascent = hessian.times(gradient)
    angle = abs(ascent * scale).max()
    # The Cayley map is accurate for small angles only. A first step is only a guess.
    widest, share = (1.0, 1.0) if len(hessian) else (0.4, 0.5)
    return ascent * (-share * widest / choose(angle > widest, angle, widest)), angle
