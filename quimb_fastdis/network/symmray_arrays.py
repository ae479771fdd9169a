"""The operations on symmray's block-sparse arrays, bosonic and fermionic.

symmray, from version 0.5, is imported only once it has made an array. A fermionic
array has a sign for each exchange of two legs. So symmray does every contraction and
transposition, and an array becomes dense only at the end, with its legs in the order
(a, i, j, b). A gate on the neighbours i and j then passes no other leg.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial, reduce
from itertools import accumulate, pairwise, product
from operator import getitem
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from autoray import get_namespace
from quimb.tensor import Tensor, tensor_contract

from ..numerics.backend import (
    RAISING,
    Array,
    as_float,
    common_floats,
    convert,
    is_complex,
)
from ..numerics.checks import check_finite
from ..numerics.labelled import Labelled, fuse
from ..numerics.linalg import graded_qr, raising_on_failure
from ..numerics.matrices import zeros
from ..numerics.scale import largest_entry, normalized
from ..numerics.split import Truncation, kept_by_sector
from ..numerics.tracing import is_traced, requires_grad
from .tensors import any_array, is_block_sparse

# symmray's description of a leg: its charges, their sizes and its direction.
Index: TypeAlias = Any

# A factor with a larger logarithm could overflow in single precision.
_SAFE_LOG = 80


def check_block_sparse(tensors: Sequence[Tensor], name: str) -> None:
    """Refuse the arrays on which the gates have not been verified."""
    for tensor in tensors:
        if not is_block_sparse(tensor):
            raise TypeError(f"{name} mixes symmray's arrays with dense ones.")
        data = tensor.data
        if hasattr(data, "to_blocksparse") and not hasattr(data, "to_flat"):
            raise TypeError(
                f"{name} has symmray arrays in the flat or the packed layout. Convert "
                "them with: for t in tn: t.modify(data=t.data.to_blocksparse())"
            )
        blocks = data.blocks.values()
        if any(requires_grad(block) for block in blocks):
            raise TypeError(
                f"{name} has symmray arrays that carry a gradient, or are under jit. "
                "Find the gate on a copy without one, and apply it with quimb's gate."
            )
        if not blocks:
            raise ValueError(
                f"{name} has a symmray array with no blocks, so it is zero."
            )


def with_one_dtype(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors, with all their blocks in one floating-point dtype.

    symmray takes an array's dtype from one block, and would drop the imaginary parts of
    the other blocks. torch multiplies no real array with a complex array.
    """
    blocks = [block for tensor in tensors for block in tensor.data.blocks.values()]
    if len({block.dtype for block in blocks}) <= 1:
        return list(tensors)
    cast = iter(common_floats(blocks, "tn"))
    result = []
    for tensor in tensors:
        new = {sector: next(cast) for sector in tensor.data.blocks}
        data = tensor.data.copy_with(blocks=new)
        result.append(Tensor(data, tensor.inds, tensor.tags))
    return result


def index_of(tensor: Tensor, name: str) -> Index:
    """The index of one leg."""
    return tensor.data.indices[tensor.inds.index(name)]


def widest_index(holders: Sequence[Tensor], name: str) -> Index:
    """The first holder's index, with any charges that only another holder still has."""
    index = index_of(holders[0], name)
    sizes: dict[Any, int] = {}
    for tensor in holders:
        sizes |= index_of(tensor, name).chargemap
    return index if sizes == index.chargemap else index.copy_with(chargemap=sizes)


def with_indices(tensor: Tensor, indices: Mapping[str, Index]) -> Tensor:
    """The tensor with its full indices, whose unused charges symmray had dropped."""
    own = zip(tensor.inds, tensor.data.indices)
    data = tensor.data.copy_with(indices=tuple(indices.get(n, x) for n, x in own))
    return Tensor(data, tensor.inds, tensor.tags)


def without_unit_bonds(
    tensors: Sequence[Tensor], kept: Collection[str]
) -> list[Tensor]:
    """The same state up to a sign, without the bonds that have only one state."""
    ends = Counter(
        (name, *index_of(tensor, name).chargemap)
        for tensor in tensors
        for name, size in zip(tensor.inds, tensor.shape)
        if size == 1 and name not in kept
    )
    bonds = {name for (name, _), count in ends.items() if count == 2}
    return [_without_legs(t, [x for x in t.inds if x in bonds]) for t in tensors]


def _without_legs(tensor: Tensor, names: Sequence[str]) -> Tensor:
    """The tensor without some legs of size 1, up to an overall sign."""
    if not names:
        return tensor
    kept = [name for name in tensor.inds if name not in names]
    data = tensor.transpose(*names, *kept).data
    data = data.phase_sync() if data.fermionic else data
    count = len(names)
    indices = data.indices[count:]
    blocks = {
        sector[count:]: block.reshape(block.shape[count:])
        for sector, block in data.blocks.items()
    }
    group = data.symmetry
    charges = zip(next(iter(blocks)), indices)
    charge = group.combine(*(group.sign(q, index.dual) for q, index in charges))
    return Tensor(data.copy_with(indices=indices, blocks=blocks, charge=charge), kept)


