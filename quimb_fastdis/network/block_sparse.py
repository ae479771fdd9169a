"""`fast_disentangle` on symmray's arrays. Only the reduced region becomes dense."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial

from quimb.tensor import Tensor, TensorNetwork, rand_uuid

from ..arrays.charges import ChargesLike, is_auto
from ..numerics.backend import Array, Dims
from ..numerics.checks import check_size
from ..numerics.scale import with_norm
from ..numerics.split import Truncation
from .environment import Environment, SimpleUpdate
from .insert import Change, checked_split, gate_tensor, lazy_gates
from .legs import Group, Legs, shared_legs
from .reduce import merge_order
from .sides import Side, check_legs_stay
from .symmray_arrays import (
    Index,
    adjoint_gate,
    as_gate,
    check_block_sparse,
    contract,
    index_of,
    qr_split,
    sectors_of_legs,
    svd_split,
    times_diagonal,
    to_dense,
    truncate_bond,
    unit_tensor,
    widest_index,
    with_indices,
)


def reduce_block_sparse(
    tensors: Sequence[Tensor],
    k: Mapping[str, Index],
    left: Group,
    right: Group,
    max_size: int,
) -> Array:
    """As `reduce_region`. ``k`` holds the full index of each of the gate's legs."""
    for tensor in tensors:
        check_size(math.prod(tensor.shape), max_size, "The region")
    on_left = set(left)
    on_right = set(right)
    pieces = {n: unit_tensor(tensor)[0] for n, tensor in enumerate(tensors)}
    merges = merge_order(tensors, tuple(k), left, right, max_size)
    for new, (m, n) in enumerate(merges, len(tensors)):
        merged, _ = unit_tensor(contract(pieces.pop(m), pieces.pop(n)))
        for side in on_left, on_right:
            legs = [name for name in merged.inds if name in side]
            is_wide = merged.inds_size(legs) ** 2 > math.prod(merged.shape)
            if is_wide and len(legs) < merged.ndim:
                bond = rand_uuid()
                _, merged = qr_split(merged, legs, bond)
                side.add(bond)
        pieces[new] = merged
    (region,) = pieces.values()
    region = with_indices(region, k)
    check_size(math.prod(region.shape), max_size, "The region")
    a = [name for name in region.inds if name in on_left]
    b = [name for name in region.inds if name in on_right]
    return to_dense(region, (a, list(k), b)).swapaxes(0, 1)


