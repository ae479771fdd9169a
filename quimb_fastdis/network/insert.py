"""Insertion of a unitary into a network: lazily, contracted, or split again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from quimb.tensor import Tensor, TensorNetwork, rand_uuid, tensor_contract

from ..numerics.backend import Array, Info, common_floats, eps, resolved
from ..numerics.scale import normalized_sites, with_norm
from ..numerics.split import Truncation
from ..numerics.tracing import is_traced
from .environment import BalancedGauges, Environment, Gauges, SimpleUpdate
from .inplace import rename_legs, replace_tensors, write_back
from .legs import Group, overwrite, shared_legs
from .resplit import Half, resplit
from .sides import Side
from .symmray_arrays import dense_vector

_GATE_TAGS = "DISENTANGLER", "DISENTANGLER_DAG"


@dataclass
class Change:
    """What happens to the tensors with the ids ``tids``.

    Either new ``tensors`` take their place, or a lazy ``gate`` joins their ``renamed``
    legs. A gauge of None belongs to a bond that is gone. ``exponent`` adds to the
    network's.
    """

    tids: Sequence[int]
    tensors: Sequence[Tensor] = ()
    gate: Tensor | None = None
    renamed: dict[str, str] = field(default_factory=dict)
    gauges: Mapping[str, Array | None] = field(default_factory=dict)
    discarded: Any = 0.0
    exponent: float = 0.0


def gates_for(sides: list[Side], U: Array) -> list[Array]:
    """Each side's gate ``[out, k]``. Across the bonds, ``conj(U)`` undoes U."""
    gate = U.reshape(*sides[0].out.values(), *sides[0].k.values())
    if len(sides) == 1:
        return [resolved(gate)]
    return [resolved(gate), resolved(gate.conj())]


def lazy_gates(sides: list[Side], gates: list[Array], tags: Group) -> list[Change]:
    """The changes that add the gates as tensors of their own."""
    changes = []
    for side, data, name in zip(sides, gates, _GATE_TAGS):
        its_tags = [name, *tags]
        if hasattr(side.tn, "site_tag_id"):
            # quimb contracts a lattice site by site, and would miss a gate on none.
            for tensor in side.tensors:
                its_tags += side.tn.filter_valid_site_tags(tensor.tags)
        gate, inner = gate_tensor(side, data, its_tags)
        changes.append(Change(side.tids, gate=gate, renamed=inner))
    return changes


def absorbed_gates(
    sides: list[Side],
    gates: list[Array],
    tags: Group,
    environment: Environment,
    truncation: Truncation | None,
) -> list[Change]:
    """The changes that contract the gates in. With a truncation, they split again."""
    changes = []
    for side, gate in zip(sides, gates):
        if truncation is None or len(side.tids) == 1:
            changes.append(_contracted(side, gate, tags, environment))
        else:
            split = partial(_split, side, gate, tags)
            changes.append(checked_split(split, side, environment, truncation))
    return changes


def checked_split(
    split: Callable[[Environment, Truncation], Change],
    side: Side,
    environment: Environment,
    truncation: Truncation,
) -> Change:
    """Call ``split``, and again if tiny gauges made it drop a real part of the state.

    With no limit in the way, a split drops only what looks like rounding errors.
    `BalancedGauges` tells whether it was more than that.
    """
    change = split(environment, truncation)
    if not isinstance(environment, SimpleUpdate) or truncation.cutoff:
        return change
    (gauge,) = (dense_vector(x) for x in change.gauges.values() if x is not None)
    if len(gauge) == truncation.max_bond or is_traced(gauge):
        return change
    old = [environment.on_bond(name) for t in side.tensors for name in t.inds]
    sizes = [abs(dense_vector(x)) for x in old if x is not None]
    if all(x.min() > eps(gauge) ** 0.25 * x.max() for x in sizes):
        return change
    balanced = BalancedGauges(environment.tn, environment.gauges)
    if split(balanced, Truncation(len(gauge))).discarded < eps(gauge) ** 0.5:
        return change
    return split(balanced, truncation)


def gate_tensor(
    side: Side, data: Array, tags: Sequence[str]
) -> tuple[Tensor, dict[str, str]]:
    """The gate as a tensor, and the new names that the k legs have under it."""
    inner = {name: rand_uuid() for name in side.k}
    inputs = tuple(inner.values())
    return Tensor(data, (*side.out, *inputs), tags, left_inds=inputs), inner