def to_dense(tensor: Tensor, groups: Sequence[Sequence[str]], first: int = 0) -> Array:
    """A dense array with one axis for each group of legs.

    A fermion's signs are those for the order of the groups. The group with the number
    ``first`` then moves to the front, with no sign.
    """
    order = [name for group in groups for name in group]
    data = tensor.transpose(*order).data
    layout = [groups[first], *groups[:first], *groups[first + 1 :]]
    if data.backend not in RAISING:  # JAX's arrays cannot be written to
        return fuse(as_float(data.to_dense(), "tn"), order, layout)
    # symmray's own `to_dense` builds every block of zeros, which takes far longer.
    data = data.phase_sync() if data.fermionic else data
    blocks = common_floats(list(data.blocks.values()), "tn")
    stored = [name for group in layout for name in group]
    sizes = dict(zip(order, data.shape))
    dense = zeros([sizes[name] for name in stored], blocks[0])
    view = fuse(dense, stored, [(name,) for name in order])
    slices = [_slices(index) for index in data.indices]
    for sector, block in zip(data.blocks, blocks):
        view[tuple(map(getitem, slices, sector))] = block
    return fuse(dense, stored, layout)


def _slices(index: Index) -> dict[Any, slice]:
    """Where the states of each charge are on the dense leg."""
    charges = sorted(index.chargemap)
    ends = accumulate((index.chargemap[q] for q in charges), initial=0)
    return {q: slice(*span) for q, span in zip(charges, pairwise(ends))}


def blocks_of(
    dense: Array, indices: Sequence[Index], symmetry: Any, charge: Any
) -> dict[Any, Array]:
    """The blocks with this total charge, from an array in the order of `to_dense`."""
    slices = [_slices(index) for index in indices]
    *others, last = indices
    blocks = {}
    for charges in product(*slices[:-1]):
        opposite = [symmetry.sign(q, not x.dual) for q, x in zip(charges, others)]
        rest = symmetry.sign(symmetry.combine(charge, *opposite), last.dual)
        if rest in slices[-1]:
            sector = (*charges, rest)
            blocks[sector] = dense[tuple(map(getitem, slices, sector))]
    return blocks


def symmray_module() -> Any:
    """symmray itself, which the package needs only for symmray's arrays."""
    try:
        import symmray
    except ImportError:
        raise ImportError(
            "Block-sparse arrays need symmray: pip install symmray"
        ) from None
    return symmray


def unit_tensor(tensor: Tensor) -> tuple[Tensor, float]:
    """The tensor with norm 1, and the logarithm of its norm. Zero stays zero."""
    blocks = [x.reshape(-1) for x in tensor.data.blocks.values()]
    if not blocks:
        raise ValueError("The network is zero, so it is not a state.")
    entries = as_float(get_namespace(blocks[0]).concatenate(blocks), "tn")
    _, log_norm = normalized(entries, "The network")
    if abs(log_norm) < _SAFE_LOG:
        data = tensor.data * math.exp(-log_norm)
    else:
        root = math.exp(-log_norm / 2)
        data = tensor.data * root * root
    return Tensor(data, tensor.inds, tensor.tags), log_norm


def contract(*tensors: Tensor) -> Tensor:
    """The product of some tensors, in their order."""
    return reduce(partial(tensor_contract, preserve_tensor=True), tensors)


def qr_split(tensor: Tensor, rows: Sequence[str], bond: str) -> tuple[Tensor, Tensor]:
    """QR: an isometry from the legs ``rows`` to a new ``bond``, and the factor R."""
    return _split(tensor, rows, bond, method="qr", absorb="right")


def _split(tensor: Tensor, rows: Sequence[str], bond: str, **options: Any) -> Any:
    with raising_on_failure(any_array(tensor)):
        return tensor.split(rows, bond_ind=bond, get="tensors", **options)


class TruncatedSplit(NamedTuple):
    """Two tensors, the singular values between them, and the weight lost."""

    left: Tensor
    right: Tensor
    values: Any
    discarded: float


def svd_split(
    tensor: Tensor, rows: Sequence[str], bond: str, truncation: Truncation
) -> TruncatedSplit:
    """The truncated SVD of a tensor of norm 1. All sectors compete for the bond."""
    left, s, right = _split(tensor, rows, bond, method="svd", cutoff=0.0, absorb=None)
    sizes, discarded = kept_by_sector(s.data.blocks, truncation)
    kept = type(s.data)({q: s.data.blocks[q][:size] for q, size in sizes.items()})

    def shortened(charge: Any, block: Array) -> Array:
        return block[..., : sizes[charge]]

    left = _with_new_leg(left, bond, sizes, shortened)
    right = _with_new_leg(right, bond, sizes, shortened)
    return TruncatedSplit(left, right, kept, discarded)


