"""A local minimum of an entropy, or of the discarded weight, for one tensor."""

from dataclasses import replace

from .backend import Array, Dims, dagger, eps, identity
from .bases import gram_schmidt
from .lbfgs import Run, minimize
from .linalg import eigh
from .objectives import Cut, discarded_weight, entropy, renyi


def converge(
    A: Array,
    dims: Dims,
    start: Array,
    alpha: float,
    rank: int | None,
    max_iterations: int,
    tol: float,
) -> Run:
    """Descend from ``start``, and from the identity too if that is the lower.

    The narrow valleys of these costs come from the decaying spectrum w of ``A A†`` on
    the k leg: in its eigenbasis, the curvature along a rotation of k into l goes as
    ``w[k] + w[l]``. Dividing that out is the preconditioner.
    """
    cut = Cut(A, dims)
    w, W = eigh(cut.flat @ cut.flat_dagger)
    preconditioner = 1 / (abs(w[:, None] + w) + eps(A) ** 0.5)
    rotated = Cut((dagger(W) @ cut.flat).reshape(A.shape), dims)
    objective = renyi(alpha) if rank is None else discarded_weight(rank)

    def exact_cost(U: Array) -> float:
        p = cut.weights(U)
        return float(entropy(p, alpha) if rank is None else p[rank:].sum())

    def descend(U: Array, before: float) -> tuple[Run, float]:
        run = minimize(
            lambda V: rotated.cost_and_gradient(V, objective),
            U @ W,
            max_iterations,
            tol,
            preconditioner,
        )
        end = gram_schmidt(run.unitary @ dagger(W))  # sheds the steps' rounding
        # The descent sees a smoothed cost, so the exact one has the last word.
        after = exact_cost(end)
        return replace(run, unitary=end if after < before else U), min(after, before)

    run, reached = descend(start, exact_cost(start))
    eye = identity(cut.k, A)
    untouched = exact_cost(eye)
    return run if reached < untouched else descend(eye, untouched)[0]
