"""Products and factorisations of labelled tensors, whether dense or symmray's."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any

from autoray import get_namespace
from quimb.tensor import Tensor, rand_uuid

from ..numerics.backend import Array, as_float, common_floats
from ..numerics.linalg import graded_qr, inverse, r_factor, svd
from ..numerics.matrices import dagger, identity
from ..numerics.scale import largest_entry, normalized, unit, with_norm
from ..numerics.split import (
    NO_PADDING,
    Truncation,
    in_one_gauge,
    leading_factors,
    pseudo_inverse,
    split_exactly,
    tail_weight,
)
from ..numerics.tracing import check_eager, is_traced, requires_grad, stop_gradient
from . import symmray_arrays as blocks
from .symmray_arrays import TruncatedSplit
from .symmray_gates import as_gate
from .tensors import Labelled, any_array, fuse, is_block_sparse


def product(*tensors: Tensor) -> Tensor:
    """The contraction of some tensors, in their order. No index may be a hyper-index."""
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


def unit_vector(values: Any) -> tuple[Any, Any]:
    """Singular values with norm 1, and the logarithm of their norm."""
    s = blocks.dense_vector(values)
    norm = largest_entry((s @ s) ** 0.5)
    if is_traced(norm):
        return values / norm, get_namespace(norm).log(norm)
    return values / float(norm), math.log(float(norm))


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
    return _labelled(tensor, left, rows, bond), _labelled(
        tensor, right.T, columns, bond
    )


def _labelled(like: Tensor, M: Array, rows: Sequence[str], bond: str) -> Tensor:
    """The matrix ``M[rows, bond]``, with the sizes that the rows have in ``like``."""
    sizes = dict(zip(like.inds, like.data.shape))
    return Labelled(M.reshape(*(sizes[name] for name in rows), -1), (*rows, bond))


def qr_split(tensor: Tensor, rows: Sequence[str], bond: str) -> tuple[Tensor, Tensor]:
    """QR: an isometry from the legs ``rows`` to a new ``bond``, and the factor R."""
    if is_block_sparse(tensor):
        return blocks.qr_split(tensor, rows, bond)
    return dense_factors(tensor, rows, bond, lambda M: split_exactly(M, NO_PADDING))


def as_weight(tensor: Tensor, bonds: Sequence[str]) -> Tensor:
    """``W[new leg, *bonds]``, which is the tensor up to an isometry and a factor."""
    rows = other_legs(tensor, bonds)
    new = rand_uuid()
    if is_block_sparse(tensor):
        if not rows:
            rows = [rand_uuid()]
            tensor = Tensor(tensor.data.expand_dims(0), (*rows, *tensor.inds))
        # The isometry also takes the charge, and the label of an odd fermionic tensor.
        _, R = blocks.qr_split(tensor, rows, new)
        return scaled(R.transpose(new, *bonds))[0]
    sizes = dict(zip(tensor.inds, tensor.data.shape))
    M = fuse(tensor.data, tensor.inds, (rows, bonds))
    if len(M) > M.shape[1]:
        M = r_factor(M)
    shape = [sizes[name] for name in bonds]
    return Labelled(unit(M).reshape(len(M), *shape), (new, *bonds))


def svd_split(
    tensor: Tensor, rows: Sequence[str], bond: str, truncation: Truncation
) -> TruncatedSplit:
    """The truncated SVD of a tensor of norm 1. The two tensors carry any gradient."""
    if is_block_sparse(tensor):
        return blocks.svd_split(tensor, rows, bond, truncation)
    columns = other_legs(tensor, rows)
    M = fuse(tensor.data, tensor.inds, (rows, columns))
    U, s, Vh = svd(stop_gradient(M))
    if is_traced(s):
        if truncation.cutoff:
            check_eager(s, "A bond that is set by cutoff")
        rank = min(len(s), truncation.max_bond or len(s))
        discarded = s[rank:] @ s[rank:] / largest_entry(s @ s)
    else:
        rank = truncation.rank(U, s)
        discarded = tail_weight(s, rank)
    if requires_grad(M):
        U, rest = leading_factors(M, (U, s, Vh), rank)
        Vh = pseudo_inverse(s[:rank])[:, None] * rest
    else:
        U, _, Vh = in_one_gauge(U, s, Vh, rank)
    left = _labelled(tensor, U, rows, bond)
    return TruncatedSplit(
        left, _labelled(tensor, Vh.T, columns, bond), s[:rank], discarded
    )


def divided_adjoint(isometry: Tensor, bond: str, values: Any) -> Tensor:
    """The inverse of ``isometry · values``, on the states of its ``bond``."""
    rows = other_legs(isometry, [bond])
    if is_block_sparse(isometry):
        inverses = {q: pseudo_inverse(s) for q, s in values.blocks.items()}
        adjoint = isometry.conj(output_inds=rows)
        if adjoint.data.fermionic and blocks.index_of(adjoint, bond).dual:
            adjoint.modify(data=adjoint.data.phase_flip(adjoint.inds.index(bond)))
        return blocks.times_diagonals(adjoint, {bond: type(values)(inverses)})
    M = fuse(isometry.data, isometry.inds, (rows, [bond]))
    adjoint = dagger(M)
    if requires_grad(M):  # a small change makes M no isometry
        overlaps = adjoint @ M
        change = overlaps - stop_gradient(overlaps)
        adjoint = inverse(identity(len(change), change) + change) @ adjoint
    return _labelled(isometry, adjoint.T * pseudo_inverse(values), rows, bond)


def with_isometry(
    tensor: Tensor, neighbour: Tensor, bond: str, limits: Truncation
) -> tuple[Tensor, Tensor]:
    """Two tensors with the same product, of which the first is an isometry.

    For the sake of a gradient, the bond is padded as far as ``limits`` allow.
    """
    if is_block_sparse(tensor):
        return blocks.with_isometry(tensor, neighbour, bond)

    def factorise(M: Array) -> tuple[Array, Array]:
        return (
            split_exactly(M, limits)
            if requires_grad(M) and not is_traced(M)
            else graded_qr(M)
        )

    new = rand_uuid()
    Q, R = dense_factors(tensor, other_legs(tensor, [bond]), new, factorise)
    pair = Q, product(neighbour, R)
    return tuple(Labelled(t.data, (*t.inds[:-1], bond)) for t in pair)


def infidelity(first: Tensor, second: Tensor) -> Array:
    """One minus the squared overlap of two tensors, with true digits if it is tiny."""
    vectors = []
    for tensor in first, second:
        if is_block_sparse(tensor):
            full = {
                x: blocks.widest_index([tensor, first, second], x) for x in first.inds
            }
            vector = blocks.to_dense(blocks.with_indices(tensor, full), [first.inds])
        else:
            vector = fuse(stop_gradient(tensor.data), tensor.inds, [first.inds])
        vectors.append(
            vector / largest_entry(get_namespace(vector).linalg.norm(vector))
        )
    x, y = common_floats(vectors, "tn")
    rest = x - y * (y.conj() @ x)
    return (rest.conj() @ rest).real


def size_of(tensor: Tensor) -> int:
    """The number of entries that the tensor has as a dense array."""
    return math.prod(tensor.data.shape)