def _contracted(side: Side, U: Array, tags: Group, environment: Environment) -> Change:
    """The product of the gate and the side's tensors."""
    gate, inner = gate_tensor(side, U, tags)
    tensors = [t.reindex(inner) for t in environment.with_inner_bonds(side.tensors)]
    tensors.append(gate)
    data = common_floats([t.data for t in tensors], "tn")
    log_norm = 0.0
    # The product of two arrays can leave the floats' range, though each is in it.
    if len(side.tids) > 1 and not any(map(is_traced, data)):
        data, log_norm = normalized_sites(data)
    plain = [Tensor(x, t.inds, t.tags) for x, t in zip(data, tensors)]
    legs = side.kept_legs()
    merged = tensor_contract(*plain, output_inds=legs, preserve_tensor=True)
    (scaled,), exponent, _ = with_norm([merged.data], 0, log_norm)
    merged.modify(data=scaled)
    gone = [name for t in side.tensors for name in t.inds if name not in legs]
    return Change(side.tids, [merged], gauges=dict.fromkeys(gone), exponent=exponent)


def _split(
    side: Side, U: Array, tags: Group, environment: Environment, truncation: Truncation
) -> Change:
    """The side's two tensors after the gate, with their own tags and order of legs."""
    gate, inner = gate_tensor(side, U, ())
    bonds = shared_legs(*side.tensors)
    halves = []
    for tensor in environment.with_inner_bonds(side.tensors):
        own = tuple(name for name in side.k if name in tensor.inds)
        inputs = tuple(inner[name] for name in own)
        others = tuple(name for name in tensor.inds if name not in own + bonds)
        weights = environment.weights(side.tids, others)
        half = Half(tensor.reindex(inner), inputs, _outputs(side, own), others, weights)
        halves.append(half)
    keeps_gauge = isinstance(environment, SimpleUpdate)
    result = resplit(halves, gate, bonds, truncation, keeps_gauge)

    tensors = []
    for old, half, data in zip(side.tensors, halves, result.arrays):
        shape = [old.ind_size(name) for name in half.others]
        shape += [side.out[name] for name in half.outputs]
        tensor = Tensor(old.data, old.inds, (*old.tags, *tags))
        inds = (*half.others, *half.outputs, bonds[0])
        overwrite(tensor, data.reshape(*shape, -1), inds)
        tensors.append(tensor)
    gauges = dict.fromkeys(bonds) | {bonds[0]: result.gauge}
    return Change(side.tids, tensors, gauges=gauges, discarded=result.discarded)


def _outputs(side: Side, own: Group) -> Group:
    """The gate's outputs that go to the tensor which held these k legs."""
    if list(side.out.items()) == list(side.k.items()):
        return own
    left, right = side.out  # two new legs, one for each tensor
    return (left,) if next(iter(side.k)) in own else (right,)


def write_changes(
    tn: Tensor | TensorNetwork,
    changes: list[Change],
    inplace: bool,
    info: Info | None,
    report: Info,
    gauges: Gauges | None,
) -> Tensor | TensorNetwork:
    """Make the changes in ``tn`` or its copy, and in ``info`` and ``gauges``."""
    stays_a_tensor = isinstance(tn, Tensor) and changes[0].gate is None

    def write(target: TensorNetwork) -> None:
        for change in changes:
            if change.gate is not None:
                rename_legs(target, change.tids, change.renamed)
                target.add_tensor(change.gate, virtual=True)
            elif stays_a_tensor and inplace:  # also in any network that holds it
                (new,) = change.tensors
                tn.modify(data=new.data, inds=new.inds, tags=new.tags, left_inds=None)
            else:
                replace_tensors(target, change.tids, change.tensors)
            target.exponent += change.exponent
            if gauges is not None:
                _update_gauges(gauges, change.gauges)

    network = TensorNetwork([tn], virtual=True) if isinstance(tn, Tensor) else tn
    tids = [tid for change in changes for tid in change.tids]
    result = write_back(network, tids, write, inplace, info, report, gauges)
    return result.tensors[0] if stays_a_tensor else result


def _update_gauges(gauges: Gauges, new: Mapping[str, Array | None]) -> None:
    for name, vector in new.items():
        if vector is None:
            gauges.pop(name, None)
        else:
            gauges[name] = vector
