"""`fast_disentangle` on symmray's arrays. Only the reduced region becomes dense."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

from quimb.tensor import Tensor, TensorNetwork, rand_uuid

from ..arrays.charges import ChargesLike, is_auto
from ..numerics.backend import Array, Dims
from ..numerics.scale import with_norm
from ..numerics.split import Truncation
from .environment import Environment, SimpleUpdate
from .insertion.branches import Branches
from .insertion.holders import Holders, check_legs_stay
from .insertion.insert import Change, checked_split, gate_tensor, lazy_gates
from .insertion.splitting import Splitting
from .legs import Group, Legs, shared_legs
from .reduce_block_sparse import Product, reduce_block_sparse
from .symmray_arrays import (
    check_block_sparse,
    contract,
    index_of,
    qr_split,
    truncate_bond,
    unit_tensor,
    widest_index,
    with_indices,
    with_one_dtype,
)
from .symmray_gates import (
    adjoint_gate,
    as_gate,
    gate_and_split,
    sectors_of_legs,
    with_values,
)


class BlockSparseRegion:
    """A region of symmray arrays, with the methods of `DenseRegion`."""

    def __init__(
        self,
        tn: TensorNetwork,
        region: list[int],
        legs: Legs,
        environment: Environment,
        max_size: int,
    ) -> None:
        self.tn = tn
        self.region = region
        self.environment = environment
        self.max_size = max_size
        tensors = [tn.tensor_map[tid] for tid in region]
        neighbours = [tn.tensor_map[tid] for name in legs.k for tid in tn.ind_map[name]]
        check_block_sparse(tensors + neighbours, "tn")
        self.like = tensors[0]
        self.pair: Product | None = None
        self.branches: Branches | None = None  # set it if they are to weigh a split
        holders = {name: tensor for tensor in tensors for name in tensor.inds}
        self.indices = {}
        for name in legs.k:
            ends = [tn.tensor_map[tid] for tid in tn.ind_map[name]]
            self.indices[name] = widest_index([holders[name], *ends], name)
        left, right = ([self.indices[n] for n in group] for group in legs.k_groups)
        self.sectors = sectors_of_legs(self.like, left, right)
        self.dims = len(self.sectors.left), len(self.sectors.right)

    def array(self, legs: Legs, keeps_factors: bool = False) -> Array:
        """The dense ``A[k, a, b]``, weighted by any gauges.

        With ``keeps_factors``, the product of two tensors also serves their split.
        """
        tensors, left, right = self.environment.weighted(self.tn, self.region, legs)
        found = None if self.branches is None else self.branches.found
        A, product = reduce_block_sparse(
            tensors, self.indices, left, right, self.max_size, found
        )
        if keeps_factors and not self.environment.has_weights:
            self.pair = product
        return A

    def gate(self, U: Array) -> Array:
        """``U[(i, j), k]`` as a symmray array, with its outputs first."""
        return as_gate(U, list(self.indices.values()), self.like)

    def changes(
        self,
        ends: list[Holders],
        U: Array,
        tags: Group,
        contract_gate: bool | str,
        splitting: Splitting | None,
    ) -> list[Change]:
        """The changes that put ``U[(i, j), k]`` on one end, and U† on any other."""
        indices = list(self.indices.values())
        gates = [self.gate(U)]
        if len(ends) == 2:
            gates.append(adjoint_gate(U, indices, self.like))
        if not contract_gate:
            return lazy_gates(ends, gates, tags)
        changes = []
        for holders, data in zip(ends, gates):
            gate, inner = gate_tensor(holders, data, tags)
            tensors = self.environment.with_inner_bonds(holders.tensors)
            *tensors, gate = with_one_dtype([*tensors, gate])
            tensors = [tensor.reindex(inner) for tensor in tensors]
            if splitting is None or len(tensors) == 1:
                change = self._contracted(holders, tensors, gate)
            else:
                truncation, absorb = splitting
                split = partial(self._split, holders, tensors, gate, absorb)
                change = checked_split(split, self.environment, truncation)
            # Every leg keeps its charges, so that a later gate can use them.
            full = {n: index_of(t, n) for t in holders.tensors for n in t.inds}
            full = {n: x for n, x in full.items() if n not in change.gauges}
            full |= {name: index_of(gate, name) for name in holders.out}
            change.tensors = [with_indices(tensor, full) for tensor in change.tensors]
            changes.append(change)
        return changes

    def _contracted(
        self, holders: Holders, tensors: list[Tensor], gate: Tensor
    ) -> Change:
        ends = Counter(name for tensor in tensors for name in tensor.inds)
        bonds = [name for name in ends if ends[name] == 2]
        log_norm = 0.0
        if len(tensors) > 1:  # a product of two tensors can overflow
            for n, tensor in enumerate(tensors):
                tensors[n], log = unit_tensor(tensor)
                log_norm += log
        merged = contract(*tensors, gate).transpose(*holders.kept_legs())
        (scaled,), exponent, _ = with_norm([merged.data], 0, log_norm)
        merged.modify(data=scaled)
        gone = dict.fromkeys(bonds)
        return Change(holders.tids, [merged], gauges=gone, exponent=exponent)

    def _weights(
        self, holders: Holders, environment: Environment
    ) -> Callable[[Group, Tensor], Tensor] | None:
        """A function that attaches the weights of some legs to a holder, if any."""
        branches = self.branches
        if branches is not None and branches.members and branches.holders is holders:
            return partial(branches.weigh, environment)
        if environment.has_weights:
            return lambda legs, tensor: environment.with_outer_bonds(tensor, legs)
        return None

    def _split(
        self,
        holders: Holders,
        tensors: list[Tensor],
        gate: Tensor,
        absorb: str,
        environment: Environment,
        truncation: Truncation,
    ) -> Change:
        """The two tensors after the gate, by the steps of `resplit`."""
        bonds = shared_legs(*tensors)
        bond = bonds[0]
        # The gate's outputs, under the names of their inputs.
        outputs = dict(zip(gate.inds[len(holders.out) :], holders.out))
        isometries: list[list[Tensor]] = [[], []]
        cores = list(tensors)
        if self.pair is not None and holders.tids == self.region:
            inputs = dict(zip(holders.k, outputs))
            pair_product = self.pair.tensor.reindex(inputs)
            log_norm = self.pair.log_norm
        else:
            log_norm = 0.0
            for n, tensor in enumerate(tensors):
                cores[n], log = unit_tensor(tensor)
                log_norm += log
                others = [x for x in tensor.inds if x not in outputs and x not in bonds]
                if tensor.inds_size(others) ** 2 > math.prod(tensor.shape):
                    Q, cores[n] = qr_split(cores[n], others, rand_uuid())
                    isometries[n].append(Q)
            pair_product = contract(*cores)
        rows = [outputs.get(name, name) for name in cores[0].inds if name not in bonds]

        def expanded(*halves: Tensor) -> list[Tensor]:
            return [contract(*Q, half) for Q, half in zip(isometries, halves)]

        absorber = holders.absorber(absorb)
        gauge = None
        weigh = self._weights(holders, environment)
        if weigh is None:
            halves, log, discarded = gate_and_split(
                pair_product, gate, rows, bond, truncation, absorber
            )
            pair = expanded(*halves)
        else:
            theta, log = unit_tensor(contract(pair_product, gate))
            pair = expanded(*qr_split(theta, rows, bond))
            outer = [name for t in tensors for name in t.inds if name not in bonds]
            weighted = [weigh(tuple(x for x in t.inds if x in outer), t) for t in pair]
            *pair, values, discarded = truncate_bond(pair, weighted, bond, truncation)
            norm = float(values.norm()) or 1.0
            log += math.log(norm)
            if isinstance(environment, SimpleUpdate):
                gauge = values / norm
            else:
                pair = with_values(pair, bond, values / norm, absorber)
            if absorber is not None:
                pair = _with_isometry(pair, bond, absorber)
        log_norm += log

        orders = [
            [outputs.get(n, n) for n in t.inds if n not in bonds[1:]] for t in tensors
        ]
        arrays = [new.transpose(*order).data for new, order in zip(pair, orders)]
        if absorber is None:
            arrays, exponent, _ = with_norm(arrays, None, log_norm)
        else:
            (arrays[absorber],), exponent, _ = with_norm(
                [arrays[absorber]], 0, log_norm
            )
        results = [
            Tensor(data, order, old.tags | gate.tags)
            for data, order, old in zip(arrays, orders, tensors)
        ]
        gauges = dict.fromkeys(bonds) | {bond: gauge}
        return Change(
            holders.tids, results, gauges=gauges, discarded=discarded, exponent=exponent
        )


def _with_isometry(pair: Sequence[Tensor], bond: str, absorber: int) -> list[Tensor]:
    """Two tensors, of which the absorber has taken the other tensor's R factor."""
    other = pair[1 - absorber]
    new = rand_uuid()
    Q, R = qr_split(other, [name for name in other.inds if name != bond], new)
    result = [Q]
    result.insert(absorber, contract(R, pair[absorber]))
    return [tensor.reindex({new: bond}) for tensor in result]


def check_block_sparse_options(
    legs: Legs, holders: Holders, dims: Dims, environment: bool, charges: ChargesLike
) -> None:
    """Refuse the arguments of `fast_disentangle` that are for dense arrays only."""
    check_no_charges(charges)
    check_legs_stay(legs, holders, dims)
    if list(holders.out) != list(holders.k) and any(len(g) != 1 for g in legs.k_groups):
        raise ValueError(
            "out_inds would fuse legs with charges. Leave it out, and they keep their "
            "names."
        )
    if environment:
        raise ValueError(
            "environment=True is for dense arrays. With symmray's, pass gauges from "
            "gauge_all_simple_. On a chain or a tree it is enough to name all outer "
            "legs in left_inds and right_inds."
        )


def check_no_charges(charges: ChargesLike) -> None:
    """Refuse the argument ``charges``, since symmray's arrays have their own."""
    if charges is not None and not is_auto(charges):
        raise ValueError(
            "symmray's arrays have charges already. Leave out charges and symmetry."
        )
