"""Numerical tests for isometries, and the cancelling of isometries in a network.

No flag and no record is trusted: an array can be written into, and ``left_inds`` is
often set on a tensor that will become an isometry later.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from quimb.tensor import Tensor, TensorNetwork

from ..numerics.backend import Array, eps
from ..numerics.isometry_test import ISOMETRY_NOISE, isometry_factors
from .graph import Links
from .legs import Group
from .symmray_arrays import to_dense, widest_index, with_indices
from .tensors import any_array, is_block_sparse

# A tensor's id, and the legs onto which the tensor should be an isometry.
Claim: TypeAlias = tuple[int, Group]


def squared_factors(tn: TensorNetwork, claims: Sequence[Claim]) -> list[float]:
    """For each claim, the c of ``M† M = c``, or 0 if there is no such c."""
    arrays = []
    columns = []
    for tid, legs in claims:
        tensor = tn.tensor_map[tid]
        is_dense = not is_block_sparse(tensor)
        arrays.append(tensor.data if is_dense else _as_matrix(tn, tid, legs))
        columns.append(tuple(map(tensor.inds.index, legs)) if is_dense else (1,))
    return isometry_factors(arrays, columns)


def _as_matrix(tn: TensorNetwork, tid: int, legs: Group) -> Array:
    """A symmray array as a dense matrix, whose columns are these legs."""
    tensor = tn.tensor_map[tid]
    full = {}
    for name in legs:  # a neighbour may still have charges that this tensor has dropped
        ends = [tn.tensor_map[other] for other in tn.ind_map[name]]
        full[name] = widest_index([tensor, *ends], name)
    rows = [name for name in tensor.inds if name not in legs]
    return to_dense(with_indices(tensor, full), (rows, legs))


def is_one(factor: float, like: Tensor) -> bool:
    """Whether a result of `squared_factors` is that of an isometry with no factor."""
    return abs(factor - 1) < ISOMETRY_NOISE * eps(any_array(like))


def is_isometry_from(tensor: Tensor, rows: Sequence[str]) -> bool:
    """Whether a tensor is an isometry from these legs onto its other legs."""
    columns = tuple(name for name in tensor.inds if name not in rows)
    (factor,) = squared_factors(TensorNetwork([tensor]), [(0, columns)])
    return is_one(factor, tensor)


def without_isometries(tn: TensorNetwork, links: Links) -> list[int]:
    """The tensors of ``links`` that do not cancel with their conjugates.

    A tensor cancels if it is an isometry onto its bonds with the tensors that remain.
    """
    # One batch of tests is enough if all tensors that have the right shape do cancel.
    claims: list[Claim] = []

    def is_assumed(claim: Claim) -> bool:
        claims.append(claim)
        return True

    remaining = _cancel(tn, links, is_assumed)
    known = dict(zip(claims, squared_factors(tn, claims)))
    if all(known.values()):
        return remaining

    def holds(claim: Claim) -> bool:
        factor = known[claim] if claim in known else squared_factors(tn, [claim])[0]
        return factor > 0

    return _cancel(tn, links, holds)


def _cancel(
    tn: TensorNetwork, links: Links, holds: Callable[[Claim], bool]
) -> list[int]:
    """The tensors that remain. The farthest tensors are tried first."""
    cancelled = set()
    failed: set[int] = set()
    waiting = list(links)
    while waiting:  # a tensor returns at most once for each of its neighbours
        tid = waiting.pop()
        bonds = links[tid]
        legs = tuple([name for name in bonds if bonds[name] not in cancelled])
        tensor = tn.tensor_map[tid]
        shape = tensor.data.shape
        columns = math.prod([shape[tensor.inds.index(name)] for name in legs])
        if columns**2 <= math.prod(shape) and holds((tid, legs)):
            cancelled.add(tid)
            if failed:
                waiting += sorted(failed.intersection(bonds.values()))
                failed.difference_update(bonds.values())
        else:
            failed.add(tid)
    return [tid for tid in links if tid not in cancelled]
