"""The tripartite split of an array into an isometry and two disentangled halves."""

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
class Tripartite:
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
    """The two output dimensions of an isometry that keeps ``rank`` of ``rows`` states.

    They keep as many states as ``limits`` allow, and are then as equal as possible. If
    they differ, the first is the larger. In a Moses move that leaves the later sites
    more states, and lowers the error of TEBD² several times.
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
) -> Tripartite:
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
    return Tripartite(
        Q.reshape(n, i, j),
        left.T.reshape(i, a, -1),
        right.T.reshape(-1, j, b),
        first + (1 - first) * lost,
    )