def with_isometry(
    tensor: Tensor, neighbour: Tensor, bond: str
) -> tuple[Tensor, Tensor]:
    """Two tensors with the same product, of which the first is an isometry.

    The factors act within each charge of the bond, and so see no fermion's signs.
    """
    synced = tensor.data.phase_sync() if tensor.data.fermionic else tensor.data
    tensor = Tensor(synced, tensor.inds)
    factors = {q: graded_qr(M) for q, M in matrices_by_charge(tensor, bond).items()}
    sizes = {q: len(R) for q, (_, R) in factors.items()}
    used = dict.fromkeys(factors, 0)

    def next_rows(charge: Any, block: Array) -> Array:
        start = used[charge]
        used[charge] += math.prod(block.shape[:-1])
        return factors[charge][0][start : used[charge]].reshape(*block.shape[:-1], -1)

    isometry = _with_new_leg(tensor, bond, sizes, next_rows)
    return isometry, _with_new_leg(
        neighbour, bond, sizes, lambda q, x: x @ factors[q][1].T
    )


def matrices_by_charge(tensor: Tensor, name: str) -> dict[Any, Array]:
    """For each charge of one leg, a matrix whose rows are the other legs' states."""
    axis = tensor.inds.index(name)
    rows = defaultdict(list)
    for sector, block in tensor.data.blocks.items():
        M = block.swapaxes(axis, -1).reshape(-1, block.shape[axis])
        rows[sector[axis]].append(M)
    xp = get_namespace(any_array(tensor))
    return {q: xp.concatenate(matrices) for q, matrices in rows.items()}


def largest_by_charge(tensor: Tensor, name: str) -> dict[Any, Array]:
    """For each charge of one leg, the largest magnitude that each state has."""
    xp = get_namespace(any_array(tensor))
    matrices = matrices_by_charge(tensor, name)
    return {q: xp.max(abs(M), axis=0) for q, M in matrices.items()}


def block_vector(blocks: Mapping[Any, Array]) -> Any:
    """symmray's ``BlockVector``, from the entries for each charge."""
    return symmray_module().BlockVector(blocks)


def _with_new_leg(
    tensor: Tensor,
    name: str,
    sizes: dict[Any, int],
    change: Callable[[Any, Array], Array],
) -> Tensor:
    """The tensor with these sizes for the charges of one leg.

    ``change`` gets a charge and a block with that leg last, and gives the new block.
    """
    data = tensor.data.phase_sync() if tensor.data.fermionic else tensor.data
    axis = tensor.inds.index(name)
    blocks = {
        sector: change(sector[axis], block.swapaxes(axis, -1)).swapaxes(axis, -1)
        for sector, block in data.blocks.items()
        if sector[axis] in sizes
    }
    indices = list(data.indices)
    indices[axis] = indices[axis].copy_with(chargemap=sizes)
    return Tensor(data.copy_with(indices=tuple(indices), blocks=blocks), tensor.inds)


def times_diagonals(tensor: Tensor, vectors: Mapping[str, Any]) -> Tensor:
    """The tensor with vectors on some legs. For symmray each is a ``BlockVector``."""
    data = tensor.data
    if is_block_sparse(tensor):
        for name, vector in vectors.items():
            data = data.multiply_diagonal(vector, tensor.inds.index(name))
        return Tensor(data, tensor.inds, tensor.tags)
    data, *arrays = common_floats([data, *vectors.values()], "tn with gauges")
    factor = 1  # the product of all vectors, so that the tensor is read only once
    for name, vector in zip(vectors, arrays):
        shape = [-1 if x == name else 1 for x in tensor.inds]
        factor = vector.reshape(shape) * factor
    return Labelled(data * factor, tensor.inds)


def dense_vector(vector: Any) -> Array:
    """A ``BlockVector`` as one array. An array stays as it is."""
    return vector.to_dense() if hasattr(vector, "blocks") else vector


def scaled_vector(vector: Any) -> tuple[Any, Any]:
    """A vector or ``BlockVector`` with norm 1, and the logarithm of its norm."""
    entries = dense_vector(vector)
    norm = largest_entry((entries @ entries) ** 0.5)
    if is_traced(norm):
        return vector / norm, get_namespace(norm).log(norm)
    return vector / float(norm), math.log(float(norm))


def as_block_gauge(vector: Any, holder: Tensor, name: str) -> Any:
    """A user's gauge on a leg of this tensor, checked, with the tensor's backend."""
    blocks = getattr(vector, "blocks", None)
    sizes = index_of(holder, name).chargemap
    fits = blocks is not None and all(
        tuple(block.shape) == (sizes.get(charge, len(block)),)
        for charge, block in blocks.items()
    )
    if not fits:
        raise ValueError(
            f"gauges[{name!r}] must be a symmray BlockVector that fits its bond. "
            "Find the gauges anew, with gauge_all_simple_."
        )
    check_finite(vector.to_dense(), f"gauges[{name!r}]")
    like = holder.data.get_any_array()
    return type(vector)({q: as_gauge(x, like) for q, x in vector.blocks.items()})


def as_gauge(vector: Array, like: Array) -> Array:
    """A real NumPy vector with the backend and precision of ``like``.

    Gauges often stay in NumPy and in double precision when their network is converted.
    """
    if isinstance(vector, np.ndarray) and not is_complex(vector):
        return convert(vector, as_float(like, "tn").real)
    return vector
