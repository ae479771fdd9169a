"""Contraction of a region into one array ``A[k, a, b]``, with a and b reduced by QR.

An isometry on a or on b changes no entropy. So if the left legs of a tensor have more
states than its other legs, a QR decomposition replaces them by one smaller leg. The
right legs are treated likewise. The tensors are contracted in pairs, in the order that
`plan` gives, and each result is reduced again.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

from quimb.tensor import Tensor

from ..numerics.backend import Array
from ..numerics.checks import check_size
from .algebra import as_array, product, r_tensor, scaled, size_of
from .balance import balanced, has_cancelled
from .legs import Group
from .plan import Plan, plan_merges
from .symmray_arrays import Index, with_indices, without_unit_bonds
from .tensors import any_array, is_block_sparse, without_unit_legs

# Pieces that the caller wants, each under the set of its bonds to the rest of the
# region. A piece that the plan meets takes the place of None.
Branches: TypeAlias = dict[frozenset[str], Tensor | None]

# symmray's arrays keep their legs of size 1 only up to this number of legs. A product
# of two such tensors stays within the axes that every backend allows.
_MOST_LEGS = 12


def reduce_region(
    tensors: Sequence[Tensor],
    k: Group | Mapping[str, Index],
    left: Group,
    right: Group,
    max_size: int,
    plan: Plan | None = None,
    branches: Branches | None = None,
) -> Array:
    """The dense ``A[k, a, b]``, up to a factor and to isometries on a and b.

    For symmray's arrays, ``k`` has the full index of each leg.
    """
    tensor, a, b = reduced_tensor(tensors, k, left, right, max_size, plan, branches)
    if isinstance(k, Mapping):
        tensor = with_indices(tensor, k)
        check_size(size_of(tensor), max_size, "The region")
    return as_array(tensor, (a, list(k), b), first=1)


def plan_region(
    tensors: Sequence[Tensor],
    k: Collection[str],
    left: Group,
    right: Group,
    max_size: int,
) -> tuple[Sequence[Tensor], Plan]:
    """The tensors without the legs of size 1 that are in the way, and their plan."""
    if not is_block_sparse(tensors[0]):
        tensors = [without_unit_legs(tensor, k) for tensor in tensors]
    plan = plan_merges(tensors, k, left, right, max_size)
    if is_block_sparse(tensors[0]) and any(
        len(x.legs) > _MOST_LEGS for x in plan.pieces
    ):
        tensors = without_unit_bonds(tensors, k)
        plan = plan_merges(tensors, k, left, right, max_size)
    return tensors, plan


def reduced_tensor(
    tensors: Sequence[Tensor],
    k: Collection[str],
    left: Group,
    right: Group,
    max_size: int,
    plan: Plan | None = None,
    branches: Branches | None = None,
) -> tuple[Tensor, list[str], list[str]]:
    """The reduced product, and its left and right legs.

    A caller who passes a ``plan`` must have it, and the tensors, from `plan_region`.
    """
    for tensor in tensors:
        check_size(size_of(tensor), max_size, "The region")
    sides = set(left), set(right)
    result = tensors[0]
    if len(tensors) > 1 or is_block_sparse(result):
        if plan is None:
            tensors, plan = plan_region(tensors, k, left, right, max_size)
        plan.check_size(max_size)
        result = _follow(plan, tensors, sides, branches or {}, may_stop=True)
        if result is None:
            result = _follow(plan, balanced(tensors), sides, {})
    a, b = ([name for name in result.inds if name in side] for side in sides)
    return result, a, b


def _follow(
    plan: Plan,
    tensors: Sequence[Tensor],
    sides: tuple[set[str], set[str]],
    branches: Branches,
    may_stop: bool = False,
) -> Tensor | None:
    """The plan's last piece. With ``may_stop``, None if the bonds need balancing."""
    pieces = {}

    def store(n: int, tensor: Tensor) -> None:
        pieces[n] = tensor
        if branches and frozenset(plan.pieces[n].legs) in branches:
            branches[frozenset(plan.pieces[n].legs)] = tensor

    for n, tensor in enumerate(tensors):
        tensor, _ = scaled(tensor)
        store(
            n, tensor if plan.pieces[n] is plan.shapes[n] else _reduced(tensor, sides)
        )
    for new, (m, n) in enumerate(plan.merges, len(tensors)):
        first = pieces.pop(m)
        second = pieces.pop(n)
        if is_block_sparse(first) and set(first.inds) == set(second.inds):
            # symmray would return a plain number.
            first = Tensor(first.data.expand_dims(0), (f"\0{new}", *first.inds))
            sides[0].add(first.inds[0])
        merged, log_norm = scaled(_reduced(product(first, second), sides))
        if may_stop and has_cancelled(log_norm, any_array(merged)):
            return None
        store(new, merged)
    (result,) = pieces.values()
    return result


def _reduced(tensor: Tensor, sides: tuple[set[str], set[str]]) -> Tensor:
    """The tensor after a QR of its left legs, and of its right legs, if they shrink."""
    for own, other in sides, sides[::-1]:
        rows = [name for name in tensor.inds if name in own]
        is_crowded = (
            len(rows) > 1 and len(tensor.inds) > _MOST_LEGS and is_block_sparse(tensor)
        )
        columns = [name for name in tensor.inds if name not in own]
        is_tall = tensor.inds_size(rows) ** 2 > size_of(tensor)
        if (is_crowded or is_tall) and (columns or not is_block_sparse(tensor)):
            tensor = r_tensor(tensor, sorted(columns, key=other.__contains__))
            own.add(tensor.inds[0])
    return tensor
