"""The choice of the cheapest kind of cut for a tensor."""

from collections.abc import Sequence

from ...numerics.backend import Array, Dims
from ...numerics.scale import normalized_batch
from .cut import Cut, DenseCut, compact, left_is_smaller
from .quartic_cut import QuarticCut
from .wide_cut import WideCut

# If k times the narrow leg is below this size, a `WideCut` saves no time.
_WIDE_CUT = 32

# The quartic form has k⁴ coefficients. Up to this k, and for legs a and b of at least
# 2k, it is faster than applying each unitary.
_LARGEST_QUARTIC_K = 9


def cuts_of(tensors: Sequence[Array], dims: Dims) -> list[Cut]:
    """The cheapest cut for each ``A[..., k, a, b]``, with A normalised."""
    return [_cut_of(A, dims) for A in tensors]


def cuts_for_polar_steps(tensors: Sequence[Array], dims: Dims) -> list[Cut]:
    """The result of `cuts_of`, if most evaluations need only the purity."""
    cuts: list[Cut] = []
    for A in tensors:
        k, a, b = A.shape[-3:]
        if k <= _LARGEST_QUARTIC_K and min(a, b) >= 2 * k:
            cuts.append(QuarticCut(normalized_batch(A), dims))
        else:
            cuts.append(_cut_of(A, dims))
    return cuts


def _cut_of(A: Array, dims: Dims) -> Cut:
    k, narrow, wide = A.shape[-3:]
    if not left_is_smaller(A, dims):
        _, wide, narrow = A.shape[-3:]
    # `WideCut` takes fewer multiplications once the wide leg is half of k times narrow.
    if 2 * wide >= k * narrow >= _WIDE_CUT:
        return WideCut(normalized_batch(A), dims)
    return DenseCut(compact(A), dims)
