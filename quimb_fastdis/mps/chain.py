"""An open chain of arrays in canonical form, which is the working copy of an MPS."""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from ..arrays.charges import Sectors
from ..arrays.methods import Method
from ..arrays.objectives import von_neumann
from ..arrays.problem import Problem
from ..numerics.backend import Array, Info, resolved
from ..numerics.checks import check_size
from ..numerics.entry import MAX_SIZE
from ..numerics.linalg import gram, is_isometry
from ..numerics.matrices import dagger, identity, is_identity
from ..numerics.scale import normalized
from ..numerics.split import (
    EXACT,
    Truncation,
    is_flat,
    split,
    split_exactly,
    split_with_values,
    tail_weight,
)
from ..numerics.tracing import requires_grad, stop_gradient
from .base_chain import BaseChain, Gate, Gates
from .sites import (
    carried_density,
    gated_matrix,
    has_wide_sides,
    joined,
    mirrored,
    shifted,
    site_matrix,
    with_sides,
    without_sides,
)

# If a gate is the identity, one site is split in place of the pair. From this bond
# dimension on, the test for the identity pays: a layer of Clifford gates is 1.25 times
# as fast.
_LARGE_BOND = 32


def inverted(gates: Sequence[Gate]) -> list[Gate]:
    """The gates that undo these unitary gates: their adjoints, in reverse order."""
    return [Gate(dagger(matrix), site) for matrix, site in reversed(gates)]


def sites_of(gates: Iterable[Gate]) -> list[int]:
    """The left site of each gate, which is also the number of its bond."""
    return [gate.site for gate in gates]


def directions(bonds: Sequence[int]) -> list[bool]:
    """For each gate, whether the orthogonality centre should leave it to the right."""
    if len(bonds) < 2:
        return [True] * len(bonds)
    towards_next = [later > earlier for earlier, later in pairwise(bonds)]
    return [*towards_next, towards_next[-1]]


