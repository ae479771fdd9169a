"""A local minimum of an entropy, or of the discarded weight, for one tensor."""

from ..numerics.backend import Array, Dims, eps, is_complex
from ..numerics.lbfgs import Run, curvature_basis, minimize
from ..numerics.matrices import dagger, identity
from .bases import gram_schmidt
from .objectives import Cut, discarded_weight, entropy, renyi
from .polish import polar_steps
from .purity import DirectPurity

# The most polar steps, and their tolerance, in a search for a lower valley.
_JUMP = 20, 1e-3


def converge(
    A: Array,
    dims: Dims,
    start: Array,
    alpha: float,
    rank: int | None,
    max_iterations: int,
    tol: float,
    explore: bool = True,
) -> tuple[Array, Run]:
    """Descend from ``start``. With ``explore``, look for lower valleys too."""
    purity = DirectPurity(A, dims)
    cut = purity.cut
    W, preconditioner = curvature_basis(cut.flat @ cut.flat_dagger, eps(A) ** 0.5)
    rotated = Cut((dagger(W) @ cut.flat).reshape(A.shape), dims)
    objective = renyi(alpha, A) if rank is None else discarded_weight(rank)

    def exact_cost(U: Array) -> float:
        p = cut.weights(U)
        return float(entropy(p, alpha) if rank is None else p[rank:].sum())

    def cost_function(stacks: list[Array]) -> tuple[float, list[Array]]:
        cost, gradient = rotated.cost_and_gradient(stacks[0], objective)
        return float(cost), [gradient]

    def optimize(U: Array, before: float, budget: int) -> tuple[Array, float, Run]:
        (V,), run = minimize(cost_function, [U @ W], [preconditioner], budget, tol)
        end = gram_schmidt(V @ dagger(W))  # sheds the steps' rounding
        # The descent sees a smoothed cost, so the exact one has the last word.
        after = exact_cost(end)
        return (end, after, run) if after < before else (U, before, run)

    U, reached, run = optimize(start, exact_cost(start), max_iterations)
    if not explore:
        return U, run
    eye = identity(cut.k, A)
    if (untouched := exact_cost(eye)) <= reached:
        U, reached, run = optimize(eye, untouched, max_iterations)
    # Many a minimum among real matrices is a reflection away from a lower one. No
    # descent can make that move, but a polar step can.
    while not is_complex(A) and (left := max_iterations - len(run.costs)) > 0:
        jumped = polar_steps(purity, purity.at(U), *_JUMP)[0].unitary
        if not (cost := exact_cost(jumped)) < reached * (1 - tol) - eps(A) ** 0.5:
            break
        U, reached, more = optimize(jumped, cost, left)
        run = Run(run.costs + more.costs, more.stop_reason)
    return U, run
