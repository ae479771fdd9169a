"""The choice of the cheapest kind of cut for a tensor."""

from ...numerics.backend import Array, Dims, is_complex
from ...numerics.scale import normalized_batch
from ..charges import Sectors
from ..problem import Problem
from .blocked_cut import BlockedCut
from .blocks import find_blocks, may_have_blocks
from .cut import Cut, DenseCut, compact, left_is_smaller, schmidt_count
from .quartic_cut import QuarticCut
from .wide_cut import WideCut

# If k times the narrow leg is below this size, a `WideCut` saves no time.
_WIDE_CUT = 32

# The quartic form has k⁴ coefficients. Up to this k, and for legs a and b of at least
# 2k, it is faster than applying each unitary. At k = 8 it gains nothing.
_LARGEST_QUARTIC_K = 6

# Below this number of Schmidt values, blocks save less time than it takes to find them.
_LEAST_COUNT_FOR_BLOCKS = 48

# The calls into NumPy for one block, or for one sector of the gate, take as long as
# this many real multiplications in a matrix product.
_BLOCK_OVERHEAD = 3 * 10**5


def cuts_of(problem: Problem) -> list[Cut]:
    """The cheapest cut for each ``A[..., k, a, b]``, with A normalised.

    With sectors, a cut may be right only for unitaries that keep to them.
    """
    tensors, dims, sectors = problem
    return [_blocked_cut(A, dims, sectors) or _cut_of(A, dims) for A in tensors]


def cuts_for_polar_steps(problem: Problem) -> list[Cut]:
    """The result of `cuts_of`, if most evaluations need only the purity."""
    tensors, dims, sectors = problem
    cuts: list[Cut] = []
    for A in tensors:
        k, a, b = A.shape[-3:]
        cut = _blocked_cut(A, dims, sectors)
        if cut is None and k <= _LARGEST_QUARTIC_K and min(a, b) >= 2 * k:
            cut = QuarticCut(normalized_batch(A), dims)
        cuts.append(cut or _cut_of(A, dims))
    return cuts


def _blocked_cut(A: Array, dims: Dims, sectors: Sectors | None) -> Cut | None:
    """The blocked cut, or None if the dense matrix takes less work."""
    if sectors is None or A.ndim > 3:
        return None
    is_large = schmidt_count(A, dims) >= _LEAST_COUNT_FOR_BLOCKS
    if not (is_large and may_have_blocks(A, sectors)):
        return None
    blocks = find_blocks(A, sectors)
    shapes = blocks.filled_shapes
    factor = 3 if is_complex(A) else 1
    work = factor * sum(_work(*shape) for shape in shapes)
    work += _BLOCK_OVERHEAD * (len(shapes) + len(sectors.charges))
    k, a, b = A.shape
    # The dense cuts reduce a leg that has more states than the other two.
    dense_work = factor * _work(dims[0] * min(a, k * b), dims[1] * min(b, k * a))
    if not shapes or work >= dense_work:
        return None
    return BlockedCut(A, dims, sectors, blocks)


def _work(rows: int, columns: int) -> int:
    """The multiplications for a gradient on one matrix: two products and an `eigh`."""
    size = min(rows, columns)
    return 2 * size * rows * columns + 10 * size**3


def _cut_of(A: Array, dims: Dims) -> Cut:
    k, narrow, wide = A.shape[-3:]
    if not left_is_smaller(A, dims):
        _, wide, narrow = A.shape[-3:]
    # `WideCut` takes fewer multiplications once the wide leg is half of k times narrow.
    if 2 * wide >= k * narrow >= _WIDE_CUT:
        return WideCut(normalized_batch(A), dims)
    return DenseCut(compact(A), dims)
