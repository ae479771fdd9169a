"""The working copy of an MPS or MPO of symmray arrays."""

import math
from collections.abc import Callable, Iterable
from typing import Self

from numpy.random import Generator
from quimb.tensor import Tensor, TensorNetwork, rand_uuid

from ..arrays.methods import Method
from ..arrays.problem import Problem
from ..network.inplace import write_back
from ..network.isometries import is_one, squared_factors
from ..network.legs import shared_legs
from ..network.reduce import reduce_region
from ..network.symmray_arrays import (
    check_block_sparse,
    contract,
    index_of,
    qr_split,
    svd_split,
    times_diagonals,
    unit_tensor,
    with_indices,
    with_one_dtype,
)
from ..network.symmray_gates import as_gate, sectors_of_legs
from ..network.tensors import any_array
from ..numerics.backend import Array, Info, as_complex, is_complex
from ..numerics.checks import check_size
from ..numerics.split import Truncation
from .base_chain import BaseChain, Gate, Gates
from .gate_list import Entry, block_sparse_gates, converted_gates
from .mps_chain import site_legs
from .symmray_chain_parts import (
    block_sparse_swap,
    bond_weights,
    stored_numbers,
    with_blocks,
)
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
        convert: Callable[[Array], Array] | None = None,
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
        # The full index of each leg that gates act on. symmray drops unused charges.
        pairs = zip(self.originals, self.layout)
        self.indices = [index_of(tensor, site.acted[0]) for tensor, site in pairs]
        for tensor in self.originals:
            check_size(math.prod(tensor.shape), max_size, "A tensor of psi")
        self.like = self.any_array()  # shows the backend and dtype of psi
        if convert is not None:
            self.convert(convert)
        self._set_gauge()

    def _points_to(self, i: int, j: int) -> bool:
        pair = self.sites[i], self.sites[j]
        (factor,) = squared_factors(TensorNetwork(pair), [(0, shared_legs(*pair))])
        return is_one(factor, pair[0])

    def _normalized(self, site: Tensor) -> tuple[Tensor, float]:
        return unit_tensor(site)

    def _bond(self, i: int) -> str:
        return self.layout[i].right[0]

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

    def copy(self) -> Self:
        chain = super().copy()
        chain.indices = list(self.indices)
        return chain

    def bond_dimension(self, i: int) -> int:
        return self.sites[i].ind_size(self._bond(i))

    def size(self) -> int:
        return sum(map(stored_numbers, self.sites))

    def any_array(self) -> Array:
        return any_array(self.sites[0])

    def convert(self, function: Callable[[Array], Array]) -> None:
        self.sites = [Tensor(with_blocks(t.data, function), t.inds) for t in self.sites]

    def disentangle(
        self, i: int, rightward: bool, method: Method, rng: Generator, info: Info | None
    ) -> Gate:
        """Find and apply the gate on bond i, and leave the centre on one side."""
        self.move_into(i, i + 1)
        first, second = self.layout[i : i + 2]
        indices = self.indices[i : i + 2]
        acted = dict(zip(first.acted + second.acted, indices))
        left = first.left + first.other
        right = second.other + second.right
        pair = self._pair(i)
        A = reduce_region([pair], acted, left, right, self.max_size)
        sectors = sectors_of_legs(self.sites[i], indices[:1], indices[1:])
        dims = len(sectors.left), len(sectors.right)
        problem = Problem((A,), dims, sectors)
        U = method.solve_for_split(problem, self.truncation, rng, info)
        gate = Gate(as_gate(U, indices, self.sites[i]), i)
        self.apply(gate, rightward, pair)
        return gate

    def _pair(self, i: int) -> Tensor:
        """The product of the sites i and i + 1."""
        size = math.prod(self.sites[i].shape + self.sites[i + 1].shape)
        size //= self.sites[i].ind_size(self._bond(i)) ** 2
        check_size(size, self.max_size, "A pair of sites")
        return contract(*self.sites[i : i + 2])

    def apply(self, gate: Gate, rightward: bool, pair: Tensor | None = None) -> None:
        """Apply a gate, and leave the centre on its right or left site.

        ``pair`` is the product of its two sites, if the caller has it.
        """
        array, i = gate
        self.move_into(i, i + 1)
        first, second = self.layout[i : i + 2]
        bond = self._bond(i)
        theta = self._pair(i) if pair is None else pair
        inner = {name: rand_uuid() for name in first.acted + second.acted}
        labelled = Tensor(array, (*inner, *inner.values()))
        rows = first.left + first.other + first.acted
        absorber = 1 if rightward else 0
        theta, log_norm = unit_tensor(contract(theta.reindex(inner), labelled))
        *sites, values, lost = svd_split(theta, rows, bond, self.truncation)
        sites[absorber] = times_diagonals(sites[absorber], {bond: values})
        if lost:  # a truncation keeps the norm
            sites[absorber] = sites[absorber] * (1 - lost) ** -0.5
        self._store(dict(enumerate(sites, i)), i + absorber, log_norm, lost, gate)
        self.indices[i : i + 2] = [index_of(labelled, name) for name in inner]

    def sizes(self) -> dict[int, int]:
        return {i: index.size_total for i, index in enumerate(self.indices)}

    def read_gates(self, entries: list[Entry], inverse: bool) -> list[Gate]:
        """A user's gates in the chain's dtype, which any complex gate makes complex."""
        gates = block_sparse_gates(entries, self.indices, self.sites[0], inverse)
        if any(is_complex(G.get_any_array()) for G, _ in gates):
            self.convert(as_complex)
        return converted_gates(gates, self.any_array())

    def swap_gate(self, i: int) -> Gate:
        """The gate that exchanges the sites i and i + 1."""
        first, second = self.indices[i : i + 2]
        return Gate(block_sparse_swap(first, second, self.sites[i]), i)

    def for_users(self, gates: Iterable[Gate]) -> Gates:
        """Gates on this chain, in the form that the public functions return."""
        return [(array, (i, i + 1)) for array, i in gates]

    def weights(self, i: int) -> Array:
        """The weights of bond i, which must touch the centre."""
        return bond_weights(self.sites[self.center], self._bond(i))

    def spectra(self) -> list[Array]:
        chain = self.fresh_copy()
        spectra = []
        for i in range(len(self) - 1):
            chain.move_to(i)
            spectra.append(chain.weights(i))
        return spectra

    def deliver(
        self, psi: TensorNetwork, inplace: bool, info: Info | None, report: Info
    ) -> TensorNetwork:
        """Write the sites into ``psi`` or its copy, and the report into ``info``."""
        # The legs keep their order. All legs but the new bonds also keep their charges.
        bonds = {self._bond(i) for i in range(len(self) - 1)}
        full = {x: index_of(t, x) for t in self.originals for x in t.inds}
        full = {name: index for name, index in full.items() if name not in bonds}
        full |= {site.acted[0]: x for site, x in zip(self.layout, self.indices)}
        arrays = []
        for site, old in zip(self.sites, self.originals):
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
