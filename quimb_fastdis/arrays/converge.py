"""A local minimum of an entropy, or of the discarded weight, for one tensor."""

from dataclasses import replace

from ..numerics.backend import Array, Dims, eps, is_complex
from ..numerics.lbfgs import Options, Run, minimize
from ..numerics.matrices import identity
from .objectives import discarded_weight, entropy, renyi
from .polish import polar_steps
from .purity import DirectPurity

# The most polar steps in a search for a lower basin, and their tolerance.
_POLAR_STEPS = 20, 1e-3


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

    def exact_cost(U: Array) -> float:
        p = cut.weights(U)
        return float(entropy(p, alpha) if rank is None else p[rank:].sum())

    def cost_function(unitaries: list[Array]) -> tuple[float, list[Array]]:
        cost, gradient = cut.cost_and_gradient(unitaries[0], objective)
        return float(cost), [gradient]

    def optimize(U: Array, before: float, options: Options) -> tuple[Array, float, Run]:
        (end,), run = minimize(cost_function, [U], [density], eps(A) ** 0.5, options)
        # The optimiser sees a regularised cost, so the exact one decides.
        after = exact_cost(end)
        return (end, after, run) if after < before else (U, before, run)

    U, reached, run = optimize(start, exact_cost(start), options)
    if not explore:
        return U, run
    eye = identity(cut.k, A)
    if (untouched := exact_cost(eye)) <= reached:
        U, reached, run = optimize(eye, untouched, options)
    # Among real matrices, a lower minimum is often one reflection away. No continuous
    # path makes that move, but a polar step can. It cuts the misses on planted tensors
    # from 30% to 2%.
    while not is_complex(A) and (left := options.max_iterations - len(run.costs)) > 0:
        moved = polar_steps(purity, purity.at(U), *_POLAR_STEPS)[0].unitary
        if (
            not (cost := exact_cost(moved))
            < reached * (1 - options.tol) - eps(A) ** 0.5
        ):
            break
        U, reached, more = optimize(moved, cost, replace(options, max_iterations=left))
        run = Run(run.costs + more.costs, more.stop_reason)
    return U, run
