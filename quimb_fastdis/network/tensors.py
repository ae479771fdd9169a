"""The kind of array that a quimb tensor holds, and its legs of size 1."""

from collections.abc import Collection

from quimb.tensor import Tensor

from ..numerics.backend import Array, as_float


def is_block_sparse(tensor: Tensor) -> bool:
    """Whether a tensor holds one of symmray's arrays."""
    return hasattr(tensor.data, "align_axes")


def any_array(tensor: Tensor) -> Array:
    """The tensor's array or one of its blocks, which shows the backend and dtype."""
    data = tensor.data.get_any_array() if is_block_sparse(tensor) else tensor.data
    return as_float(data, "tn")


def without_unit_legs(tensor: Tensor, kept: Collection[str] = ()) -> Tensor:
    """The tensor without its legs of size 1, which could exceed NumPy's 64 axes."""
    if 1 not in tensor.data.shape:
        return tensor
    sizes = zip(tensor.inds, tensor.data.shape)
    legs = {name: size for name, size in sizes if size > 1 or name in kept}
    return Tensor(tensor.data.reshape(tuple(legs.values())), tuple(legs))
