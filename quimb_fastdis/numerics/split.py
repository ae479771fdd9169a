"""Truncated splits of a matrix, which report what they discard."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from autoray import get_namespace

from .backend import Array, eps
from .checks import check_int, check_real
from .entry import warn
from .jit import jit_compiled
from .linalg import column_phases, eigh, graded_qr, gram, qr, svd
from .matrices import dagger, pad
from .multiplets import TieBreaker
from .scale import largest_entry
from .split_gradient import moving_vectors, pseudo_inverse
from .tracing import (
    check_eager,
    is_traced,
    known_to_hold,
    requires_grad,
    stop_gradient,
    to_host,
)

# If the caller sets no limit, a bond is padded for a gradient's sake up to this
# dimension, at which one site of qubits takes 32 MB.
MAX_PADDED_BOND = 1024

# Many splits in a row leave rounding errors of some tens of eps. Singular values below
# this many eps must not raise a bond dimension.
SPLIT_NOISE = 100
# From this size on, diagonalising M M† takes half the time of the SVD of M.
_LARGE_MATRIX = 64


def check_cutoff(value: Any, name: str) -> float:
    """``value`` as a relative weight."""
    cutoff = check_real(value, name)
    if cutoff >= 1:
        raise ValueError(
            f"{name} is a relative weight, and must be below 1, not {value}."
        )
    return cutoff


def effective_cutoff(cutoff: float, like: Array) -> float:
    """The weight that a split may discard, which includes its rounding errors."""
    return max(float(cutoff), (16 * eps(like)) ** 2)


@dataclass(frozen=True)
class Truncation:
    """The largest bond dimension, and the relative weight that one split may discard.

    If a matrix has low rank, a small change of the matrix can point outside its range.
    Only a square isometry passes such a change on to a gradient. So the bond is then
    padded, up to ``max_bond`` or, without ``max_bond``, up to ``max_padded_bond``.
    """

    max_bond: int | None = None
    cutoff: float = 0.0
    max_padded_bond: int = MAX_PADDED_BOND

    def __post_init__(self) -> None:
        if self.max_bond is not None:
            check_int(self.max_bond, "max_bond")
        check_cutoff(self.cutoff, "cutoff")

    @property
    def is_exact(self) -> bool:
        """Whether it sets no limit."""
        return self.max_bond is None and not self.cutoff

    def lossless(self) -> "Truncation":
        """A copy that truncates nothing, with the same limit on padding."""
        if self.cutoff:
            return NO_PADDING
        return Truncation(max_padded_bond=self.max_bond or self.max_padded_bond)

    def rank(self, M: Array, s: Array) -> int:
        """The bond dimension to keep for M, whose singular values are s."""
        rank = len(s)
        if self.cutoff or not requires_grad(M):
            limit = effective_cutoff(self.cutoff, s)
            rank = max(1, int(_count_above(s, limit)))
        elif is_nearly_singular(M, s):
            if len(M) <= (self.max_bond or self.max_padded_bond):
                return len(M)
            if self == EXACT:
                warn(
                    f"A bond of low rank would need dimension {len(M)} to carry the "
                    "exact gradient, so the gradient is approximate. Set max_bond."
                )
        return min(rank, self.max_bond or rank)


EXACT = Truncation()
# For a split whose bond must not grow.
NO_PADDING = Truncation(max_padded_bond=0)


@jit_compiled
def _count_above(s: Array, limit: float) -> Array:
    """How many singular values must stay, if the relative weight ``limit`` may go."""
    ascending = s[::-1] if type(s) is np.ndarray else get_namespace(s).flip(s, (0,))
    tails = (ascending * ascending).cumsum(0)
    return (tails > limit * tails[-1]).sum()


def is_nearly_singular(M: Array, s: Array) -> bool:
    """Whether the gradient of M's thin SVD, which divides by s, would be inaccurate."""
    return len(M) > len(s) and not known_to_hold(s[-1] > eps(s) ** 0.4 * s[0])


def tail_weight(s: Array, rank: int) -> float:
    """The relative weight of the singular values after the first ``rank``."""
    tail = float(s[rank:] @ s[rank:]) if rank < len(s) else 0.0
    return tail / float(s @ s) if tail else 0.0


def split(M: Array, truncation: Truncation) -> tuple[Array, Array, float]:
    """``M ≈ Q R`` with an isometry Q, and the relative weight that this discards."""
    Q, rest, s = split_with_values(M, truncation)
    return Q, rest, tail_weight(s, len(rest))


def split_at_ties(M: Array, rank: int, ties: TieBreaker) -> tuple[Array, Array, Array]:
    """The result of `split_with_values`, if this rank cuts through a multiplet."""
    factors = ties.aligned(svd(stop_gradient(M)), rank)
    return *leading_factors(M, factors, rank), factors[1]


def is_flat(s: Array, rank: int) -> bool:
    """Whether there are many singular values s, and s² is accurate up to ``rank``.

    If s falls by at most the factor eps^0.2, the vectors from ``M M†`` are accurate to
    eps^0.6 or better.
    """
    if len(s) < _LARGE_MATRIX:
        return False
    return bool(s[min(rank, len(s) - 1)] > eps(s) ** 0.2 * s[0])


