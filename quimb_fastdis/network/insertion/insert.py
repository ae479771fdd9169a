"""Insertion of a unitary into a network: lazily, contracted, or split again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from quimb.tensor import Tensor, TensorNetwork, rand_uuid, tensor_contract

from ...numerics.backend import Array, Info, common_floats, eps, resolved
from ...numerics.scale import normalized_sites, with_norm
from ...numerics.split import Truncation
from ...numerics.tracing import is_traced
from ..environment import BalancedGauges, Environment, Gauges, SimpleUpdate
from ..inplace import rename_legs, replace_tensors, write_back
from ..legs import Group, shared_legs
from ..symmray_arrays import dense_vector
from ..tensors import fuse, overwrite
from .branches import Branches
from .holders import Holders
from .resplit import Half, resplit
from .splitting import Splitting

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


def gates_for(ends: list[Holders], U: Array) -> list[Array]:
    """Each end's gate ``[out, k]``. Across the bonds, ``conj(U)`` undoes U."""
    gate = U.reshape(*ends[0].out.values(), *ends[0].k.values())
    if len(ends) == 1:
        return [resolved(gate)]
    return [resolved(gate), resolved(gate.conj())]


def lazy_gates(ends: list[Holders], gates: list[Array], tags: Group) -> list[Change]:
    """The changes that add the gates as tensors of their own."""
    changes = []
    for holders, data, name in zip(ends, gates, _GATE_TAGS):
        its_tags = [name, *tags]
        if hasattr(holders.tn, "site_tag_id"):
            # quimb contracts a lattice site by site, and would miss a gate without a
            # site tag.
            for tensor in holders.tensors:
                its_tags += holders.tn.filter_valid_site_tags(tensor.tags)
        gate, inner = gate_tensor(holders, data, its_tags)
        changes.append(Change(holders.tids, gate=gate, renamed=inner))
    return changes


def absorbed_gates(
    ends: list[Holders],
    gates: list[Array],
    tags: Group,
    environment: Environment,
    splitting: Splitting | None,
    branches: Branches | None,
) -> list[Change]:
    """The changes that contract the gates in. With ``splitting``, they split again.

    Any ``branches`` belong to the first end, which lies inside the region.
    """
    changes = []
    for holders, gate, its_branches in zip(ends, gates, (branches, None)):
        if splitting is None or len(holders.tids) == 1:
            changes.append(_contracted(holders, gate, tags, environment))
        else:
            split = partial(_split, holders, gate, tags, splitting.absorb, its_branches)
            truncation = splitting.truncation
            changes.append(checked_split(split, environment, truncation))
    return changes


def checked_split(
    split: Callable[[Environment, Truncation], Change],
    environment: Environment,
    truncation: Truncation,
) -> Change:
    """Call ``split``, and again if tiny gauges made it drop a real part of the state.

    Below its limits, a split drops only what looks like rounding errors.
    `BalancedGauges` shows whether the dropped part was larger than rounding errors.
    """
    change = split(environment, truncation)
    if not isinstance(environment, SimpleUpdate) or truncation.cutoff:
        return change
    (gauge,) = (dense_vector(x) for x in change.gauges.values() if x is not None)
    if len(gauge) == truncation.max_bond or is_traced(gauge):
        return change
    sizes = [abs(dense_vector(x)) for x in environment.checked.values()]
    if all(x.min() > eps(gauge) ** 0.25 * x.max() for x in sizes):
        return change
    balanced = BalancedGauges(environment.tn, environment.gauges)
    if split(balanced, Truncation(len(gauge))).discarded < eps(gauge) ** 0.5:
        return change
    return split(balanced, truncation)


def gate_tensor(
    holders: Holders, data: Array, tags: Sequence[str]
) -> tuple[Tensor, dict[str, str]]:
    """The gate as a tensor, and the new names that the k legs have under it."""
    inner = {name: rand_uuid() for name in holders.k}
    inputs = tuple(inner.values())
    return Tensor(data, (*holders.out, *inputs), tags, left_inds=inputs), inner


