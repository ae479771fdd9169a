"""Conversion between plain arrays and quimb's tensors, sites and operator terms."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from autoray import get_namespace
from quimb.tensor import PTensor, Tensor, TensorNetwork

from ..numerics.backend import Array, as_float, eps, resolved
from ..numerics.checks import check_finite, check_size
from ..numerics.matrices import dagger
from ..numerics.tracing import check_eager, to_host


class Labelled(NamedTuple):
    """A dense array with names for its axes. It is ten times as cheap as a Tensor."""

    data: Array
    inds: tuple[str, ...]

    def inds_size(self, names: Iterable[str]) -> int:
        """The number of states of these legs together."""
        return math.prod([self.data.shape[self.inds.index(name)] for name in names])


def is_block_sparse(tensor: Tensor) -> bool:
    """Whether a tensor holds one of symmray's arrays."""
    return hasattr(tensor.data, "align_axes")


def any_array(tensor: Tensor) -> Array:
    """The tensor's array or one of its blocks, which shows the backend and dtype."""
    data = tensor.data.get_any_array() if is_block_sparse(tensor) else tensor.data
    return as_float(data, "tn")


def check_dense(tensor: Tensor, name: str) -> None:
    """Refuse one of symmray's arrays, and name the functions that do take them."""
    if not is_block_sparse(tensor):
        return
    cure = (
        "A network without fermions becomes dense with: "
        "for t in tn: t.modify(data=t.data.to_dense())"
    )
    if hasattr(tensor.data, "phase_flip"):
        cure = "No dense array holds a fermion's signs"
    raise TypeError(
        f"{name} ({type(tensor.data).__name__}) is block-sparse or fermionic. Such "
        "arrays are taken by fast_disentangle, entanglement_entropy and "
        "entanglement_spectrum, and in a MatrixProductState or MatrixProductOperator "
        f"with one tensor on each site by disentangle_bond, disentangle_mps, "
        f"shrink_mps and apply_gates. {cure}"
    )


def check_tensors(
    tensors: Iterable[Tensor], max_size: int, name: str, task: str
) -> None:
    """Refuse arrays that are too large, not dense or traced, before any is cast."""
    for tensor in tensors:
        check_size(math.prod(tensor.data.shape), max_size, f"A tensor of {name}")
        check_dense(tensor, name)
        check_eager(as_float(tensor.data, name), task)


def fuse(data: Array, inds: Sequence[str], groups: Sequence[Iterable[str]]) -> Array:
    """The array with one axis for each group of its legs, of size 1 for none."""
    sizes = data.shape
    order = []
    shape = []
    for group in groups:
        size = 1
        for name in group:
            axis = inds.index(name)
            order.append(axis)
            size *= sizes[axis]
        shape.append(size)
    if type(data) is np.ndarray:  # skips autoray's lookup
        data = data.transpose(order)
    elif order != sorted(order):
        data = get_namespace(data).transpose(data, tuple(order))
    return data.reshape(shape)


def without_unit_legs(tensor: Tensor, kept: Collection[str] = ()) -> Tensor:
    """The tensor without its legs of size 1, which could exceed NumPy's 64 axes."""
    if 1 not in tensor.data.shape:
        return tensor
    sizes = zip(tensor.inds, tensor.data.shape)
    legs = {name: size for name, size in sizes if size > 1 or name in kept}
    return Tensor(tensor.data.reshape(tuple(legs.values())), tuple(legs))


def overwrite(tensor: Tensor, data: Array, inds: Sequence[str]) -> None:
    """Give a tensor new data. The legs that it had before keep their order."""
    order = [name for name in tensor.inds if name in inds]
    order += [name for name in inds if name not in order]
    data = resolved(fuse(data, inds, [(name,) for name in order]))
    tensor.modify(data=data, inds=order, left_inds=None)


def site_tid(tn: TensorNetwork, site: Any) -> int:
    """The id of the one plain tensor on a lattice site."""
    tids = list(tn.tag_map.get(tn.site_tag(site), ()))
    if len(tids) != 1:
        raise ValueError(
            f"Site {site} has {len(tids)} tensors, and must have one. Convert it "
            "first: psi = fd.as_mps(psi)"
        )
    if isinstance(tn.tensor_map[tids[0]], PTensor):
        raise TypeError(
            f"Site {site} is a parametrized tensor, which cannot take new data. "
            "Replace it with its unparametrize()."
        )
    return tids[0]


def as_term(data: Any, sizes: Sequence[int], name: str, hermitian: bool) -> np.ndarray:
    """A user's operator on sites of these sizes, as a checked NumPy matrix.

    It is real if its entries are.
    """
    if hasattr(data, "toarray"):
        data = data.toarray()
    h = to_host(as_float(data, name))
    size = math.prod(sizes)
    if h.shape not in ((size, size), (*sizes, *sizes)):
        raise ValueError(
            f"{name} has the shape {h.shape}, but its sites have the sizes "
            f"{tuple(sizes)}. It must be a {size} by {size} matrix."
        )
    check_finite(h, name)
    if not h.imag.any():
        h = h.real
    h = h.reshape(size, size)
    if hermitian and abs(h - dagger(h)).max() > eps(h) ** 0.5 * abs(h).max():
        raise ValueError(
            f"{name} is not Hermitian. Pass (h + h†) / 2 if that is meant."
        )
    return h
