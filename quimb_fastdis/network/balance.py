"""Removal of diagonal gauges from the bonds, which would make a product underflow.

QR decompositions and products keep their digits under such a gauge. But each piece of
a contraction has norm 1, and the entries that matter can then be too small for a float.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from autoray import get_namespace
from quimb.tensor import Tensor

from ..numerics.backend import Array, eps
from ..numerics.labelled import fuse
from ..numerics.tracing import stop_gradient
from .symmray_arrays import block_vector, largest_by_charge, times_diagonals
from .tensors import is_block_sparse

# One sweep is exact if the largest entries of a tensor meet in one element. A second
# sweep serves sparse tensors, whose largest entries do not meet.
_SWEEPS = 2


def has_cancelled(log_norm: float, product: Array) -> bool:
    """Whether a product of two tensors of norm 1 is so small that a gauge is suspect.

    ``log_norm`` is from `normalized`, which gives 0 for a product that is zero.
    """
    if not isinstance(log_norm, float):  # under jit
        return False
    if log_norm == 0:
        return not product.any()
    return 2 * log_norm < math.log(eps(product))


def balanced(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The same network, in which each state of a bond is as large on both its ends."""
    tensors = list(tensors)
    holders = defaultdict(list)
    for n, tensor in enumerate(tensors):
        for name in tensor.inds:
            holders[name].append(n)
    bonds = [name for name, ends in holders.items() if len(ends) == 2]
    for name in bonds * _SWEEPS:
        m, n = holders[name]
        forth, back = _gauges(tensors[m], tensors[n], name)
        tensors[m] = times_diagonals(tensors[m], {name: forth})
        tensors[n] = times_diagonals(tensors[n], {name: back})
    return tensors


def equilibrated(tensor: Tensor, names: Sequence[str]) -> Tensor:
    """The tensor, with each state of these legs scaled to the largest entry 1."""
    for name in names:
        if is_block_sparse(tensor):
            sizes = largest_by_charge(tensor, name)
            vector = block_vector({q: _gauge(x, 1 + 0 * x) for q, x in sizes.items()})
        else:
            size = _largest(tensor, name)
            vector = _gauge(size, 1 + 0 * size)
        for _ in range(2):  # the root twice, since the whole factor could overflow
            tensor = times_diagonals(tensor, {name: vector})
    return tensor


def _gauges(first: Tensor, second: Tensor, name: str) -> tuple[Array, Array]:
    """The diagonal for the first end of a bond, and its inverse for the second end."""
    if not is_block_sparse(first):
        gauge = _gauge(_largest(first, name), _largest(second, name))
        return gauge, 1 / gauge
    on_first = largest_by_charge(first, name)
    on_second = largest_by_charge(second, name)
    shared = [q for q in on_first if q in on_second]
    gauges = {q: _gauge(on_first[q], on_second[q]) for q in shared}
    inverses = {q: 1 / gauge for q, gauge in gauges.items()}
    return block_vector(gauges), block_vector(inverses)


def _largest(tensor: Tensor, name: str) -> Array:
    """For each state of a leg, the largest magnitude among its entries."""
    others = [leg for leg in tensor.inds if leg != name]
    M = fuse(stop_gradient(tensor.data), tensor.inds, ([name], others))
    return get_namespace(M).max(abs(M), axis=1)


def _gauge(first: Array, second: Array) -> Array:
    xp = get_namespace(first)
    is_used = (first > 0) & (second > 0)
    return xp.where(is_used, second, 1) ** 0.5 / xp.where(is_used, first, 1) ** 0.5
