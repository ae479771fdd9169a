"""The steps of `reduce` on symmray's arrays. Only their result becomes dense."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from quimb.tensor import Tensor, rand_uuid

from ..numerics.backend import Array
from ..numerics.checks import check_size
from .balance import balanced, has_cancelled
from .legs import Group
from .plan import Plan, plan_merges
from .reduce import Branches
from .symmray_arrays import (
    Index,
    contract,
    index_of,
    qr_split,
    to_dense,
    unit_tensor,
    with_indices,
    with_one_dtype,
    without_legs,
)
from .tensors import any_array

# Legs of size 1 are removed once a tensor has more legs than this. A contraction of two
# such tensors stays within the axes that every backend allows.
_MOST_LEGS = 12


class Product(NamedTuple):
    """A region as ``tensor · exp(log_norm)``, and the tensor's legs on each side."""

    tensor: Tensor
    log_norm: float
    left: list[str]
    right: list[str]


class Reduced(NamedTuple):
    """A region as ``A[k, a, b]``, and as a `Product` if it has kept all its legs.

    A split needs the product again.
    """

    array: Array
    product: Product | None


def reduce_block_sparse(
    tensors: Sequence[Tensor],
    k: Mapping[str, Index],
    left: Group,
    right: Group,
    max_size: int,
    branches: Branches | None = None,
) -> Reduced:
    """The region, as by `reduce_region`. ``k`` has the gate's full indices."""
    product = reduced_tensor(tensors, k, left, right, max_size, branches)
    region = with_indices(product.tensor, k)
    check_size(math.prod(region.shape), max_size, "The region")
    A = to_dense(region, (product.left, list(k), product.right), first=1)
    has_its_legs = {*product.left, *product.right} == {*left, *right}
    return Reduced(A, product if has_its_legs else None)


def reduced_tensor(
    tensors: Sequence[Tensor],
    k: Collection[str],
    left: Group,
    right: Group,
    max_size: int,
    branches: Branches | None = None,
) -> Product:
    """The product of the tensors, up to isometries on the left and on the right."""
    for tensor in tensors:
        check_size(math.prod(tensor.shape), max_size, "The region")
    tensors = with_one_dtype(tensors)
    plan = plan_merges(tensors, k, left, right, max_size)
    if len(tensors) > 2 and any(len(x.legs) > _MOST_LEGS for x in plan.pieces):
        tensors = _without_unit_bonds(tensors)
        plan = plan_merges(tensors, k, left, right, max_size)
    plan.check_size(max_size)
    product = _merged(
        tensors, plan, set(left), set(right), branches or {}, may_stop=True
    )
    if product is None:
        product = _merged(balanced(tensors), plan, set(left), set(right), {})
    assert product is not None
    return product


def _merged(
    tensors: Sequence[Tensor],
    plan: Plan,
    left: set[str],
    right: set[str],
    branches: Branches,
    may_stop: bool = False,
) -> Product | None:
    """The merges of a plan. With ``may_stop``, None if the bonds need balancing."""

    def reduced(tensor: Tensor) -> Tensor:
        if tensor.ndim > _MOST_LEGS:
            outer = [name for name in tensor.inds if name in left or name in right]
            units = [name for name in outer if tensor.ind_size(name) == 1]
            tensor = without_legs(tensor, units[1:])
        for side in left, right:
            legs = [name for name in tensor.inds if name in side]
            is_wide = tensor.inds_size(legs) ** 2 > math.prod(tensor.shape)
            if is_wide and len(legs) < tensor.ndim:
                bond = rand_uuid()
                _, tensor = qr_split(tensor, legs, bond)
                side.add(bond)
        return tensor

    def store(n: int, tensor: Tensor) -> None:
        pieces[n] = tensor
        if branches and frozenset(plan.pieces[n].legs) in branches:
            branches[frozenset(plan.pieces[n].legs)] = tensor

    pieces: dict[int, Tensor] = {}
    log_norm = 0.0
    for n, tensor in enumerate(tensors):
        tensor, log = unit_tensor(tensor)
        log_norm += log
        store(n, tensor if plan.pieces[n] is plan.shapes[n] else reduced(tensor))
    for new, (m, n) in enumerate(plan.merges, len(tensors)):
        first = pieces.pop(m)
        second = pieces.pop(n)
        if set(first.inds) == set(second.inds):  # symmray would return a plain number
            first = Tensor(first.data.expand_dims(0), (rand_uuid(), *first.inds))
            left.add(first.inds[0])
        merged, log = unit_tensor(contract(first, second))
        if may_stop and has_cancelled(log, any_array(merged)):
            return None
        log_norm += log
        store(new, reduced(merged))
    (tensor,) = pieces.values()
    a = [name for name in tensor.inds if name in left]
    b = [name for name in tensor.inds if name in right]
    return Product(tensor, log_norm, a, b)


def _without_unit_bonds(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The same state up to a sign, without the bonds that have only one state."""
    ends = Counter(
        (name, *index_of(tensor, name).chargemap)
        for tensor in tensors
        for name, size in zip(tensor.inds, tensor.shape)
        if size == 1
    )
    bonds = {name for (name, _), count in ends.items() if count == 2}
    return [without_legs(t, [x for x in t.inds if x in bonds]) for t in tensors]