def _contracted(
    holders: Holders, U: Array, tags: Group, environment: Environment
) -> Change:
    """The product of the gate ``U[out, k]`` and the tensors that hold its legs."""
    gate, inner = gate_tensor(holders, U, tags)
    tensors = [t.reindex(inner) for t in environment.with_inner_bonds(holders.tensors)]
    tensors.append(gate)
    data = common_floats([t.data for t in tensors], "tn")
    log_norm = 0.0
    # The product of two arrays can overflow or underflow, though neither array does.
    if len(holders.tids) > 1 and not any(map(is_traced, data)):
        data, log_norm = normalized_sites(data)
    plain = [Tensor(x, t.inds, t.tags) for x, t in zip(data, tensors)]
    legs = holders.kept_legs()
    merged = tensor_contract(*plain, output_inds=legs, preserve_tensor=True)
    (scaled,), exponent, _ = with_norm([merged.data], 0, log_norm)
    merged.modify(data=scaled)
    gone = [name for t in holders.tensors for name in t.inds if name not in legs]
    return Change(holders.tids, [merged], gauges=dict.fromkeys(gone), exponent=exponent)


def _split(
    holders: Holders,
    U: Array,
    tags: Group,
    absorb: str,
    branches: Branches | None,
    environment: Environment,
    truncation: Truncation,
) -> Change:
    """The two tensors after the gate ``U[out, k]``, with their tags and leg order."""
    gate, inner = gate_tensor(holders, U, ())
    bonds = shared_legs(*holders.tensors)
    halves = []
    for tid, tensor in zip(holders.tids, environment.with_inner_bonds(holders.tensors)):
        own = tuple(name for name in holders.k if name in tensor.inds)
        inputs = tuple(inner[name] for name in own)
        others = tuple(name for name in tensor.inds if name not in own + bonds)
        weigh = None
        if branches is not None and branches.members:
            weigh = partial(branches.weigh, environment, others)
        elif environment.has_weights:
            weigh = partial(environment.weigh, holders.tids, others)
        factor = None
        if tid in environment.factors:
            R = environment.factors[tid]
            factor = fuse(R.data, R.inds, (R.inds[:1], own + bonds))
        outputs = _outputs(holders, own)
        renamed = tensor.reindex(inner)
        halves.append(Half(renamed, inputs, outputs, others, weigh, factor))
    keeps_gauge = isinstance(environment, SimpleUpdate)
    absorber = holders.absorber(absorb)
    result = resplit(halves, gate, bonds, truncation, keeps_gauge, absorber)

    tensors = []
    for old, half, data in zip(holders.tensors, halves, result.arrays):
        shape = [old.ind_size(name) for name in half.others]
        shape += [holders.out[name] for name in half.outputs]
        tensor = Tensor(old.data, old.inds, (*old.tags, *tags))
        inds = (*half.others, *half.outputs, bonds[0])
        overwrite(tensor, data.reshape(*shape, -1), inds)
        tensors.append(tensor)
    gauges = dict.fromkeys(bonds) | {bonds[0]: result.gauge}
    return Change(
        holders.tids,
        tensors,
        gauges=gauges,
        discarded=result.discarded,
        exponent=result.exponent,
    )


def _outputs(holders: Holders, own: Group) -> Group:
    """The gate's outputs that go to the tensor which held these k legs."""
    if list(holders.out.items()) == list(holders.k.items()):
        return own
    left, right = holders.out  # two new legs, one for each tensor
    return (left,) if next(iter(holders.k)) in own else (right,)


def write_changes(
    tn: Tensor | TensorNetwork,
    network: TensorNetwork,
    changes: list[Change],
    inplace: bool,
    info: Info | None,
    report: Info,
    gauges: Gauges | None,
) -> Tensor | TensorNetwork:
    """Make the changes in ``tn`` or its copy, and in ``info`` and ``gauges``.

    ``network`` is the result of `as_network` for ``tn``.
    """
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

    if isinstance(tn, Tensor) and inplace:  # the tensor itself, and not its copy
        network = TensorNetwork([tn], virtual=True)
    tids = [tid for change in changes for tid in change.tids]
    result = write_back(network, tids, write, inplace, info, report, gauges)
    return result.tensors[0] if stays_a_tensor else result


def _update_gauges(gauges: Gauges, new: Mapping[str, Array | None]) -> None:
    for name, vector in new.items():
        if vector is None:
            gauges.pop(name, None)
        else:
            gauges[name] = vector
