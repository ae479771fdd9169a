"""A local minimum of an entropy, or of the discarded weight, for one tensor."""

from collections.abc import Sequence
from dataclasses import replace

from ..numerics.backend import Array, eps, is_complex
from ..numerics.lbfgs import Options, Run, minimize
from ..numerics.matrices import identity
from .charges import Sectors
from .cuts.cut import Cut, mean, mean_cost
from .objectives import Cost
from .polish import point_at, polar_steps

# Among real matrices, a lower minimum is often one reflection away. L-BFGS cannot
# reflect a matrix, but a polar step can. With this many steps, the optimum of planted
# tensors is missed in 2% of the runs, and not in 30%.
_POLAR_STEPS = 20

# The polar steps need only get near the lower minimum. L-BFGS then converges on it.
_POLAR_TOL = 1e-3

# Two starts are compared after this many polar steps from each.
_TRIAL_STEPS = 2


def after_trial(cuts: Sequence[Cut], U: Array, sectors: Sectors | None) -> Array:
    """The start ``U[(i, j), k]`` after a few polar steps, which show how good it is."""
    point, _ = polar_steps(cuts, point_at(cuts, U), _TRIAL_STEPS, 0.0, sectors)
    return point.unitary


def converge(
    cuts: Sequence[Cut],
    starts: Sequence[Array],
    cost: Cost,
    options: Options,
    sectors: Sectors | None,
    explore: bool,
    floor: float = 0.0,
) -> tuple[Array, Run]:
    """Optimise from the best start. With ``explore``, look for a lower minimum too.

    The cost is the mean over the cuts, whose tensors have norm 1. The starts and the
    result are ``U[(i, j), k]``, and the record ends with the result's exact cost.
    ``floor`` is a lower bound on the eigenvalues that the preconditioner divides by.
    """
    density = cuts[0].density_on_k()  # all cuts share it
    like = density
    objective = cost.objective(like)
    floor = max(floor, eps(like) ** 0.5)

    def exact_cost(U: Array) -> float:
        return float(mean_cost(cuts, U, cost))

    # With charges, the optimiser treats each block of the gate as a separate unitary.
    selectors = [] if sectors is None else sectors.selectors(like)

    def as_blocks(M: Array) -> list[Array]:
        return [P @ M @ P.T for P in selectors] or [M]

    def as_gate(blocks: list[Array]) -> Array:
        if sectors is None:
            return blocks[0]
        return sum(P.T @ block @ P for P, block in zip(selectors, blocks))

    def cost_function(blocks: list[Array]) -> tuple[float, list[Array]]:
        U = as_gate(blocks)
        costs, gradients = zip(*(cut.cost_and_gradient(U, objective) for cut in cuts))
        return float(mean(costs)), as_blocks(mean(gradients))

    def optimize(U: Array, before: float, options: Options) -> tuple[Array, float, Run]:
        densities = as_blocks(density)
        blocks, run = minimize(
            cost_function, as_blocks(U), densities, floor, options, cost.stiffness
        )
        end = as_gate(blocks)
        # The optimiser sees a regularised cost. The exact cost decides if its result is
        # kept.
        after = exact_cost(end)
        if after < before:
            return end, after, run
        return U, before, run

    costs = [exact_cost(start) for start in starts]
    U, reached, run = optimize(starts[costs.index(min(costs))], min(costs), options)
    if not explore:
        return U, run.ending_with(reached)
    eye = identity(cuts[0].k, like)
    untouched = exact_cost(eye)
    if untouched <= reached:
        U, reached, run = optimize(eye, untouched, options)
    for _ in range(options.max_iterations):
        if is_complex(like) or run.iterations >= options.max_iterations:
            break
        start = point_at(cuts, U)
        point, _ = polar_steps(cuts, start, _POLAR_STEPS, _POLAR_TOL, sectors)
        stepped = exact_cost(point.unitary)
        has_improved = stepped < reached * (1 - options.tol) - eps(like) ** 0.5
        if not has_improved:
            break
        rest = replace(options, max_iterations=options.max_iterations - run.iterations)
        U, reached, later = optimize(point.unitary, stepped, rest)
        run = run.then(later)
    return U, run.ending_with(reached)
