"""Products and factorisations of labelled tensors, whether dense or symmray's."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any

from autoray import get_namespace
from quimb.tensor import Tensor, rand_uuid

from ..numerics.backend import Array, as_float, common_floats
from ..numerics.labelled import Labelled, fuse
from ..numerics.linalg import r_factor
from ..numerics.matrices import identity
from ..numerics.multiplets import TieBreaker
from ..numerics.scale import largest_entry, normalized, with_norm
from ..numerics.split import (
    NO_PADDING,
    Truncation,
    split_exactly,
    split_row_wise,
    truncated_svd,
)
from ..numerics.split_gradient import inverse_of_isometry, pseudo_inverse
from ..numerics.tracing import is_traced, stop_gradient
from . import symmray_arrays as blocks
from .symmray_arrays import TruncatedSplit
from .symmray_gates import as_gate
from .tensors import any_array, is_block_sparse


def product(*tensors: Tensor) -> Tensor:
    """The contraction of some tensors with no hyper-index, in their order."""
    if is_block_sparse(tensors[0]):
        return blocks.contract(*blocks.with_one_dtype(tensors))
    return reduce(_dense_product, tensors)


def _dense_product(first: Tensor, second: Tensor) -> Tensor:
    x, y = common_floats([first.data, second.data], "tn")
    rows = dict(zip(first.inds, x.shape))
    columns = dict(zip(second.inds, y.shape))
    shared = [name for name in first.inds if name in columns]
    for name in shared:
        del rows[name], columns[name]
    x = fuse(x, first.inds, (rows, shared))
    y = fuse(y, second.inds, (shared, columns))
    legs = rows | columns
    return Labelled((x @ y).reshape(tuple(legs.values())), tuple(legs))


def constant(tensor: Tensor) -> Tensor:
    """The tensor without a gradient. symmray's arrays have none."""
    if is_block_sparse(tensor):
        return tensor
    return Labelled(stop_gradient(as_float(tensor.data, "tn")), tensor.inds)


def scaled(tensor: Tensor) -> tuple[Tensor, Any]:
    """The tensor with a norm of about 1, and the logarithm of its constant factor."""
    if is_block_sparse(tensor):
        return blocks.unit_tensor(tensor)
    data = as_float(tensor.data, "tn")
    if is_traced(data):
        size = largest_entry(data)
        return Labelled(data / size, tensor.inds), get_namespace(size).log(size)
    data, log_norm = normalized(data, "The network")
    return Labelled(data, tensor.inds), log_norm


def with_factor(
    tensors: Sequence[Tensor], center: int | None, log_factor: Any
) -> tuple[list[Tensor], float]:
    """The tensors times a factor, and any rest of the factor as quimb's exponent.

    The tensor with the number ``center`` takes the factor. Otherwise all take shares.
    """
    tensors = list(tensors)
    takers = range(len(tensors)) if center is None else [center]
    arrays = [tensors[n].data for n in takers]
    exponent = 0.0
    if isinstance(log_factor, float):
        arrays, exponent, _ = with_norm(arrays, None, log_factor)
    else:  # under jit
        share = get_namespace(log_factor).exp(log_factor / len(arrays))
        arrays = [x * share for x in arrays]
    for n, data in zip(takers, arrays):
        tensors[n] = type(tensors[n])(data, tensors[n].inds)
    return tensors, exponent


def with_identity_on(tensor: Tensor, legs: Sequence[str]) -> tuple[Tensor, Tensor]:
    """An identity that takes these legs from the tensor, and the tensor behind it."""
    inner = {name: rand_uuid() for name in legs}
    eye = identity(tensor.inds_size(legs), any_array(tensor))
    if is_block_sparse(tensor):
        eye = as_gate(eye, [blocks.index_of(tensor, name) for name in legs], tensor)
    else:
        eye = eye.reshape([tensor.inds_size([name]) for name in legs] * 2)
    behind = Tensor(tensor.data, [inner.get(name, name) for name in tensor.inds])
    return Tensor(eye, (*legs, *inner.values())), behind


def other_legs(tensor: Tensor, names: Collection[str]) -> list[str]:
    """The tensor's legs without these names."""
    return [name for name in tensor.inds if name not in names]


def dense_factors(
    tensor: Tensor, rows: Sequence[str], bond: str, factorise: Callable[[Array], Any]
) -> tuple[Tensor, Tensor]:
    """The two factors that a function makes of a dense tensor's matrix."""
    columns = other_legs(tensor, rows)
    left, right = factorise(fuse(tensor.data, tensor.inds, (rows, columns)))
    first = _labelled(tensor, left, rows, bond)
    return first, _labelled(tensor, right.T, columns, bond)


