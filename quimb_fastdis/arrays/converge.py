"""A local minimum of an entropy, or of the discarded weight, for one tensor."""

from dataclasses import replace

from ..numerics.backend import Array, Dims, eps, is_complex
from ..numerics.lbfgs import Run, curvature_basis, minimize
from ..numerics.matrices import dagger, identity
from .bases import gram_schmidt
from .objectives import Cut, discarded_weight, entropy, renyi
from .polish import Point, polar_steps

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
) -> Run:
    """Descend from ``start``, and from the identity too if that is the lower."""
    cut = Cut(A, dims)
    W, preconditioner = curvature_basis(cut.flat @ cut.flat_dagger, eps(A) ** 0.5)
    rotated = Cut((dagger(W) @ cut.flat).reshape(A.shape), dims)
    objective = renyi(alpha) if rank is None else discarded_weight(rank)

    def exact_cost(U: Array) -> float:
        p = cut.weights(U)
        return float(entropy(p, alpha) if rank is None else p[rank:].sum())

    def descend(U: Array, before: float, budget: int) -> tuple[Run, float]:
        run = minimize(
            lambda V: rotated.cost_and_gradient(V, objective),
            U @ W,
            budget,
            tol,
            preconditioner,
        )
        end = gram_schmidt(run.unitary @ dagger(W))  # sheds the steps' rounding
        # The descent sees a smoothed cost, so the exact one has the last word.
        after = exact_cost(end)
        return replace(run, unitary=end if after < before else U), min(after, before)

    run, reached = descend(start, exact_cost(start), max_iterations)
    eye = identity(cut.k, A)
    if (untouched := exact_cost(eye)) <= reached:
        run, reached = descend(eye, untouched, max_iterations)
    # Many a minimum among real matrices is a reflection away from a lower one. No
    # descent can make that move, but a polar step can.
    while not is_complex(A) and (left := max_iterations - len(run.costs)) > 0:
        U = polar_steps(cut, Point.at(cut, run.unitary), *_JUMP).unitary
        if not (cost := exact_cost(U)) < reached * (1 - tol) - eps(A) ** 0.5:
            break
        more, reached = descend(U, cost, left)
        run = replace(more, costs=run.costs + more.costs)
    return run
