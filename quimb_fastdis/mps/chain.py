"""An open chain of arrays in canonical form, which is the working copy of an MPS."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

from numpy.random import Generator

from ..arrays.charges import Sectors
from ..arrays.methods import Method
from ..arrays.problem import Problem
from ..numerics.backend import Array, Info, eps, resolved
from ..numerics.checks import check_size
from ..numerics.entry import MAX_SIZE
from ..numerics.linalg import eigvalsh, is_isometry, svd
from ..numerics.matrices import dagger, identity, is_identity
from ..numerics.multiplets import TieBreaker, basis_state_ties
from ..numerics.scale import normalized
from ..numerics.split import (
    EXACT,
    Truncation,
    is_flat,
    split_at_ties,
    split_by_density,
    split_exactly,
    split_with_values,
    tail_weight,
)
from ..numerics.split_gradient import pseudo_inverse, with_restored_norm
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
    two_sites,
    with_sides,
    without_sides,
)

# If a gate is the identity, one site is split in place of the pair. From this bond
# dimension on, the test for the identity pays: a layer of Clifford gates is 1.25 times
# as fast.
_LARGE_BOND = 32

# A matrix with up to this many singular values is always split by an SVD.
SMALL_SPLIT = 32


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
        self.order = tuple(range(len(self)))  # the first place of each site's leg q
        self._was_flat = False  # the last spectrum predicts the next one
        # A small change of an isometry is no isometry, so a gradient needs every QR.
        self._set_gauge(trusts_isometries=not any(map(requires_grad, self.sites)))

    def _points_to(self, i: int, j: int) -> bool:
        return is_isometry(site_matrix(self.sites[i], i < j))

    def _normalized(self, site: Array) -> tuple[Array, float]:
        return normalized(site, "The network")

    def bond_dimension(self, i: int) -> int:
        return self.sites[i].shape[3]

    def sizes(self) -> dict[int, int]:
        return {i: site.shape[1] for i, site in enumerate(self.sites)}

    def size(self) -> int:
        return sum(math.prod(site.shape) for site in self.sites)

    def any_array(self) -> Array:
        return self.sites[0]

    def convert(self, function: Callable[[Array], Array]) -> None:
        self.sites = [function(site) for site in self.sites]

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
                ties = self._ties(i, rightward, self.sites[i].shape[1:3])
                Q, R, s = self._factors(M, False, ties)
                lost = tail_weight(s, len(R))
            else:
                Q, R = split_exactly(M, self._padding(M, self.sites[j], rightward))
                lost = 0.0
            site, ahead = shifted(self.sites[i], self.sites[j], Q, R, rightward)
            ahead, log_norm = normalized(ahead)
            log_norm -= math.log1p(-lost) / 2  # a truncation keeps the norm
            self._store({i: site, j: ahead}, j, log_norm, lost)

    def _padding(self, M: Array, ahead: Array, rightward: bool) -> Truncation:
        """The limits on padding a bond, which must not cost any part of a gradient."""
        if self.truncation.is_exact or len(M) <= M.shape[1] or not requires_grad(M):
            return self.truncation
        _, s, Vh = svd(stop_gradient(M))
        # A change of M on its null space matters only if the next site uses that space.
        onward = stop_gradient(site_matrix(ahead, not rightward)).T  # [bond, rest]
        used = abs((pseudo_inverse(s) == 0)[:, None] * (Vh @ onward)).max()
        return EXACT if used > eps(M) ** 0.5 * abs(onward).max() else self.truncation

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
        i = gate.site
        self.move_into(i, i + 1)
        left, right = self.sites[i : i + 2]

        # Legs that the gate does not act on are split off first, if the sites then
        # shrink.
        outer_left = None
        outer_right = None
        keeps_basis = self.charges is not None and not self.truncation.is_exact
        if not keeps_basis and has_wide_sides(left, left.shape[0], left.shape[3]):
            outer_left, left = without_sides(left)
        if not keeps_basis and has_wide_sides(right, right.shape[3], right.shape[0]):
            outer_right, core = without_sides(mirrored(right))
            right = mirrored(core)
        if pair is None or outer_left is not None or outer_right is not None:
            self._check_pair(left, right, True)
            pair = joined(left, right)

        matrix, (q1, q2) = gate.as_matrix(self.dims(i))
        a, _, p1, _ = left.shape
        _, _, p2, b = right.shape
        theta = gated_matrix(matrix, pair, (q1, q2), p1).reshape(a, q1, p1, q2, p2, b)
        left, right, log_norm, lost = self._split_pair(theta, i, rightward)

        if outer_left is not None:
            left = with_sides(outer_left, left)
        if outer_right is not None:
            right = mirrored(with_sides(outer_right, mirrored(right)))
        center = i + 1 if rightward else i
        self._store({i: left, i + 1: right}, center, log_norm, lost, gate)

    def replace_pair(
        self, i: int, theta: Array, rightward: bool, record: Gate | None = None
    ) -> None:
        """Split ``theta[l, q, p, q', p', r]`` into two sites, which hold the centre."""
        left, right, log_norm, lost = self._split_pair(theta, i, rightward)
        center = i + 1 if rightward else i
        self._store({i: left, i + 1: right}, center, log_norm, lost, record)

    def swapped_pair(self, i: int, legs: str) -> Array:
        """Two sites as ``[l, q, p, q', p', r]``, with "q", "p" or "qp" exchanged."""
        self.move_into(i, i + 1)
        left, right = self.sites[i : i + 2]
        self._check_pair(left, right, False)
        theta = two_sites(left, right)
        if "q" in legs:
            theta = theta.swapaxes(1, 3)
        if "p" in legs:
            theta = theta.swapaxes(2, 4)
        return theta.reshape(-1).reshape(theta.shape)  # one copy serves all later uses

    def note_swap(self, i: int) -> None:
        """Record that the legs q of the sites i and i + 1 are about to be exchanged."""
        order = list(self.order)
        order[i : i + 2] = order[i + 1], order[i]
        self.order = tuple(order)

    def _split_pair(
        self, theta: Array, i: int, rightward: bool
    ) -> tuple[Array, Array, float, float]:
        """Two sites from ``theta[l, q, p, q', p', r]``, its log norm, and the loss."""
        M, log_norm = normalized(theta.reshape(math.prod(theta.shape[:3]), -1))
        if rightward:
            ties = self._ties(i, True, theta.shape[1:3])
        else:
            ties = self._ties(i + 1, False, theta.shape[3:5])
        Q, R, s = self._factors(M if rightward else M.T, self._was_flat, ties)
        self._was_flat = is_flat(s, len(R))
        lost = tail_weight(s, len(R))
        if lost:
            R = R / (1 - lost) ** 0.5
        left = (Q if rightward else R.T).reshape(*theta.shape[:3], -1)
        right = (R if rightward else Q.T).reshape(-1, *theta.shape[3:])
        return left, right, log_norm, lost

    def _factors(
        self, M: Array, expect_flat: bool, ties: TieBreaker | None
    ) -> tuple[Array, Array, Array]:
        """``M ≈ Q R`` with an isometry Q, and all singular values."""
        is_large = min(M.shape) > SMALL_SPLIT
        if is_large and self.truncation.cutoff >= self.least_density_cutoff:
            Q, R, s = split_by_density(M, self.truncation)
        else:
            Q, R, s = split_with_values(M, self.truncation, expect_flat)
        if ties is not None and ties.cut_multiplet(s, len(R)):
            Q, R, s = split_at_ties(M, len(R), ties)
        return Q, with_restored_norm(R, M) if len(R) < len(s) else R, s

    def _ties(self, i: int, rightward: bool, sizes: Sequence[int]) -> TieBreaker | None:
        """How to choose among equal Schmidt values, as site i becomes an isometry.

        Its legs q and p then have these sizes.
        """
        charges = self.charges
        if charges is not None:
            sites = self.sites[:i] if rightward else self.sites[:i:-1]
            order = self.order if rightward else self.order[::-1]
            return TieBreaker(lambda U, _: charges.operator(sites, order, rightward, U))
        if not self.prefers_basis_states:
            return None
        return basis_state_ties(math.prod(sizes), is_fastest=rightward)

    def disentangle(
        self, i: int, rightward: bool, method: Method, rng: Generator, info: Info | None
    ) -> Gate:
        """Find and apply the gate on bond i, and leave the centre on one side."""
        A = self.pair(i)
        is_large = min(A.shape[1:]) >= _LARGE_BOND
        problem = Problem((stop_gradient(A),), self.dims(i), self.sectors.get(i))
        U = method.solve_for_split(problem, self.truncation, rng, info)
        gate = Gate(U, i)
        # Splitting one site is enough.
        if is_large and is_identity(U):
            self.move_to(i if rightward else i + 1)
            self.move_to(i + 1 if rightward else i, truncate=True)
            self._store({}, self.center, 0.0, 0.0, gate)
        else:
            self.apply(gate, rightward, A)
        return gate

    def dims(self, i: int) -> tuple[int, int]:
        """The sizes of q on sites i and i + 1."""
        return self.sites[i].shape[1], self.sites[i + 1].shape[1]

    def after(self, gates: Sequence[Gate], truncation: Truncation) -> "Chain":
        """A copy, with these gates applied in order."""
        chain = self.fresh_copy(truncation)
        for gate, rightward in zip(gates, directions(sites_of(gates))):
            chain.apply(gate, rightward)
        return chain

    def truncated(self, truncation: Truncation) -> "Chain":
        """A copy with every bond truncated, and its centre on the first site."""
        chain = self.fresh_copy(truncation)
        chain.compress(0)
        return chain

    def identities(self, bonds: Iterable[int]) -> list[Gate]:
        """An identity gate on each of these bonds."""
        like = self.sites[0]
        return [Gate(identity(math.prod(self.dims(i)), like), i) for i in bonds]

    def for_users(self, gates: Iterable[Gate]) -> Gates:
        """Gates on this chain, in the form that the public functions return."""
        result = []
        for U, i in gates:
            if U.ndim == 2:
                U = U.reshape(self.dims(i) * 2)  # [q, q', q, q']
            result.append((resolved(U), (i, i + 1)))
        return result

    def spectra(self) -> list[Array]:
        before = [mirrored(site) for site in self.sites[self.center : 0 : -1]]
        after = self.sites[self.center : -1]
        return _spectra_outward(before)[::-1] + _spectra_outward(after)


def _spectra_outward(sites: Sequence[Array]) -> list[Array]:
    """The weights after each site, from the density matrix carried off the centre."""
    spectra = []
    density = None
    for site in map(stop_gradient, sites):
        density = carried_density(density, site)
        spectra.append(eigvalsh(density))
    return spectra
