"""The tensors that hold a gate's legs, and what contracting the gate makes of them.

Outer legs have one such side. Bonds have two, which take the unitary and its adjoint.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from quimb.tensor import Tensor, TensorNetwork, rand_uuid, tensor_contract

from ..numerics.backend import Array, Dims, as_float, common_floats, resolved
from ..numerics.checks import check_dims, check_size
from ..numerics.scale import normalized_sites, with_norm
from ..numerics.split import Truncation
from ..numerics.tracing import is_traced
from .environment import Environment, Gauges, SimpleUpdate
from .inplace import replace_tensors
from .legs import Group, as_group, listed, overwrite, shared_legs
from .region import check_no_hyper_index
from .resplit import Half, resplit


class Change(NamedTuple):
    """What contracting a gate does. A gauge of None belongs to a bond that is gone."""

    tensors: list[Tensor]
    gauges: Mapping[str, Array | None] = {}
    discarded: Any = 0.0
    exponent: float = 0.0

    def update(self, gauges: Gauges) -> None:
        """Bring the caller's gauges up to date."""
        for name, vector in self.gauges.items():
            if vector is None:
                gauges.pop(name, None)
            else:
                gauges[name] = vector


class Side(NamedTuple):
    """Tensors that hold the k legs, which a gate turns into the ``out`` legs."""

    tn: TensorNetwork
    tids: Sequence[int]
    k_sizes: dict[str, int]
    out: dict[str, int]

    def kept_legs(self) -> list[str]:
        """The legs that contracting the tensors with the gate would leave."""
        ends = Counter(name for t in self.tensors for name in t.inds)
        # A hyper-index stays open while a tensor elsewhere holds it.
        legs = [n for n in ends if ends[n] == 1 or ends[n] < len(self.tn.ind_map[n])]
        legs = [n for n in legs if n in self.out or n not in self.k_sizes]
        return legs + [n for n in self.out if n not in legs]

    def check_contractible(self, split: bool, max_size: int) -> None:
        """Refuse a contraction whose result is too large, or cannot be split."""
        if split and len(self.tids) > 1:
            self._check_splittable(max_size)
        else:
            sizes = [self.out.get(n) or self.tn.ind_size(n) for n in self.kept_legs()]
            check_size(math.prod(sizes), max_size, "The contracted tensor")

    def absorb(
        self,
        U: Array,
        tags: Group,
        environment: Environment,
        truncation: Truncation | None,
    ) -> Change:
        """Contract the gate with the tensors. With a truncation, split them again."""
        if truncation is None or len(self.tids) == 1:
            return self._contracted(U, tags, environment)
        return self._split(U, tags, environment, truncation)

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors, in the order of ``tids``."""
        return [self.tn.tensor_map[tid] for tid in self.tids]

    def _check_splittable(self, max_size: int) -> None:
        """Refuse a split of anything but two neighbours."""
        if len(self.tids) > 2 or not shared_legs(*self.tensors):
            raise ValueError(
                'contract="split" needs k_inds on two tensors that share a bond, '
                f"which the {len(self.tids)} holders of {listed(self.k_sizes)} are "
                "not. Use contract=False, or add a bond of size 1 with qtn.new_bond."
            )
        check_no_hyper_index(self.tn, [name for t in self.tensors for name in t.inds])
        bond = self.tensors[0].inds_size(shared_legs(*self.tensors))
        k = math.prod(self.out.values())
        rests = [t.size // bond for t in self.tensors]
        check_size(
            max(rests) * min(*rests, k * bond), max_size, "A tensor after the split"
        )

    def _gate(self, U: Array, tags: Group) -> tuple[Tensor, dict[str, str]]:
        """The gate, and the new names that the k legs have under it."""
        inner = {name: rand_uuid() for name in self.k_sizes}
        shape = (*self.out.values(), *self.k_sizes.values())
        inputs = tuple(inner.values())
        return Tensor(
            resolved(U.reshape(shape)), (*self.out, *inputs), tags, inputs
        ), inner

    def add_lazily(
        self, target: TensorNetwork, U: Array, tags: Group, is_copy: bool
    ) -> None:
        """Put the gate as a tensor of its own into the network, or into its copy."""
        if hasattr(self.tn, "site_tag_id"):
            # quimb contracts a lattice site by site, and would miss a gate on none.
            sites = [self.tn.filter_valid_site_tags(t.tags) for t in self.tensors]
            tags = (*tags, *(tag for own in sites for tag in own))
        gate, inner = self._gate(U, tags)
        if is_copy:  # no other network shares its tensors
            for tid in self.tids:
                target.tensor_map[tid].reindex_(inner)
        else:
            replace_tensors(target, self.tids, [t.reindex(inner) for t in self.tensors])
        target.add_tensor(gate, virtual=True)

    def _contracted(self, U: Array, tags: Group, environment: Environment) -> Change:
        """The product of the gate and the tensors."""
        gate, inner = self._gate(U, tags)
        tensors = [
            *(t.reindex(inner) for t in environment.with_inner_bonds(self.tensors)),
            gate,
        ]
        data = common_floats([t.data for t in tensors], "tn")
        # The product of two arrays can leave the floats' range, though each is in it.
        rescale = len(self.tids) > 1 and not any(map(is_traced, data))
        data, log_norm = normalized_sites(data) if rescale else (data, 0.0)
        plain = [Tensor(x, t.inds, t.tags) for x, t in zip(data, tensors)]
        legs = self.kept_legs()
        gone = [name for t in self.tensors for name in t.inds if name not in legs]
        merged = tensor_contract(*plain, output_inds=legs, preserve_tensor=True)
        (product,), exponent, _ = with_norm([merged.data], 0, log_norm)
        merged.modify(data=product)
        return Change([merged], dict.fromkeys(gone), 0.0, exponent)

    def _split(
        self, U: Array, tags: Group, environment: Environment, truncation: Truncation
    ) -> Change:
        """The two tensors after the gate, with their own tags and order of legs."""
        gate, inner = self._gate(U, ())
        kept = list(self.k_sizes.items())
        bonds, halves = shared_legs(*self.tensors), []
        for tensor in environment.with_inner_bonds(self.tensors):
            own = tuple(name for name in self.k_sizes if name in tensor.inds)
            outputs = own
            if list(self.out.items()) != kept:  # two new legs, one for each tensor
                outputs = (
                    tuple(self.out)[:1] if kept[0][0] in own else tuple(self.out)[1:]
                )
            others = tuple(name for name in tensor.inds if name not in own + bonds)
            weights = environment.weights(self.tids, others)
            inputs = tuple(inner[name] for name in own)
            halves.append(Half(tensor.reindex(inner), inputs, outputs, others, weights))
        result = resplit(
            halves, gate, bonds, truncation, isinstance(environment, SimpleUpdate)
        )
        tensors = []
        for old, half, x in zip(self.tensors, halves, result.arrays):
            shape = [
                *map(old.ind_size, half.others),
                *(self.out[n] for n in half.outputs),
                -1,
            ]
            tensor = Tensor(old.data, old.inds, (*old.tags, *tags))
            overwrite(tensor, x.reshape(shape), (*half.others, *half.outputs, bonds[0]))
            tensors.append(tensor)
        return Change(
            tensors, dict.fromkeys(bonds) | {bonds[0]: result.gauge}, result.discarded
        )


def gate_sides(
    tn: TensorNetwork,
    region: list[int],
    k_groups: list[Group],
    dims: Dims | None,
    out_inds: Sequence[str] | None,
    max_size: int,
) -> tuple[list[Side], Dims]:
    """The sides of a gate on the legs ``k_groups``, and the sizes of its outputs."""
    sizes: dict[str, int] = {}
    for tid in region:
        tensor = tn.tensor_map[tid]
        if hasattr(tensor.data, "align_axes"):
            as_float(tensor.data, "tn")  # refuses a block-sparse array
        sizes.update(zip(tensor.inds, tensor.data.shape))
    out = k = {name: sizes[name] for group in k_groups for name in group}
    given = [math.prod([k[name] for name in group]) for group in k_groups]
    dims = check_dims(given if dims is None else dims, math.prod(given))
    check_size(math.prod(dims) ** 2, max_size, "The unitary")
    bonds = [name for name in k if len(tn.ind_map[name]) == 2]
    if 0 < len(bonds) < len(k):
        raise ValueError(
            f"k_inds mixes the bond {listed(bonds)} with the outer leg "
            f"{listed(n for n in k if n not in bonds)}. They must be all bonds, or "
            "all outer legs."
        )
    if out_inds is not None:
        names = as_group(out_inds, "out_inds")
        if len(names) != 2 or names[0] == names[1]:
            raise ValueError(f"out_inds must be two different names, not {names}.")
        if taken := [name for name in names if name in tn.ind_map and name not in k]:
            raise ValueError(f"out_inds has {listed(taken)}, which is already in use.")
        out = dict(zip(names, dims))
    elif bonds and list(dims) != given:
        out = {rand_uuid(): size for size in dims}
    holders = {tid for name in k for tid in tn.ind_map[name]}
    halves = [holders.intersection(region), holders.difference(region)]
    return [Side(tn, sorted(tids), k, out) for tids in halves if tids], dims