def split_with_values(
    M: Array, truncation: Truncation, expect_flat: bool = False
) -> tuple[Array, Array, Array]:
    """The result of `split`, with all singular values in place of the discarded weight.

    With ``expect_flat`` it first diagonalises ``M M†``, and keeps the result if the
    spectrum `is_flat`. A wrong expectation costs only time.
    """
    if expect_flat and len(M) <= M.shape[1] and not requires_grad(M):
        weights, U = eigh(gram(M))
        s = abs(weights) ** 0.5
        rank = truncation.rank(M, s)
        if is_flat(s, rank):
            Q = U[:, :rank] / column_phases(U[:, :rank])
            return Q, dagger(Q) @ M, s
    U, s, Vh = svd(stop_gradient(M))
    Q, rest = leading_factors(M, (U, s, Vh), truncation.rank(M, s))
    return Q, rest, s


def split_by_density(M: Array, truncation: Truncation) -> tuple[Array, Array, Array]:
    """The result of `split_with_values`, from the density matrix and with no SVD.

    Each weight is off by about one eps, so the cutoff must be well above eps. The
    columns of Q that belong to tiny weights may be orthogonal only roughly.
    """
    is_tall = len(M) > M.shape[1]
    weights, V = eigh(gram(dagger(M) if is_tall else M))
    s = abs(weights) ** 0.5
    rank = truncation.rank(M, s)
    V = V[:, :rank]
    if is_tall:
        return M @ (V / s[:rank]), s[:rank, None] * dagger(V), s
    return V, dagger(V) @ M, s


def leading_factors(
    M: Array, factors: tuple[Array, Array, Array], rank: int, each_alone: bool = False
) -> tuple[Array, Array]:
    """``rank`` columns of U and rows of ``s·Vh``, in one gauge on every backend.

    A derivative follows the space of these columns or, with ``each_alone``, each
    column.
    """
    U, s, Vh = factors
    if rank > len(s):  # zero columns make the SVD complete the isometry
        U, s, Vh = svd(pad(stop_gradient(M), rank))
        Vh = Vh[:, : M.shape[1]]
    if not requires_grad(M):
        Q, s, Vh = in_one_gauge(U, s, Vh, rank)
        return Q, s[:, None] * Vh
    U, s, Vh = in_one_gauge(U, s, Vh, len(s))
    if rank == len(M) and not each_alone:
        Q = U
    elif rank == M.shape[1] == len(s) and not (each_alone or is_nearly_singular(M, s)):
        Q, _ = qr(M @ dagger(Vh) / s)  # right to every order
    else:
        Q = moving_vectors(M, (U, s, Vh), rank, each_alone)
    return Q, dagger(Q) @ M


@jit_compiled
def in_one_gauge(
    U: Array, s: Array, Vh: Array, rank: int
) -> tuple[Array, Array, Array]:
    """The first ``rank`` terms of an SVD, with the same phases on every backend."""
    phases = column_phases(U[:, :rank])
    return U[:, :rank] / phases, s[:rank], Vh[:rank] * phases.T


def split_exactly(M: Array, limits: Truncation) -> tuple[Array, Array]:
    """``M = Q R`` with an isometry Q, padded for gradients as ``limits`` allow."""
    if not requires_grad(M):
        return qr(M)
    Q, R, _ = split(M, limits.lossless())
    return Q, R


def kept_by_sector(
    sectors: Mapping[Any, Array], truncation: Truncation
) -> tuple[dict[Any, int], float]:
    """How many singular values of each charge stay, and the weight discarded.

    symmray's own truncation would keep a whole multiplet, and could exceed
    ``max_bond``.
    """
    if not sectors:
        raise ValueError("The network is zero, so it is not a state.")
    charges = [charge for charge, block in sectors.items() for _ in range(len(block))]
    values = np.concatenate([to_host(block) for block in sectors.values()])
    order = np.argsort(-values, kind="stable")
    rank = truncation.rank(values, values[order])
    sizes = Counter(charges[n] for n in order[:rank])
    return dict(sizes), tail_weight(values[order], rank)


def truncated_svd(
    M: Array, truncation: Truncation, ties: TieBreaker | None = None
) -> tuple[Array, Array, Array, Any]:
    """``M ≈ U s Vh`` and the discarded weight, also under jit. s has no gradient."""
    U, s, Vh = svd(stop_gradient(M))
    if is_traced(s):
        if truncation.cutoff:
            check_eager(s, "A bond that is set by cutoff")
        rank = min(len(s), truncation.max_bond or len(s))
        discarded = s[rank:] @ s[rank:] / largest_entry(s @ s)
    else:
        rank = truncation.rank(U, s)
        if ties is not None:
            U, s, Vh = ties.aligned((U, s, Vh), rank)
        discarded = tail_weight(s, rank)
    if not requires_grad(M):
        return *in_one_gauge(U, s, Vh, rank), discarded
    Q, rest = leading_factors(M, (U, s, Vh), rank)
    return Q, s[:rank], pseudo_inverse(s[:rank])[:, None] * rest, discarded


def split_row_wise(M: Array, limits: Truncation) -> tuple[Array, Array]:
    """The result of `split_exactly`, accurate in tiny rows unless under grad."""
    if requires_grad(M) and not is_traced(M):
        return split_exactly(M, limits)
    return graded_qr(M)
