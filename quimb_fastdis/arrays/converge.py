"""A local minimum of an entropy, or of the discarded weight, for one tensor."""

from dataclasses import replace

from ..numerics.backend import Array, Dims, eps, is_complex
from ..numerics.lbfgs import Options, Run, minimize
from ..numerics.matrices import identity
from .charges import Sectors
from .objectives import discarded_weight, entropy, renyi
from .polish import polar_steps
from .purity import DirectPurity

# Among real matrices, a lower minimum is often one reflection away. No continuous path
# makes that move, but a polar step can. Up to this many steps cut the misses on planted
# tensors from 30% to 2%.
_POLAR_STEPS = 20

# Those steps need only find the lower basin, and not its bottom.
_POLAR_TOL = 1e-3


def converge(
    A: Array,
    dims: Dims,
    starts: list[Array],
    alpha: float,
    rank: int | None,
    options: Options,
    sectors: Sectors | None,
    explore: bool,
) -> tuple[Array, Run]:
    """Optimise from the best start. With ``explore``, look for a lower basin too."""
    purity = DirectPurity(A, dims)
    cut = purity.cut
    density = cut.flat @ cut.flat_dagger
    objective = renyi(alpha, A) if rank is None else discarded_weight(rank)
    floor = eps(A) ** 0.5
    stiffness = max(0.0, 1 - alpha) if rank is None else 0.0

    def exact_cost(U: Array) -> float:
        p = cut.weights(U)
        return float(entropy(p, alpha) if rank is None else p[rank:].sum())

    # With charges, each block of the gate is a unitary of its own to the optimiser.
    selectors = [] if sectors is None else sectors.selectors(A)

    def as_blocks(M: Array) -> list[Array]:
        return [P @ M @ P.T for P in selectors] or [M]

    def as_gate(blocks: list[Array]) -> Array:
        if sectors is None:
            return blocks[0]
        return sum(P.T @ block @ P for P, block in zip(selectors, blocks))

    def cost_function(blocks: list[Array]) -> tuple[float, list[Array]]:
        cost, gradient = cut.cost_and_gradient(as_gate(blocks), objective)
        return float(cost), as_blocks(gradient)

    def optimize(U: Array, before: float, options: Options) -> tuple[Array, float, Run]:
        problem = cost_function, as_blocks(U), as_blocks(density)
        blocks, run = minimize(*problem, floor, options, stiffness)
        end = as_gate(blocks)
        # The optimiser sees a regularised cost, so the exact one decides.
        after = exact_cost(end)
        if after < before:
            return end, after, run
        return U, before, run

    costs = [exact_cost(start) for start in starts]
    U, reached, run = optimize(starts[costs.index(min(costs))], min(costs), options)
    if not explore:
        return U, run
    eye = identity(cut.k, A)
    untouched = exact_cost(eye)
    if untouched <= reached:
        U, reached, run = optimize(eye, untouched, options)
    while not is_complex(A) and run.iterations < options.max_iterations:
        point, _ = polar_steps(purity, purity.at(U), _POLAR_STEPS, _POLAR_TOL, sectors)
        cost = exact_cost(point.unitary)
        has_improved = cost < reached * (1 - options.tol) - eps(A) ** 0.5
        if not has_improved:
            break
        rest = replace(options, max_iterations=options.max_iterations - run.iterations)
        U, reached, later = optimize(point.unitary, cost, rest)
        run = run.then(later)
    return U, run