def _labelled(like: Tensor, M: Array, rows: Sequence[str], bond: str) -> Tensor:
    """The matrix ``M[rows, bond]``, with the sizes that the rows have in ``like``."""
    sizes = dict(zip(like.inds, like.data.shape))
    return Labelled(M.reshape(*(sizes[name] for name in rows), -1), (*rows, bond))


def qr_split(tensor: Tensor, rows: Sequence[str], bond: str) -> tuple[Tensor, Tensor]:
    """QR: an isometry from the legs ``rows`` to a new ``bond``, and the factor R."""
    if is_block_sparse(tensor):
        return blocks.qr_split(tensor, rows, bond)
    return dense_factors(tensor, rows, bond, lambda M: split_exactly(M, NO_PADDING))


def r_tensor(tensor: Tensor, columns: Sequence[str]) -> Tensor:
    """``R[new leg, *columns]``: the tensor up to an isometry on its other legs."""
    rows = other_legs(tensor, columns)
    new = rand_uuid()
    if is_block_sparse(tensor):
        if not rows:
            rows = [rand_uuid()]
            tensor = Tensor(tensor.data.expand_dims(0), (*rows, *tensor.inds))
        # The isometry also takes the charge, and the label of an odd fermionic tensor.
        return blocks.qr_split(tensor, rows, new)[1].transpose(new, *columns)
    M = fuse(tensor.data, tensor.inds, (rows, columns))
    R = r_factor(M) if len(M) > M.shape[1] else M
    sizes = dict(zip(tensor.inds, tensor.data.shape))
    return Labelled(R.reshape(-1, *(sizes[name] for name in columns)), (new, *columns))


def as_weight(tensor: Tensor, bonds: Sequence[str]) -> Tensor:
    """The result of `r_tensor`, with norm 1."""
    return scaled(r_tensor(tensor, bonds))[0]


def svd_split(
    tensor: Tensor,
    rows: Sequence[str],
    bond: str,
    truncation: Truncation,
    ties: TieBreaker | None,
) -> TruncatedSplit:
    """The truncated SVD of a tensor of norm 1. The two tensors carry any gradient."""
    if is_block_sparse(tensor):
        return blocks.svd_split(tensor, rows, bond, truncation)
    columns = other_legs(tensor, rows)
    U, s, Vh, discarded = truncated_svd(
        as_array(tensor, (rows, columns)), truncation, ties
    )
    left = _labelled(tensor, U, rows, bond)
    return TruncatedSplit(left, _labelled(tensor, Vh.T, columns, bond), s, discarded)


def divided_adjoint(isometry: Tensor, bond: str, values: Any) -> Tensor:
    """The inverse of ``isometry · values``, on the states of its ``bond``."""
    rows = other_legs(isometry, [bond])
    if not is_block_sparse(isometry):
        adjoint = inverse_of_isometry(as_array(isometry, (rows, [bond])))
        return _labelled(isometry, adjoint.T * pseudo_inverse(values), rows, bond)
    adjoint = isometry.conj()
    if isometry.data.fermionic:
        data = isometry.data.conj(phase_dual=tuple(map(isometry.inds.index, rows)))
        if blocks.index_of(adjoint, bond).dual:
            data = data.phase_flip(isometry.inds.index(bond))
        adjoint.modify(data=data)
    inverses = {q: pseudo_inverse(s) for q, s in values.blocks.items()}
    return blocks.times_diagonals(adjoint, {bond: type(values)(inverses)})


def with_isometry(
    tensor: Tensor, neighbour: Tensor, bond: str, limits: Truncation
) -> tuple[Tensor, Tensor]:
    """Two tensors with the same product, of which the first is an isometry.

    For the sake of a gradient, the bond is padded as far as ``limits`` allow.
    """
    if is_block_sparse(tensor):
        return blocks.with_isometry(tensor, neighbour, bond)
    new = rand_uuid()
    rows = other_legs(tensor, [bond])
    Q, R = dense_factors(tensor, rows, new, partial(split_row_wise, limits=limits))
    absorbed = product(neighbour, R)
    return _renamed_last(Q, bond), _renamed_last(absorbed, bond)


def _renamed_last(tensor: Tensor, name: str) -> Tensor:
    return Labelled(tensor.data, (*tensor.inds[:-1], name))


def as_array(tensor: Tensor, groups: Sequence[Sequence[str]], first: int = 0) -> Array:
    """A dense array with one axis for each group of legs, as from `to_dense`."""
    if is_block_sparse(tensor):
        return blocks.to_dense(tensor, groups, first)
    layout = [groups[first], *groups[:first], *groups[first + 1 :]]
    return fuse(as_float(tensor.data, "tn"), tensor.inds, layout)


def size_of(tensor: Tensor) -> int:
    """The number of entries that the tensor has as a dense array."""
    return math.prod(tensor.data.shape)
