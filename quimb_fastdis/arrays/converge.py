"""A local minimum of an entropy, or of the discarded weight, for one tensor."""

from dataclasses import replace

from ..numerics.backend import Array, Dims, eps, is_complex
from ..numerics.lbfgs import Options, Run, minimize
from ..numerics.matrices import identity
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
    start: Array,
    alpha: float,
    rank: int | None,
    options: Options,
    explore: bool,
) -> tuple[Array, Run]:
    """Optimise from ``start``. With ``explore``, look for a lower basin too."""
    purity = DirectPurity(A, dims)
    cut = purity.cut
    density = cut.flat @ cut.flat_dagger
    objective = renyi(alpha, A) if rank is None else discarded_weight(rank)
    floor = eps(A) ** 0.5
    stiffness = max(0.0, 1 - alpha) if rank is None else 0.0

    def exact_cost(U: Array) -> float:
        p = cut.weights(U)
        return float(entropy(p, alpha) if rank is None else p[rank:].sum())

    def cost_function(unitaries: list[Array]) -> tuple[float, list[Array]]:
        cost, gradient = cut.cost_and_gradient(unitaries[0], objective)
        return float(cost), [gradient]

    def optimize(U: Array, before: float, options: Options) -> tuple[Array, float, Run]:
        (end,), run = minimize(cost_function, [U], [density], floor, options, stiffness)
        # The optimiser sees a regularised cost, so the exact one decides.
        after = exact_cost(end)
        if after < before:
            return end, after, run
        return U, before, run

    U, reached, run = optimize(start, exact_cost(start), options)
    if not explore:
        return U, run
    eye = identity(cut.k, A)
    untouched = exact_cost(eye)
    if untouched <= reached:
        U, reached, run = optimize(eye, untouched, options)
    while not is_complex(A) and run.iterations < options.max_iterations:
        point, _ = polar_steps(purity, purity.at(U), _POLAR_STEPS, _POLAR_TOL)
        cost = exact_cost(point.unitary)
        has_improved = cost < reached * (1 - options.tol) - eps(A) ** 0.5
        if not has_improved:
            break
        rest = replace(options, max_iterations=options.max_iterations - run.iterations)
        U, reached, later = optimize(point.unitary, cost, rest)
        run = run.then(later)
    return U, run
