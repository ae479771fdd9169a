"""The working copy of an MPS or MPO of symmray arrays."""

import copy
import math
from collections.abc import Iterable

from numpy.random import Generator
from quimb.tensor import Tensor, TensorNetwork, rand_uuid

from ..arrays.methods import Method
from ..arrays.objectives import von_neumann
from ..arrays.problem import Problem
from ..network.inplace import write_back
from ..network.insertion.canonical import is_isometry_towards
from ..network.reduce_block_sparse import reduce_block_sparse
from ..network.symmray_arrays import (
    Index,
    as_gate,
    check_block_sparse,
    contract,
    index_of,
    qr_split,
    sectors_of_legs,
    svd_split,
    times_diagonals,
    to_dense,
    unit_tensor,
    with_indices,
    with_one_dtype,
)
from ..numerics.backend import Array, Info
from ..numerics.checks import check_size
from ..numerics.linalg import gram
from ..numerics.split import Truncation
from .base_chain import BaseChain, Gate, Gates
from .mps_chain import site_legs
from .window import Window, whole_chain


class BlockSparseChain(BaseChain):
    """Labelled block-sparse sites in canonical form.

    A pair of sites becomes dense only to find its gate. The sites stay symmray's.
    """

    def __init__(
        self,
        psi: TensorNetwork,
        center: int,
        truncation: Truncation,
        max_size: int,
        window: Window | None = None,
    ) -> None:
        self.window = window or whole_chain(psi)
        self.layout = [site_legs(psi, i) for i in self.window.sites]
        self.originals = [psi.tensor_map[site.tid] for site in self.layout]
        check_block_sparse(self.originals, "psi")
        if any(len(site.right) != 1 for site in self.layout[:-1]):
            raise ValueError(
                "With symmray's arrays, neighbours in psi must share exactly one bond. "
                "Join several with psi.fuse_multibonds_(), or use fast_disentangle."
            )
        center -= self.window.sites.start
        super().__init__(with_one_dtype(self.originals), center, truncation, max_size)
        self.gates = []
        for tensor in self.originals:
            check_size(math.prod(tensor.shape), max_size, "A tensor of psi")
        self._set_gauge()

    def _points_to(self, i: int, j: int) -> bool:
        return is_isometry_towards(self.sites[i], self.sites[j])

    def _normalized(self, site: Tensor) -> tuple[Tensor, float]:
        return unit_tensor(site)

    def _bond(self, i: int) -> str:
        return self.layout[i].right[0]

    def _acted(self, i: int) -> dict[str, Index]:
        """The full indices of the two legs that a gate on bond i acts on."""
        names = [self.layout[n].acted[0] for n in (i, i + 1)]
        return {x: index_of(self.originals[n], x) for n, x in enumerate(names, i)}

    def move_to(self, target: int, truncate: bool = False) -> None:
        """Carry the centre to a site, and truncate the bonds on the way if asked."""
        while self.center != target:
            i = self.center
            j = i + 1 if i < target else i - 1
            bond = self._bond(min(i, j))
            new = rand_uuid()
            site = self.sites[i]
            rows = [name for name in site.inds if name != bond]
            lost = 0.0
            if truncate:
                Q, R, s, lost = svd_split(site, rows, new, self.truncation)
                R = times_diagonals(R, {new: s})
            else:
                Q, R = qr_split(site, rows, new)
            ahead, log_norm = unit_tensor(contract(R, self.sites[j]))
            log_norm -= math.log1p(-lost) / 2  # a truncation keeps the norm
            sites = {i: Q.reindex({new: bond}), j: ahead.reindex({new: bond})}
            self._store(sites, j, log_norm, lost)

    def largest_bond(self) -> int:
        """The largest bond dimension."""
        bonds = range(len(self) - 1)
        return max((self.sites[i].ind_size(self._bond(i)) for i in bonds), default=1)

    def disentangle(
        self, i: int, rightward: bool, method: Method, rng: Generator, info: Info | None
    ) -> Gate:
        """Find and apply the gate on bond i, and leave the centre on one side."""
        self.move_into(i, i + 1)
        first, second = self.layout[i : i + 2]
        bond = self._bond(i)
        acted = self._acted(i)
        left = first.left + first.other
        right = second.other + second.right
        pair = self.sites[i : i + 2]
        A, product = reduce_block_sparse(pair, acted, left, right, self.max_size)
        left_index, right_index = acted.values()
        sectors = sectors_of_legs(self.sites[i], [left_index], [right_index])
        dims = len(sectors.left), len(sectors.right)
        gate = Gate(method.solve(Problem((A,), dims, sectors), rng, info), i)

        inner = {name: rand_uuid() for name in acted}
        labelled = Tensor(self._as_array(gate), (*acted, *inner.values()))
        theta = contract(*pair) if product is None else product.tensor
        log_norm = 0.0 if product is None else product.log_norm
        theta, log = unit_tensor(contract(theta.reindex(inner), labelled))
        log_norm += log
        U, V, s, lost = svd_split(theta, left + first.acted, bond, self.truncation)
        s = s * (1 - lost) ** -0.5  # a truncation keeps the norm
        center = i + 1 if rightward else i
        sites = {i: U, i + 1: V}
        sites[center] = times_diagonals(sites[center], {bond: s})
        self._store(sites, center, log_norm, lost, gate)
        return gate

    def _as_array(self, gate: Gate) -> Array:
        indices = list(self._acted(gate.site).values())
        return as_gate(gate.matrix, indices, self.sites[gate.site])

    def for_users(self, gates: Iterable[Gate]) -> Gates:
        """Gates on this chain, in the form that the public functions return."""
        return [(self._as_array(gate), (gate.site, gate.site + 1)) for gate in gates]

    def entropies(self) -> list[float]:
        """The von Neumann entropy of each bond."""
        chain = copy.copy(self)
        chain.sites = list(self.sites)
        entropies = []
        for i in range(len(self) - 1):
            chain.move_to(i)
            others = [name for name in chain.sites[i].inds if name != self._bond(i)]
            M = to_dense(chain.sites[i], ([self._bond(i)], others))
            entropies.append(float(von_neumann(gram(M))))
        return entropies

    def deliver(
        self, psi: TensorNetwork, inplace: bool, info: Info | None, report: Info
    ) -> TensorNetwork:
        """Write the sites into ``psi`` or its copy, and the report into ``info``."""
        # The legs keep their order. All legs but the new bonds also keep their charges.
        bonds = {self._bond(i) for i in range(len(self) - 1)}
        arrays = []
        for site, old in zip(self.sites, self.originals):
            full = {name: index_of(old, name) for name in old.inds if name not in bonds}
            arrays.append(with_indices(site.transpose(*old.inds), full).data)
        problem = arrays, self.center, self.log_norm
        arrays, exponent, center = self.window.with_norm(*problem)
        report = Info(report, **center)
        tids = [site.tid for site in self.layout]

        def write(target: TensorNetwork) -> None:
            for tid, data in zip(tids, arrays):
                target.tensor_map[tid].modify(data=data, left_inds=None)
            target.exponent += exponent

        return write_back(psi, tids, write, inplace, info, report)