class Chain(BaseChain):
    """Sites ``(l, q, p, r)`` that are isometries towards a centre of norm 1.

    ::

              q     q     q
              |     |     |
        l ---->-----O-----<---- r      gates act on q
              |     |     |
              p     p     p            p is any other leg, of size 1 in an MPS

    A truncation does not lower the norm. Arrays are replaced, and never written to.
    """

    def __init__(
        self,
        sites: Iterable[Array],
        center: int = 0,
        truncation: Truncation = EXACT,
        max_size: int = MAX_SIZE,
    ) -> None:
        super().__init__(sites, center, truncation, max_size)
        # The charge sectors of each bond's gate, if the gates conserve charges.
        self.sectors: dict[int, Sectors] = {}
        self._was_flat = False  # the last spectrum predicts the next one
        # A small change of an isometry is no isometry, so a gradient needs every QR.
        self._set_gauge(trusts_isometries=not any(map(requires_grad, self.sites)))

    def _points_to(self, i: int, j: int) -> bool:
        return is_isometry(site_matrix(self.sites[i], i < j))

    def _normalized(self, site: Array) -> tuple[Array, float]:
        return normalized(site, "The network")

    def copy(self, truncation: Truncation | None = None) -> "Chain":
        """An independent chain, which records no gates and has discarded nothing."""
        chain = copy.copy(self)
        chain.sites = list(self.sites)
        chain.truncation = truncation or self.truncation
        chain.discarded = 0.0
        chain.gates = None
        return chain

    def largest_bond(self) -> int:
        """The largest bond dimension."""
        return max(len(site) for site in self.sites)

    def is_zero(self) -> bool:
        """Whether the state vanishes."""
        return not stop_gradient(self.sites[self.center]).any()

    def move_to(self, target: int, truncate: bool = False) -> None:
        """Carry the centre to a site, and truncate the bonds on the way if asked."""
        while self.center != target:
            i = self.center
            rightward = i < target
            j = i + 1 if rightward else i - 1
            M = site_matrix(self.sites[i], rightward)
            if truncate:
                Q, R, lost = split(M, self.truncation)
            else:
                Q, R = split_exactly(M, self.truncation)
                lost = 0.0
            site, ahead = shifted(self.sites[i], self.sites[j], Q, R, rightward)
            ahead, log_norm = normalized(ahead)
            log_norm -= math.log1p(-lost) / 2  # a truncation keeps the norm
            self._store({i: site, j: ahead}, j, log_norm, lost)

    def recompress(self, span: range) -> None:
        """Restore the canonical form after these sites, with the centre, changed."""
        self.center = span[0]
        self.sites[span[0]], log_norm = normalized(self.sites[span[0]])
        self.log_norm += log_norm
        self.move_to(span[-1])
        self.move_to(span[0], truncate=True)

    def pair(self, i: int, for_gate: bool = True) -> Array:
        """Sites i and i + 1, with the centre, as ``A[(q, q'), (l, p), (p', r)]``."""
        self.move_into(i, i + 1)
        left, right = self.sites[i : i + 2]
        self._check_pair(left, right, for_gate)
        return joined(left, right)

    def _check_pair(self, left: Array, right: Array, for_gate: bool) -> None:
        size = math.prod(left.shape[:3]) * math.prod(right.shape[1:])
        if for_gate:
            size = max(size, (left.shape[1] * right.shape[1]) ** 2)
        check_size(size, self.max_size, "A pair of sites or its gate")

    def apply(self, gate: Gate, rightward: bool, pair: Array | None = None) -> None:
        """Apply a gate, and leave the centre on its right or left site.

        ``pair`` is the result of `pair` for its sites, if the caller has it.
        """
        matrix, i = gate
        self.move_into(i, i + 1)
        left, right = self.sites[i : i + 2]

        # Legs that the gate does not act on are split off first, if the sites then
        # shrink.
        outer_left = None
        outer_right = None
        if has_wide_sides(left, left.shape[0], left.shape[3]):
            outer_left, left = without_sides(left)
        if has_wide_sides(right, right.shape[3], right.shape[0]):
            outer_right, core = without_sides(mirrored(right))
            right = mirrored(core)
        if pair is None or outer_left is not None or outer_right is not None:
            self._check_pair(left, right, True)
            pair = joined(left, right)

        a, q1, p1, _ = left.shape
        _, q2, p2, b = right.shape
        M, log_norm = normalized(gated_matrix(matrix, pair, (q1, q2), p1))
        M = M if rightward else M.T
        Q, R, s = split_with_values(M, self.truncation, self._was_flat)
        self._was_flat = is_flat(s, len(R))
        lost = tail_weight(s, len(R))
        if lost:
            R = R / (1 - lost) ** 0.5
        left = (Q if rightward else R.T).reshape(a, q1, p1, -1)
        right = (R if rightward else Q.T).reshape(-1, q2, p2, b)

        if outer_left is not None:
            left = with_sides(outer_left, left)
        if outer_right is not None:
            right = mirrored(with_sides(outer_right, mirrored(right)))
        center = i + 1 if rightward else i
        self._store({i: left, i + 1: right}, center, log_norm, lost, gate)

    def disentangle(
        self, i: int, rightward: bool, method: Method, rng: Generator, info: Info | None
    ) -> Gate:
        """Find and apply the gate on bond i, and leave the centre on one side."""
        A = self.pair(i)
        is_large = min(A.shape[1:]) >= _LARGE_BOND
        bond_entropy = None
        if is_large and type(A) is np.ndarray:  # JAX would compile for each function
            bond_entropy = partial(self._entropy_of_bond, i)
        sectors = self.sectors.get(i)
        problem = Problem((stop_gradient(A),), self.dims(i), sectors, bond_entropy)
        U = method.solve(problem, rng, info)
        gate = Gate(U, i)
        # Splitting one site is enough.
        if is_large and is_identity(U):
            self.move_to(i if rightward else i + 1)
            self.move_to(i + 1 if rightward else i, truncate=True)
            self._store({}, self.center, 0.0, 0.0, gate)
        else:
            self.apply(gate, rightward, A)
        return gate

    def _entropy_of_bond(self, i: int) -> float:
        """The von Neumann entropy of bond i, which must touch the centre."""
        M = site_matrix(self.sites[self.center], self.center == i)
        return float(von_neumann(gram(M.T)))

    def dims(self, i: int) -> tuple[int, int]:
        """The sizes of q on sites i and i + 1."""
        return self.sites[i].shape[1], self.sites[i + 1].shape[1]

    def after(self, gates: Sequence[Gate], truncation: Truncation) -> "Chain":
        """A copy, with these gates applied in order."""
        chain = self.copy(truncation)
        for gate, rightward in zip(gates, directions(sites_of(gates))):
            chain.apply(gate, rightward)
        return chain

    def truncated(self, truncation: Truncation) -> "Chain":
        """A copy with every bond truncated, and its centre on the first site."""
        chain = self.copy(truncation)
        chain.compress(0)
        return chain

    def identities(self, bonds: Iterable[int]) -> list[Gate]:
        """An identity gate on each of these bonds."""
        like = self.sites[0]
        return [Gate(identity(math.prod(self.dims(i)), like), i) for i in bonds]

    def for_users(self, gates: Iterable[Gate]) -> Gates:
        """Gates on this chain, in the form that the public functions return."""
        return [(resolved(U.reshape(self.dims(i) * 2)), (i, i + 1)) for U, i in gates]

    def entropies(self) -> list[float]:
        """The von Neumann entropy of each bond."""
        before = [mirrored(site) for site in self.sites[self.center : 0 : -1]]
        after = self.sites[self.center : -1]
        return _entropies_outward(before)[::-1] + _entropies_outward(after)


def _entropies_outward(sites: Sequence[Array]) -> list[float]:
    """The entropy after each site, from the density matrix carried off the centre."""
    entropies = []
    density = None
    for site in map(stop_gradient, sites):
        density = carried_density(density, site)
        entropies.append(float(von_neumann(density)))
    return entropies
