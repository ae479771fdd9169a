"""The factors of the small state. Each is a chain of qubits that are entangled.

The qubits of a chain may stand in any order, and so may the chains::

    3--7--4    0    9--1      The qubits 2, 5, 6 and 8 are free: they are in |0>.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...mps.chain import Chain
from ...mps.sites import mirrored
from ...numerics.checks import check_size
from ...numerics.split import EXACT
from .pauli_sums import as_mpo
from .tableaus import LETTERS, PAULIS

# A site is in a stabilizer state if it has at most this weight outside the state. A
# larger share would undo each of many tiny rotations.
_STABILIZER_TOL = 1e-20

# For each stabilizer state of one qubit, a Clifford gate that takes it to |0>.
_TO_ZERO = np.array(
    [PAULIS[0], PAULIS[1]]
    + [np.array([[1, phase], [1, -phase]]) / 2**0.5 for phase in (1, -1, 1j, -1j)]
)


class Cluster(NamedTuple):
    """The qubit on each site, and their state with norm 1. The chain never changes.

    ``reordered_bond`` is the bond dimension that the last reordering has left.
    """

    qubits: tuple[int, ...]
    chain: Chain
    reordered_bond: int = 1

    def expectation(self, letters: str) -> complex:
        """The expectation value of a string, which has one letter for each site."""
        chain = self.chain
        places = [n for n, letter in enumerate(letters) if letter != "_"]
        places.append(chain.center)
        edge = np.eye(len(chain.sites[min(places)]))  # [bra, ket]
        for n in range(min(places), max(places) + 1):
            site = chain.sites[n][:, :, 0]
            ket = PAULIS[LETTERS.index(letters[n])] @ site
            ket = (edge @ ket.reshape(len(site), -1)).reshape(-1, site.shape[2])
            edge = site.reshape(-1, site.shape[2]).conj().T @ ket
        return complex(np.trace(edge))

    def mirrored(self) -> "Cluster":
        """The same state, with its sites in reverse order."""
        chain = self.chain.fresh_copy()
        chain.sites = [mirrored(site) for site in reversed(chain.sites)]
        chain.center = len(chain) - 1 - chain.center
        return self._replace(qubits=self.qubits[::-1], chain=chain)


def zero_cluster(qubit: int) -> Cluster:
    """One qubit in the state |0>."""
    return Cluster((qubit,), Chain([np.eye(1, 2, dtype=complex).reshape(1, 2, 1, 1)]))


def merged(
    clusters: Sequence[Cluster], touched: Collection[int]
) -> tuple[list[int], Chain]:
    """The qubits and a new chain for a product, with the touched qubits close."""
    host, *guests = sorted(clusters, key=lambda x: -len(x.qubits))
    qubits = list(host.qubits)
    chain = host.chain.fresh_copy()
    for guest in guests:
        if len(guest.qubits) == 1:
            # A bond passes through the new site, so take the smallest bond in reach.
            places = [n for n, qubit in enumerate(qubits) if qubit in touched]
            bonds = [1, *chain.bond_dimensions(), 1]
            place = min(range(places[-1] + 1, places[0] - 1, -1), key=bonds.__getitem__)
            sites = [np.eye(bonds[place])[:, None, None, :] * guest.chain.sites[0]]
        else:
            goes_right = _is_nearer_the_end(qubits, touched)
            if _is_nearer_the_end(guest.qubits, touched) == goes_right:
                guest = guest.mirrored()
            place = len(qubits) if goes_right else 0
            # With its centre at the near end, the guest is an isometry towards the
            # host.
            other = guest.chain.fresh_copy()
            other.move_to(0 if goes_right else len(other) - 1)
            sites = other.sites
        qubits[place:place] = guest.qubits
        chain.sites[place:place] = sites
        if place <= chain.center:
            chain.center += len(sites)
    return qubits, chain


def _is_nearer_the_end(qubits: Sequence[int], touched: Collection[int]) -> bool:
    places = [n for n, qubit in enumerate(qubits) if qubit in touched]
    return places[0] + places[-1] >= len(qubits) - 1


def multiply(chain: Chain, terms: Mapping[str, complex]) -> range:
    """Apply a sum of strings, with a letter for each site. Returns their stretch."""
    first = min(len(string) - len(string.lstrip("_")) for string in terms)
    stop = max(len(string.rstrip("_")) for string in terms)
    span = range(first, stop) or range(chain.center, chain.center + 1)
    mpo = as_mpo(
        {s[span.start : span.stop]: c for s, c in terms.items()}, chain.max_size
    )
    largest = max(chain.sites[n].size * W.size // 4 for n, W in zip(span, mpo))
    check_size(
        largest, chain.max_size, "A site after the gate", "Set a smaller max_bond"
    )
    chain.move_into(span[0], span[-1])
    for n, W in zip(span, mpo):
        site = np.einsum("aqpb,lpxr->laqxrb", W, chain.sites[n])
        chain.sites[n] = site.reshape(len(W) * len(site), 2, 1, -1)
    chain.recompress(span)
    return span


def remove_stabilizer_site(chain: Chain, n: int) -> np.ndarray | None:
    """If site n is in a stabilizer state, remove it. Returns its gate to |0>, or None.

    A bond may pass through the site. The last site leaves an empty chain.
    """
    site = chain.sites[n][:, :, 0]  # [l, q, r]
    # In canonical form, the weight in the state is at most the weight in the site.
    outside = _TO_ZERO[:, 1] @ site  # [l, gate, r]
    weights = (abs(outside) ** 2).sum(axis=(0, 2))
    if weights.min() > _STABILIZER_TOL:
        return None
    gate = _TO_ZERO[weights.argmin()]
    bond = gate[0] @ site  # [l, r]
    sites = chain.sites
    if n > chain.center or n == len(sites) - 1:
        if n > 0:
            sites[n - 1] = sites[n - 1] @ bond
    else:
        sites[n + 1] = np.tensordot(bond, sites[n + 1], 1)
    if n < chain.center or chain.center == len(sites) - 1:
        chain.center -= 1
    del sites[n]
    return gate


def separated(
    qubits: Sequence[int], chain: Chain, reordered_bond: int
) -> Iterator[Cluster]:
    """The factors of a chain, between its bonds of dimension 1."""
    starts = [n for n, site in enumerate(chain.sites) if len(site) == 1]
    for first, stop in pairwise([*starts, len(chain)]):
        part = chain.fresh_copy(EXACT)
        part.sites = chain.sites[first:stop]
        # A part beside the centre is an isometry onto one state, and so has norm 1.
        part.center = min(max(chain.center, first), stop - 1) - first
        part.log_norm = 0.0
        yield Cluster(
            tuple(qubits[first:stop]),
            part,
            min(reordered_bond, 2 * part.largest_bond()),
        )
