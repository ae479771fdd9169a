"""The tripartite split of an array into an isometry and two disentangled halves."""

import math
from dataclasses import dataclass

from autoray import get_namespace
from numpy.random import Generator

from ..arrays.methods import Method
from ..arrays.problem import Problem
from ..numerics.backend import Array, Dims, Info
from ..numerics.linalg import polar, svd
from ..numerics.matrices import dagger, pad
from ..numerics.split import Truncation, leading_factors, split, tail_weight
from ..numerics.tracing import stop_gradient


@dataclass(frozen=True)
class Tripartite:
    r"""The three arrays, and the relative weight that they lack.

    ::

                  |n
                 iso                 iso[n, i, j]
               i/   \j               left[i, a, m]
        a --left-----right-- b       right[m, j, b]
                  m

    ``iso`` and ``right`` are isometries, so ``left`` holds the norm.
    """

    iso: Array
    left: Array
    right: Array
    discarded: float


def choose_dims(rows: int, rank: int, limits: Dims) -> Dims:
    """The two output dimensions of an isometry that keeps ``rank`` of ``rows`` states.

    The dimensions keep as many states as ``limits`` allow, and are then as equal as
    possible. If they differ and the limits allow, the first is the larger. In a Moses
    move this order leaves the later sites more states. With the other order, the error
    of TEBD² on Ising lattices is 20 times as large.
    """

    def preference(dims: Dims) -> tuple[int, ...]:
        """The most states kept, then the most equal legs, then the larger one first."""
        i, j = dims
        states_kept = min(i * j, rank)
        return -states_kept, max(i, j), min(i, j), j

    options = []
    for i in range(1, min(limits[0], rows, rank) + 1):
        enough = math.ceil(rank / i)
        options.append((i, min(limits[1], rows // i, enough)))
    return min(options, key=preference)


def tripartite(
    T: Array,
    dims: Dims,
    truncation: Truncation,
    method: Method,
    rng: Generator,
    info: Info | None = None,
    at_most: bool = False,
    previous: Array | None = None,
    iso_cutoff: float = 0.0,
) -> Tripartite:
    """Split ``T[n, a, b]``, of norm 1. With ``at_most``, ``dims`` are only limits.

    Within those limits, the isometry then discards at most the weight ``iso_cutoff``.
    If a ``previous`` isometry has the right shape, the method resumes from it.
    """
    n, a, b = T.shape
    M = T.reshape(n, -1)
    U, s, Vh = svd(stop_gradient(M))
    if at_most:
        limit = Truncation(cutoff=iso_cutoff) if iso_cutoff else truncation.lossless()
        dims = choose_dims(n, limit.rank(M, s), dims)
    i, j = dims
    k = i * j
    # A truncation of the halves depends on the basis of k, and not only on its span.
    Q, A = leading_factors(
        M, (U, s, Vh), k, not truncation.is_exact
    )  # [n, k], [k, (a, b)]
    has_choice = min(dims) > 1 or not at_most
    problem = Problem((stop_gradient(A).reshape(k, a, b),), dims)
    gate = None
    if previous is not None and tuple(previous.shape) == (n, i, j):
        # Start from the gate that comes nearest to the previous isometry. The heaviest
        # states count the most.
        overlaps = stop_gradient(dagger(previous.reshape(n, k)) @ Q)
        gate = polar(overlaps * pad(s, k)[:k])
        if has_choice:
            gate = method.resume(problem, gate)
    elif has_choice:
        gate = method.solve_for_split(problem, truncation, rng, info)
    if gate is not None:
        Q = Q @ dagger(gate)
        A = gate @ A
    T = get_namespace(A).transpose(A.reshape(i, j, a, b), (1, 3, 0, 2))  # [j, b, i, a]
    right, left, lost = split(T.reshape(j * b, i * a), truncation)
    left = left.T.reshape(i, a, -1)  # from [m, (i, a)]
    right = right.T.reshape(-1, j, b)  # from [(j, b), m]
    lost_first = tail_weight(s, k)
    discarded = lost_first + (1 - lost_first) * lost
    return Tripartite(Q.reshape(n, i, j), left, right, discarded)
