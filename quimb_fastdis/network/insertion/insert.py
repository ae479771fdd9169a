"""Insertion of a unitary into a network: lazily, contracted, or split again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from autoray import get_namespace
from quimb.tensor import IsoTensor, Tensor, TensorNetwork, rand_uuid, tensor_contract

from ...numerics.backend import Array, Info, common_floats, resolved
from ...numerics.multiplets import local_ties
from ..algebra import product, scaled, with_factor
from ..environment import Environment
from ..gauges import Gauges
from ..inplace import rename_legs, replace_tensors, write_back
from ..isometries import is_isometry_from
from ..legs import Group, shared_legs
from ..symmray_arrays import index_of, with_indices
from ..tensors import is_block_sparse
from .holders import Holders
from .resplit import Splitter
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


def lazy_gates(ends: list[Holders], gates: list[Array], tags: Group) -> list[Change]:
    """The changes that add the gates as tensors of their own."""
    changes = []
    for holders, data, name in zip(ends, gates, _GATE_TAGS):
        tensors = holders.tensors
        its_tags = [name, *tags]
        if hasattr(holders.tn, "site_tag_id"):
            # quimb contracts a lattice site by site, and would miss a gate without a
            # site tag.
            for tensor in tensors:
                its_tags += holders.tn.filter_valid_site_tags(tensor.tags)
        inner = {name: rand_uuid() for name in holders.k}
        inputs = tuple(inner.values())
        # The gate points the same way as its holders, as in a MERA.
        is_below = {x for t in tensors for x in t.left_inds or ()}.issuperset(holders.k)
        left_inds = tuple(holders.out) if is_below else inputs
        gate = _class_of(tensors)(data, (*holders.out, *inputs), its_tags, left_inds)
        changes.append(Change(holders.tids, gate=gate, renamed=inner))
    return changes


def _class_of(tensors: Sequence[Tensor]) -> type[Tensor]:
    return IsoTensor if any(isinstance(t, IsoTensor) for t in tensors) else Tensor


def absorbed_gates(
    ends: list[Holders],
    gates: list[Array],
    tags: Group,
    environment: Environment,
    splitting: Splitting | None,
) -> list[Change]:
    """The changes that contract the gates in. With ``splitting``, they split again."""
    changes = []
    for holders, data in zip(ends, gates):
        # Until the end, the outputs have names that no input has.
        final = {rand_uuid(): name for name in holders.out}
        gate = Tensor(data, (*final, *holders.k), tags)
        if splitting is not None and holders.sides:
            changes.append(_split(holders, gate, final, environment, splitting))
        else:
            changes.append(_contracted(holders, gate, final, environment))
    return changes


def _contracted(
    holders: Holders, gate: Tensor, final: dict[str, str], environment: Environment
) -> Change:
    """The product of the gate and the tensors that hold its legs."""
    old = holders.tensors
    tensors: Sequence[Tensor] = environment.gauges.on_inner_bonds(old)
    log_norm = 0.0
    if len(tensors) > 1:  # a product can overflow or underflow, though no factor does
        tensors, logs = zip(*map(scaled, tensors))
        log_norm = sum(logs)
    legs = holders.kept_legs()
    if is_block_sparse(gate):
        merged = product(*tensors, gate)
    else:  # the holders of an adjoint may have hyper-indices
        arrays = common_floats([t.data for t in (*tensors, gate)], "tn")
        plain = map(Tensor, arrays, [t.inds for t in (*tensors, gate)])
        current = {name: temporary for temporary, name in final.items()}
        outer = [current.get(name, name) for name in legs]
        merged = tensor_contract(*plain, output_inds=outer, preserve_tensor=True)
    exponent = 0.0
    if len(tensors) > 1:
        (merged,), exponent = with_factor([merged], 0, log_norm)
    tags = [tag for tensor in (*old, gate) for tag in tensor.tags]
    new = _successor(merged, final, legs, holders, gate, tags)
    new.left_inds = _inherited_left_inds(new, holders)
    gone = [name for t in old for name in t.inds if name not in legs]
    return Change(holders.tids, [new], gauges=dict.fromkeys(gone), exponent=exponent)


def _inherited_left_inds(new: Tensor, holders: Holders) -> Group | None:
    """The holders' ``left_inds`` for their product with a gate, if still true."""
    old = holders.tensors
    if any(tensor.left_inds is None for tensor in old):
        return None
    flagged = {name for tensor in old for name in tensor.left_inds}
    if flagged.issuperset(holders.k):
        flagged.update(holders.out)
    elif not flagged.isdisjoint(holders.k):
        return None
    left_inds = tuple(name for name in new.inds if name in flagged)
    # An IsoTensor keeps its flag even if its array is yet to become an isometry.
    is_kept = isinstance(new, IsoTensor) or is_isometry_from(new, left_inds)
    return left_inds if is_kept else None


