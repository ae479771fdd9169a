"""The split of one array into an isometry and two disentangled halves."""

from dataclasses import dataclass

from autoray import get_namespace
from numpy.random import Generator

from ..arrays.methods import Method
from ..numerics.backend import Array, Dims, Info
from ..numerics.linalg import svd
from ..numerics.matrices import dagger
from ..numerics.split import Truncation, leading_factors, split, tail_weight
from ..numerics.tracing import stop_gradient


@dataclass(frozen=True)
class Parts:
    r"""The three arrays, and the relative weight that they lack.

    ::

                 |n
                iso                  iso[n, i, j]
              i/   \j                left[i, a, m]
        a --left---right-- b         right[m, j, b]
                 m

    ``iso`` and ``right`` are isometries, so ``left`` holds the norm.
    """

    iso: Array
    left: Array
    right: Array
    discarded: float


def choose_dims(rows: int, rank: int, limits: Dims) -> Dims:
    """The outputs of an isometry on ``rows`` states that should keep ``rank`` of them.

    They keep as many as ``limits`` allow; then they are as equal as possible. A
    tie goes to the first, which in a Moses move leaves the later sites more to work
    with, and lowers the error of TEBD² several times.
    """
    options = [
        (i, min(limits[1], rows // i, max(i, -(-rank // i))))
        for i in range(1, min(limits[0], rows, rank) + 1)
    ]
    return min(options, key=lambda d: (-min(d[0] * d[1], rank), max(d), min(d), d[1]))


def tripartite(
    T: Array,
    dims: Dims,
    truncation: Truncation,
    method: Method,
    rng: Generator,
    info: Info | None = None,
    at_most: bool = False,
) -> Parts:
    """Split ``T[n, a, b]``, of norm 1. With ``at_most``, ``dims`` are only limits."""
    n, a, b = T.shape
    M = T.reshape(n, -1)
    factors = svd(stop_gradient(M))
    if at_most:
        rank = truncation.lossless().rank(M, factors[1])
        dims = choose_dims(n, rank, dims)
    (i, j), k = dims, dims[0] * dims[1]
    Q, A = leading_factors(M, factors, k)
    if min(dims) > 1 or not at_most:
        gate = method.solve(stop_gradient(A).reshape(k, a, b), dims, rng, info)
        Q, A = Q @ dagger(gate), gate @ A
    cut = get_namespace(A).transpose(A.reshape(i, j, a, b), (1, 3, 0, 2))
    right, left, lost = split(cut.reshape(j * b, i * a), truncation)
    first = tail_weight(factors[1], k)
    return Parts(
        Q.reshape(n, i, j),
        left.T.reshape(i, a, -1),
        right.T.reshape(-1, j, b),
        first + (1 - first) * lost,
    )
