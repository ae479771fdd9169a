"""Putting a gate on labelled legs, lazily or contracted."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from quimb.tensor import Tensor, TensorNetwork, rand_uuid, tensor_contract

from ..numerics.backend import Array, common_floats, resolved
from ..numerics.checks import check_size
from .legs import Group


@dataclass(frozen=True)
class Side:
    """Tensors that hold the k legs, which a gate turns into the ``out`` legs."""

    tn: TensorNetwork
    tids: Sequence[int]
    k_inds: Group
    out: dict[str, int]

    def kept_legs(self) -> list[str]:
        """The legs that contracting the tensors with the gate would leave."""
        tensors = [self.tn.tensor_map[tid] for tid in self.tids]
        ends = Counter(name for t in tensors for name in t.inds)
        # A hyper-index stays open while a tensor elsewhere holds it.
        legs = [n for n in ends if ends[n] == 1 or ends[n] < len(self.tn.ind_map[n])]
        legs = [n for n in legs if n in self.out or n not in self.k_inds]
        return legs + [n for n in self.out if n not in legs]

    def check_contractible(self, max_size: int) -> None:
        """Refuse a contraction whose result is too large."""
        sizes = [self.out.get(n) or self.tn.ind_size(n) for n in self.kept_legs()]
        check_size(math.prod(sizes), max_size, "The contracted tensor")

    def gated(self, U: Array, tags: Group, contract: bool) -> list[Tensor]:
        """The tensors that take this side's place. The network stays as it is."""
        inner = {name: rand_uuid() for name in self.k_inds}
        tensors = [self.tn.tensor_map[tid].reindex(inner) for tid in self.tids]
        shape = (*self.out.values(), *map(self.tn.ind_size, self.k_inds))
        if hasattr(self.tn, "site_tag_id"):
            # quimb contracts a lattice site by site, and would miss a gate on none.
            sites = [self.tn.filter_valid_site_tags(t.tags) for t in tensors]
            tags = (*tags, *(tag for own in sites for tag in own))
        gate = Tensor(
            resolved(U.reshape(shape)),
            (*self.out, *inner.values()),
            tags,
            left_inds=tuple(inner.values()),
        )
        tensors.append(gate)
        if not contract:
            return tensors
        data = common_floats([t.data for t in tensors], "tn")
        plain = [Tensor(x, t.inds, t.tags) for x, t in zip(data, tensors)]
        legs = self.kept_legs()
        return [tensor_contract(*plain, output_inds=legs, preserve_tensor=True)]


def replace(tn: TensorNetwork, tids: Sequence[int], tensors: Sequence[Tensor]) -> None:
    """Swap tensors for new ones, in the same places.

    The old ones are not changed, since other networks may share them.
    """
    order = list(tn.tensor_map)
    for tid in tids:
        tn.pop_tensor(tid)
    for n, tensor in enumerate(tensors):
        tn.add_tensor(tensor, tid=tids[n] if n < len(tids) else None, virtual=True)
    current = tn.tensor_map
    tn.tensor_map = {tid: current[tid] for tid in order if tid in current} | current
