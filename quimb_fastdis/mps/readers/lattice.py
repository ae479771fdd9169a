"""A network on a lattice, read as one tensor on each site and the gates on top."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

from quimb.tensor import MERA, Tensor, TensorNetwork, rand_uuid, tensor_contract

from ...numerics.backend import common_floats
from ...numerics.matrices import identity
from ...numerics.scale import normalized, normalized_sites
from ..site_tensors import check_tensors


@dataclass
class Node:
    """A tensor, the numbers of the sites whose tags it has, and its part in the state.

    A *base* tensor is the earliest tensor on some site. Every other tensor is a lazy
    gate, or is treated as one, as a MERA's isometries are.
    """

    tensor: Tensor
    sites: list[int]
    is_base: bool
    was_split: bool = False


def read_lattice(
    tn: TensorNetwork,
    site_tags: Sequence[str],
    physical: Collection[str],
    max_size: int,
) -> tuple[list[Node], float]:
    """The tensors in the order in which they were added, and the log of their factor.

    The tensors are copies of norm 1 in one dtype. Gauges and one-site gates are
    multiplied into a neighbour, split gates are joined, and no hyper-index is left.
    """
    check_tensors(tn, max_size, "The network", "The conversion of a network")
    arrays = common_floats([t.data for t in tn], "The network")
    arrays, log_norm = normalized_sites(arrays)
    numbers = {tag: n for n, tag in enumerate(site_tags)}
    # quimb reuses the ids of tensors, so only their order tells which came first.
    order = {tid: n for n, tid in enumerate(tn.tensor_map)}
    earliest = {min(order[tid] for tid in tn.tag_map[tag]) for tag in site_tags}
    nodes = {}
    for n, (tensor, data) in enumerate(zip(tn, arrays)):
        sites = sorted(numbers[tag] for tag in tensor.tags if tag in numbers)
        nodes[n] = Node(Tensor(data, tensor.inds), sites, is_base=n in earliest)
    holders = {name: {order[t] for t in tids} for name, tids in tn.ind_map.items()}

    def merge(small: int, into: int) -> float:
        """Contract two tensors. The new legs take the place of the contracted leg."""
        extra = nodes.pop(small).tensor
        host = nodes[into].tensor
        for name in extra.inds:
            holders[name] = holders[name] - {small} | {into}
        legs = list(host.inds)
        position = next(n for n, name in enumerate(legs) if name in extra.inds)
        legs[position:position] = [name for name in extra.inds if name not in legs]
        for name in [n for n in legs if len(holders[n]) == 1 and n not in physical]:
            legs.remove(name)
            del holders[name]
        merged = tensor_contract(host, extra, output_inds=legs, preserve_tensor=True)
        data, log_factor = normalized(merged.data)
        nodes[into].tensor = Tensor(data, legs)
        return log_factor

    def neighbours(tid: int) -> list[int]:
        legs = nodes[tid].tensor.inds
        return sorted({other for name in legs for other in holders[name]} - {tid})

    def is_half(tid: int) -> bool:
        """Whether a tensor looks like half of a split gate."""
        return tid in nodes and not nodes[tid].is_base and nodes[tid].tensor.ndim == 3

    for tid, node in list(nodes.items()):
        if not node.is_base and node.tensor.ndim <= 2 and neighbours(tid):
            log_norm += merge(tid, neighbours(tid)[0])
    if not isinstance(tn, MERA):
        for first, second in pairwise(list(nodes)):
            if is_half(first) and is_half(second) and second in neighbours(first):
                log_norm += merge(second, first)
                nodes[first].was_split = True
    for name, tids in holders.items():
        _resolve_hyper_index(name, [nodes[t] for t in sorted(tids)], name in physical)
    return list(nodes.values()), log_norm


def _resolve_hyper_index(name: str, holders: list[Node], is_open: bool) -> None:
    """Pass an index from each of its holders to the next one, as a diagonal gate."""
    if len(holders) + is_open <= 2:
        return
    wires = [*(rand_uuid() for _ in holders[:-1]), name]
    holders[0].tensor = holders[0].tensor.reindex({name: wires[0]})
    for node, (before, after) in zip(holders[1:], pairwise(wires)):
        tensor = node.tensor.reindex({name: before})
        if is_open or after != name:
            eye = identity(tensor.ind_size(before), tensor.data)
            tensor = tensor_contract(
                tensor,
                Tensor(eye, (before, after)),
                output_inds=(*tensor.inds, after),
                preserve_tensor=True,
            )
        node.tensor = tensor
