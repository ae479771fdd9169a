"""Truncated splits of a matrix, which report what they discard."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from autoray import get_namespace

from .backend import Array, eps
from .checks import check_int, check_real
from .compiling import one_piece
from .linalg import column_phases, eigh, gram, qr, svd
from .matrices import dagger, pad
from .tracing import constant, is_tracked, surely

# With no limit from the caller, no bond is made wider than this for a gradient's sake.
MOST_ROOM = 1024
# From this size on, the eigenvectors of M M† take half the time of M's SVD.
_LARGE_MATRIX = 64


@dataclass(frozen=True)
class Truncation:
    """A limit on a bond, and the relative weight that one split may discard.

    Where a matrix lacks rank, a change of it can point anywhere outside its range. Only
    a square isometry passes that on to a gradient. ``room`` is the largest such bond,
    where ``max_bond`` does not say.
    """

    max_bond: int | None = None
    cutoff: float = 0.0
    room: int = MOST_ROOM

    def __post_init__(self) -> None:
        if self.max_bond is not None:
            check_int(self.max_bond, "max_bond")
        if check_real(self.cutoff, "cutoff") >= 1:
            raise ValueError(
                f"cutoff is a relative weight, and must be below 1, not {self.cutoff}."
            )

    @property
    def is_exact(self) -> bool:
        """Whether it sets no limit."""
        return self.max_bond is None and not self.cutoff

    def lossless(self) -> "Truncation":
        """No limit, and only as much room for gradients as this one leaves."""
        return Truncation(room=0 if self.cutoff else self.max_bond or self.room)

    def rank(self, M: Array, s: Array) -> int:
        """The bond for M, whose singular values are s."""
        rank = len(s)
        if self.cutoff or not is_tracked(M):
            limit = max(float(self.cutoff), (16 * eps(s)) ** 2)
            rank = max(1, int(_count_above(s, limit)))
        elif hides_changes(M, s):
            if len(M) <= (self.max_bond or self.room):
                return len(M)
            if self == EXACT:
                warnings.warn(
                    f"A bond of low rank would need the size {len(M)} to carry the "
                    "exact gradient, so this one is approximate. Set a limit on bonds.",
                    stacklevel=2,
                )
        return min(rank, self.max_bond or rank)


EXACT = Truncation()
# For steps that serve a truncation, through which gradients are approximate anyway.
NO_ROOM = Truncation(room=0)


@one_piece
def _count_above(s: Array, limit: float) -> Array:
    """How many singular values must stay, if the relative weight ``limit`` may go."""
    ascending = s[::-1] if type(s) is np.ndarray else get_namespace(s).flip(s, (0,))
    tails = (ascending * ascending).cumsum(0)
    return (tails > limit * tails[-1]).sum()


def hides_changes(M: Array, s: Array) -> bool:
    """Whether M's thin SVD, with the values s, is too near singular to follow M."""
    return len(M) > len(s) and not surely(s[-1] > eps(s) ** 0.4 * s[0])


def tail_weight(s: Array, rank: int) -> float:
    """The relative weight of the singular values after the first ``rank``."""
    tail = float(s[rank:] @ s[rank:]) if rank < len(s) else 0.0
    return tail / float(s @ s) if tail else 0.0


def split(M: Array, truncation: Truncation) -> tuple[Array, Array, float]:
    """An isometry Q, the rest ``Q† M``, and the relative weight that they lack."""
    Q, rest, s = split_with_values(M, truncation)
    return Q, rest, tail_weight(s, len(rest))


def is_flat(s: Array, rank: int) -> bool:
    """Whether s is long, and its squares stand far above rounding, past the cut."""
    if len(s) < _LARGE_MATRIX:
        return False
    return bool(s[min(rank, len(s) - 1)] > eps(s) ** 0.2 * s[0])


def split_with_values(
    M: Array, truncation: Truncation, expect_flat: bool = False
) -> tuple[Array, Array, Array]:
    """As `split`, with all singular values in place of the weight.

    A spectrum that `is_flat` can be had from ``M M†``. A wrong guess costs only time.
    """
    if expect_flat and len(M) <= M.shape[1] and not is_tracked(M):
        weights, U = eigh(gram(M))
        s = abs(weights) ** 0.5
        if is_flat(s, rank := truncation.rank(M, s)):
            Q = U[:, :rank] / column_phases(U[:, :rank])
            return Q, dagger(Q) @ M, s
    factors = svd(constant(M))
    rank = truncation.rank(M, factors[1])
    return *leading_factors(M, factors, rank), factors[1]


def leading_factors(
    M: Array, factors: tuple[Array, Array, Array], rank: int
) -> tuple[Array, Array]:
    """``rank`` columns of U and rows of ``s·Vh``, in one gauge for every backend.

    A tracked M passes on its changes to first order, without the derivative of the
    SVD, which is infinite for a degenerate spectrum.
    """
    U, s, Vh = factors
    if rank > len(s):  # zero columns make the SVD complete the isometry
        U, s, Vh = svd(pad(constant(M), rank))
        Vh = Vh[:, : M.shape[1]]
    Q, s, Vh = _in_one_gauge(U, s, Vh, rank)
    if not is_tracked(M):
        return Q, s * Vh
    rest = dagger(Q) @ M
    if rank == len(M):
        return Q, rest
    xp = get_namespace(s)
    inverse = 1 / xp.where(s > 16 * eps(s) * s[0], s, math.inf)
    turn = (M - constant(M)) @ dagger(inverse * Vh)
    return Q + turn - Q @ (dagger(Q) @ turn), rest


@one_piece
def _in_one_gauge(
    U: Array, s: Array, Vh: Array, rank: int
) -> tuple[Array, Array, Array]:
    phases = column_phases(U[:, :rank])
    return U[:, :rank] / phases, s[:rank, None], Vh[:rank] * phases.T


def split_exactly(M: Array, limits: Truncation) -> tuple[Array, Array]:
    """An isometry and the rest, losing nothing, in a run that has these limits."""
    return split(M, limits.lossless())[:2] if is_tracked(M) else qr(M)
