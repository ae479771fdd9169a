"""The loss that a split reports."""

import math
import sys
from typing import Any

from quimb.tensor import Tensor

from ...numerics.backend import Array, common_floats, eps
from ...numerics.entry import warn
from ...numerics.scale import infidelity
from ...numerics.split import SPLIT_NOISE
from ...numerics.tracing import is_traced
from ..algebra import as_array, constant
from ..environment import SMALL_LOOPS, Environment
from ..reduce import reduced_tensor
from ..symmray_arrays import widest_index, with_indices
from ..tensors import any_array, is_block_sparse
from .holders import Holders
from .insert import Change


def has_lost(changes: list[Change]) -> bool:
    """Whether the splits may have dropped more than rounding errors."""
    discarded = sum(change.discarded for change in changes)
    noise = SPLIT_NOISE * eps(any_array(changes[0].tensors[0]))
    return not isinstance(discarded, float) or discarded > noise**2


def measured_loss(
    ends: list[Holders], gate: Array, changes: list[Change], environment: Environment
) -> Any:
    """The state's infidelity after the changes, if the splits only have an estimate.

    A split weighs each side alone, and takes the gate's legs to be orthonormal. The
    result is None if these weights are exact, or if the exact weights are too large.
    """
    holders = ends[0]
    if not (environment.is_whole and has_lost(changes)):
        return None
    if len(ends) == 1 and environment.outside(holders.tids, holders.sides).is_exact:
        return None
    inside = [tid for end in ends for tid in end.tids]
    before = [tensor for end in ends for tensor in end.tensors]
    if any(len(holders.tn.ind_map[x]) > 2 for t in before for x in t.inds):
        return None
    sides = holders.sides + tuple(t.inds for end in ends[1:] for t in end.tensors)
    outside = environment.outside(inside, sides)
    if outside.large_loops or not outside.is_complete:
        return None
    if len(ends) == 1:
        inner = {name: f"\0{name}" for name in holders.k}
        before = [tensor.reindex(inner) for tensor in before]
        before.append(Tensor(gate, (*holders.out, *inner.values())))
    after = [tensor for change in changes for tensor in change.tensors]
    weights = outside.weights + outside.joint

    sizes: dict[str, int] = {}
    for tensor in after + weights:
        for name, size in zip(tensor.inds, tensor.data.shape):
            sizes[name] = 1 if name in sizes else size
    if math.prod(sizes.values()) > min(environment.max_size, 16 * SMALL_LOOPS):
        return None
    states = [_contracted(before + weights), _contracted(after + weights)]
    legs = [x for x in states[0].inds if x in states[1].inds]
    if is_block_sparse(states[0]):
        states = [
            with_indices(t, {x: widest_index([t, *states], x) for x in legs})
            for t in states
        ]
    return infidelity(*common_floats([as_array(t, [legs]) for t in states], "tn"))


def _contracted(tensors: list[Tensor]) -> Tensor:
    """The product up to a factor."""
    return reduced_tensor([constant(t) for t in tensors], (), (), (), sys.maxsize)[0]


def warn_if_cut_blindly(
    holders: Holders, changes: list[Change], environment: Environment
) -> None:
    """Warn if ``environment=False`` hid a loop of the region from a truncation."""
    discarded = changes[0].discarded
    if is_traced(any_array(changes[0].tensors[0])) or not has_lost(changes[:1]):
        return
    if not environment.outside(holders.tids, holders.sides).is_complete:
        warn(
            "The bond of this split lies on a loop of the region, so the truncation "
            f"saw only its two tensors. They lost a weight of {float(discarded):.2g}, "
            "but the state may have lost far more. Leave out environment=False, or "
            "pass gauges from gauge_all_simple_."
        )