def _split(
    holders: Holders,
    gate: Tensor,
    final: dict[str, str],
    environment: Environment,
    splitting: Splitting,
) -> Change:
    """The two tensors after the gate, with their tags and the order of their legs."""
    old = holders.tensors
    bonds = shared_legs(*old) if len(old) == 2 else ()
    bond = rand_uuid()
    name = bonds[0] if bonds and splitting.keeps_bond_name else bond
    outputs = [[x for x in final if final[x] in own] for own in holders.outputs]
    absorber = holders.absorber(splitting.absorb)
    ties = local_ties(*map(gate.inds_size, outputs)) if splitting.has_charges else None
    splitter = Splitter(holders, gate, outputs, bond, absorber, environment, ties)
    result = splitter.split(splitting.truncation)

    tensors = []
    for n, (half, before) in enumerate(zip(result.tensors, old * 2)):
        order = [name if x in bonds[:1] else x for x in before.inds]
        tags = [*holders.tags_of_half(n), *gate.tags]
        new = _successor(half, final | {bond: name}, order, holders, gate, tags, before)
        if absorber == 1 - n:
            new.left_inds = [x for x in new.inds if x != name]
        tensors.append(new)
    gauges = dict.fromkeys(bonds) | {name: result.gauge}
    return Change(
        holders.tids,
        tensors,
        gauges=gauges,
        discarded=result.discarded,
        exponent=result.exponent,
    )


def _successor(
    tensor: Tensor,
    final: dict[str, str],
    order: Sequence[str],
    holders: Holders,
    gate: Tensor,
    tags: Sequence[str],
    old: Tensor | None = None,
) -> Tensor:
    """A new tensor with its ``final`` names, and those in ``order`` first."""
    if is_block_sparse(tensor):  # every leg keeps its charges, for a later gate
        full = {x: index_of(t, x) for t in (*holders.tensors, gate) for x in t.inds}
        tensor = with_indices(tensor, full)
    current = {final.get(name, name): name for name in tensor.inds}
    inds = list(dict.fromkeys([*(x for x in order if x in current), *current]))
    axes = tuple(tensor.inds.index(current[name]) for name in inds)
    data = resolved(get_namespace(tensor.data).transpose(tensor.data, axes))
    return _class_of(holders.tensors if old is None else [old])(data, inds, tags)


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
    stays_a_tensor = isinstance(tn, Tensor) and len(changes[0].tensors) == 1

    def write(target: TensorNetwork) -> None:
        for change in changes:
            if change.gate is not None:
                rename_legs(target, change.tids, change.renamed)
                target.add_tensor(change.gate, virtual=True)
            elif stays_a_tensor and inplace:  # also in any network that holds it
                (new,) = change.tensors
                flag = new.left_inds
                tn.modify(data=new.data, inds=new.inds, tags=new.tags, left_inds=flag)
            else:
                replace_tensors(target, change.tids, change.tensors)
            target.exponent += change.exponent
            if gauges is None:
                continue
            for name, vector in change.gauges.items():
                if vector is not None:
                    gauges[name] = vector
                elif inplace:  # the input of a copying call still has this bond
                    gauges.pop(name, None)

    if isinstance(tn, Tensor) and inplace:  # the tensor itself, and not its copy
        network = TensorNetwork([tn], virtual=True)
    tids = [tid for change in changes for tid in change.tids]
    result = write_back(network, tids, write, inplace, info, report, gauges)
    return result.tensors[0] if stays_a_tensor else result
