"""The tensors and operator terms on a lattice's sites, as checked plain arrays."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from quimb.tensor import PTensor, Tensor, TensorNetwork

from ..network.tensors import is_block_sparse
from ..numerics.backend import Array, as_float, eps, resolved
from ..numerics.checks import check_finite, check_size
from ..numerics.labelled import fuse
from ..numerics.matrices import dagger
from ..numerics.tracing import check_eager, to_host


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