class BlockSparseRegion:
    """A region of symmray arrays: its dense ``array``, and how its gate goes in."""

    def __init__(
        self,
        tn: TensorNetwork,
        region: list[int],
        legs: Legs,
        environment: Environment,
        max_size: int,
    ) -> None:
        self.environment = environment
        tensors = [tn.tensor_map[tid] for tid in region]
        neighbours = [tn.tensor_map[tid] for name in legs.k for tid in tn.ind_map[name]]
        check_block_sparse(tensors + neighbours, "tn")
        self.like = tensors[0]
        holders = {name: tensor for tensor in tensors for name in tensor.inds}
        self.indices = {name: widest_index(tn, holders[name], name) for name in legs.k}
        left, right = ([self.indices[n] for n in group] for group in legs.k_groups)
        self.sectors = sectors_of_legs(self.like, left, right)
        self.dims = len(self.sectors.left), len(self.sectors.right)
        outer = {*legs.left, *legs.right}
        tensors = environment.with_inner_bonds(tensors)
        weighted = [environment.with_outer_bonds(tensor, outer) for tensor in tensors]
        sides = legs.left, legs.right
        self.array = reduce_block_sparse(weighted, self.indices, *sides, max_size)

    def gate(self, U: Array) -> Array:
        """U as a symmray array, with its outputs first."""
        return as_gate(U, list(self.indices.values()), self.like)

    def changes(
        self,
        sides: list[Side],
        U: Array,
        tags: Group,
        contract_gate: bool | str,
        truncation: Truncation | None,
    ) -> list[Change]:
        """The changes that put U on the first side, and its inverse on any second."""
        indices = list(self.indices.values())
        gates = [self.gate(U)]
        if len(sides) == 2:
            gates.append(adjoint_gate(U, indices, self.like))
        if not contract_gate:
            return lazy_gates(sides, gates, tags)
        changes = []
        for side, data in zip(sides, gates):
            gate, inner = gate_tensor(side, data, tags)
            tensors = self.environment.with_inner_bonds(side.tensors)
            tensors = [tensor.reindex(inner) for tensor in tensors]
            if truncation is None or len(tensors) == 1:
                change = self._contracted(side, tensors, gate)
            else:
                split = partial(self._split, side, tensors, gate)
                change = checked_split(split, side, self.environment, truncation)
            # Every leg keeps its charges, so that a later gate can use them.
            full = {n: index_of(t, n) for t in side.tensors for n in t.inds}
            full = {n: x for n, x in full.items() if n not in change.gauges}
            full |= {name: index_of(gate, name) for name in side.out}
            change.tensors = [with_indices(tensor, full) for tensor in change.tensors]
            changes.append(change)
        return changes

    def _contracted(self, side: Side, tensors: list[Tensor], gate: Tensor) -> Change:
        ends = Counter(name for tensor in tensors for name in tensor.inds)
        bonds = [name for name in ends if ends[name] == 2]
        log_norm = 0.0
        if len(tensors) > 1:  # their product can leave the floats' range
            for n, tensor in enumerate(tensors):
                tensors[n], log = unit_tensor(tensor)
                log_norm += log
        merged = contract(*tensors, gate).transpose(*side.kept_legs())
        (scaled,), exponent, _ = with_norm([merged.data], 0, log_norm)
        merged.modify(data=scaled)
        gone = dict.fromkeys(bonds)
        return Change(side.tids, [merged], gauges=gone, exponent=exponent)

    def _split(
        self,
        side: Side,
        tensors: list[Tensor],
        gate: Tensor,
        environment: Environment,
        truncation: Truncation,
    ) -> Change:
        """The two tensors after the gate, by the steps of `resplit`."""
        bonds = shared_legs(*tensors)
        bond = bonds[0]
        outputs = dict(zip(gate.inds[len(side.out) :], side.out))  # by their inputs
        isometries: list[list[Tensor]] = []
        cores = []
        log_norm = 0.0
        for tensor in tensors:
            core, log = unit_tensor(tensor)
            log_norm += log
            others = [n for n in core.inds if n not in outputs and n not in bonds]
            isometries.append([])
            if others:
                Q, core = qr_split(core, others, rand_uuid())
                isometries[-1].append(Q)
            cores.append(core)
        theta, log = unit_tensor(contract(*cores, gate))
        rows = [outputs.get(name, name) for name in cores[0].inds if name not in bonds]

        def expanded(*halves: Tensor) -> list[Tensor]:
            return [contract(*Q, half) for Q, half in zip(isometries, halves)]

        # The two tensors share equally all that does not go to the gauge.
        share = math.exp((log_norm + log) / 2)
        gauge = None
        if isinstance(environment, SimpleUpdate):
            pair = expanded(*qr_split(theta, rows, bond))
            outer = {name for t in tensors for name in t.inds}.difference(bonds)
            weighted = [environment.with_outer_bonds(t, outer) for t in pair]
            *pair, gauge, discarded = truncate_bond(pair, weighted, bond, truncation)
            norm = float(gauge.norm()) or 1.0
            gauge = gauge / norm
            share *= norm**0.5
        else:
            left, right, values, discarded = svd_split(theta, rows, bond, truncation)
            root = values**0.5
            pair = expanded(*(times_diagonal(t, bond, root) for t in (left, right)))
        results = []
        for old, new in zip(tensors, pair):
            order = [outputs.get(n, n) for n in old.inds if n not in bonds[1:]]
            data = new.transpose(*order).data * share
            results.append(Tensor(data, order, old.tags | gate.tags))
        gauges = dict.fromkeys(bonds) | {bond: gauge}
        return Change(side.tids, results, gauges=gauges, discarded=discarded)


def check_block_sparse_options(
    legs: Legs, side: Side, dims: Dims, environment: bool, charges: ChargesLike
) -> None:
    """Refuse the arguments of `fast_disentangle` that are for dense arrays only."""
    check_no_charges(charges)
    check_legs_stay(legs, side, dims)
    if list(side.out) != list(side.k) and any(len(g) != 1 for g in legs.k_groups):
        raise ValueError(
            "out_inds would fuse legs with charges. Leave it out, and they keep their "
            "names."
        )
    if environment:
        raise ValueError(
            "environment=True is for dense arrays. With symmray's, pass gauges from "
            "gauge_all_simple_, or name all outer legs in left_inds and right_inds."
        )


def check_no_charges(charges: ChargesLike) -> None:
    """Refuse charges beside those that the arrays have."""
    if charges is not None and not is_auto(charges):
        raise ValueError(
            "symmray's arrays have charges already. Leave out charges and symmetry."
        )
