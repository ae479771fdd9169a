"""Truncated splits of a matrix, which report what they discard."""

from dataclasses import dataclass

from autoray import get_namespace

from .backend import Array, eps
from .checks import check_int, check_real
from .linalg import column_phases, qr, svd
from .matrices import dagger
from .tracing import constant, is_tracked


@dataclass(frozen=True)
class Truncation:
    """A limit on a bond, and the relative weight that one split may discard."""

    max_bond: int | None = None
    cutoff: float = 0.0

    def __post_init__(self) -> None:
        if self.max_bond is not None:
            check_int(self.max_bond, "max_bond")
        if check_real(self.cutoff, "cutoff") >= 1:
            raise ValueError(
                f"cutoff is a relative weight, and must be below 1, not {self.cutoff}."
            )

    def rank(self, s: Array, keep_zeros: bool = False) -> int:
        """How many of the singular values s stay."""
        rank = len(s)
        if self.cutoff or not keep_zeros:
            xp = get_namespace(s)
            tails = xp.cumsum(xp.flip(s * s, (0,)), 0)
            limit = max(float(self.cutoff), (16 * eps(s)) ** 2)
            rank = max(1, int(xp.count_nonzero(tails > limit * tails[-1])))
        return min(rank, self.max_bond or rank)


EXACT = Truncation()


def tail_weight(s: Array, rank: int) -> float:
    """The relative weight of the singular values after the first ``rank``."""
    tail = float(s[rank:] @ s[rank:]) if rank < len(s) else 0.0
    return tail / float(s @ s) if tail else 0.0


def split(M: Array, truncation: Truncation) -> tuple[Array, Array, float]:
    """An isometry Q, the rest ``Q† M``, and the relative weight that they lack."""
    U, s, Vh = svd(constant(M))
    rank = truncation.rank(s, keep_zeros=is_tracked(M))
    return *leading_factors(M, U[:, :rank], s[:rank], Vh[:rank]), tail_weight(s, rank)


def leading_factors(M: Array, U: Array, s: Array, Vh: Array) -> tuple[Array, Array]:
    """``U`` and ``s·Vh`` from the SVD of M, in one gauge for every backend.

    A tracked M passes on its changes to first order, without the derivative of the
    SVD, which is infinite for a degenerate spectrum.
    """
    phases = column_phases(U)
    Q, Vh = U / phases, Vh * phases.reshape(-1, 1)
    if not is_tracked(M):
        return Q, s[:, None] * Vh
    xp = get_namespace(s)
    inverse = 1 / xp.where(s > 16 * eps(s) * s[0], s, xp.inf)
    turn = (M - constant(M)) @ (dagger(Vh) * inverse)
    return Q + turn - Q @ (dagger(Q) @ turn), dagger(Q) @ M


def split_exactly(M: Array) -> tuple[Array, Array]:
    """An isometry and the rest, by the cheapest way that loses nothing."""
    return split(M, EXACT)[:2] if is_tracked(M) else qr(M)
