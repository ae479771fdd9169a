"""The state ``C (φ ⊗ |0...0>)``, with a Clifford unitary C and a small MPS φ.

A Clifford gate changes only C. Any other gate is a sum of Pauli strings P, and each
acts on φ as ``C† P C`` (Masot-Llima and Garcia-Saez, arXiv:2403.08724). If that string
flips a free qubit, C can take all the entanglement that it would create (Liu and Clark,
arXiv:2412.17209). Otherwise, Clifford gates on φ remove what they can.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ...mps.chain import Chain
from ...mps.mpo.operator_terms import direct_sum
from ...numerics.split import Truncation
from .clusters import (
    Cluster,
    merged,
    multiply,
    remove_stabilizer_site,
    separated,
    zero_cluster,
)
from .disentangling import compress, sweep
from .pauli_sums import PauliSum
from .tableaus import (
    PauliString,
    Tableau,
    after_rotations,
    image,
    pauli_string,
    stim_module,
    tableau_of,
)

# Even with no cutoff, a split drops this weight as rounding errors.
_NOISE = 1e-26

# Until the gates are found, a bond may be this many times max_bond. With 1, a hidden
# shift that fits can lose 14%. With 4, no fidelity is clearly higher.
_HEADROOM = 2


class LocalOperator(NamedTuple):
    """A sum of Pauli strings on some of the user's qubits."""

    expansion: PauliSum
    qubits: Sequence[int]


class FramedState:
    """The tableau of C†, and the cluster of each qubit of φ. All other qubits are free.

    ``log_norm`` is the logarithm of the state's norm, which a truncation keeps.
    ``log_kept`` is the logarithm of the product of the weights that truncations kept.
    """

    def __init__(self, count: int, max_size: int) -> None:
        self.inverse: Tableau = stim_module().Tableau(count)
        self.clusters: dict[int, Cluster] = {}
        self.log_norm = 0.0
        self.log_kept = 0.0
        self.max_size = max_size

    def copy(self) -> Self:
        """An independent state. A method that raises may leave a state half changed."""
        state = copy.copy(self)
        state.inverse = self.inverse.copy()
        state.clusters = dict(self.clusters)
        return state

    def clusters_of(self, qubits: Iterable[int]) -> list[Cluster]:
        """The clusters that hold any of these qubits, each once."""
        found = (self.clusters[q] for q in sorted(qubits) if q in self.clusters)
        return list({cluster.qubits[0]: cluster for cluster in found}.values())

    def flipped_qubit(self, string: PauliString) -> int | None:
        """A free qubit on which a string of the frame has X or Y, or None."""
        flipped = string.pauli_indices("XY")
        return next((q for q in flipped if q not in self.clusters), None)

    def expectation(self, letters: str, qubits: Sequence[int]) -> float:
        """The expectation value of a string on the user's qubits, at norm 1."""
        string = image(self.inverse, letters, qubits)
        if self.flipped_qubit(string) is not None:
            return 0.0
        value = string.sign
        for cluster in self.clusters_of(string.pauli_indices()):
            value *= cluster.expectation(_letters_on(string, cluster.qubits))
        return value.real

    def apply(
        self,
        factors: Sequence[LocalOperator],
        limits: Truncation,
        adds_one: bool = False,
    ) -> None:
        """Apply a product of operators or, with ``adds_one``, one plus the product."""
        for expansion, qubits in factors:
            for letters in expansion.generators:
                self.activate(letters, qubits)
        sums = [self._in_frame(factor) for factor in factors]
        # What is left on a free qubit is Z, which is 1.
        touched = {
            q for terms in sums for string, _ in terms for q in string.pauli_indices()
        }
        touched &= self.clusters.keys()
        size = max(abs(coefficient) for _, coefficient in sums[-1]) + adds_one
        if not touched:
            values = [sum(c * string.sign for string, c in terms) for terms in sums]
            norm = abs(math.prod(values) + adds_one)
            _check_not_zero(norm / size)
            self.log_norm += math.log(norm)
            return

        qubits, chain, reordered_bond = self.working_chain(touched, limits)
        before = chain.copy()
        for terms in sums:
            span = multiply(chain, _terms_on(terms, qubits))
        if adds_one:
            chain = _sum_of(before, chain)
            span = range(len(chain))
        _check_not_zero(0 if chain.is_zero() else math.exp(chain.log_norm) / size)
        if len(span) > 1:
            sweep(chain, range(span.start - 1, span.stop))
        self.take(qubits, chain, compress(chain, limits, reordered_bond))

    def working_chain(
        self, touched: set[int], limits: Truncation
    ) -> tuple[list[int], Chain, int]:
        """The qubits, the chain and the ``reordered_bond`` of some merged clusters.

        The chain records its gates, and `take` stores it again.
        """
        clusters = self.clusters_of(touched)
        qubits, chain = merged(clusters, touched)
        chain.max_size = self.max_size
        chain.gates = []
        max_bond = limits.max_bond and _HEADROOM * limits.max_bond
        chain.truncation = Truncation(max_bond, max(limits.cutoff, _NOISE))
        return qubits, chain, max(cluster.reordered_bond for cluster in clusters)

    def _in_frame(self, operator: LocalOperator) -> list[tuple[PauliString, complex]]:
        """Each string ``C† P C`` of an operator, with its coefficient."""
        terms = operator.expansion.terms
        return [(image(self.inverse, P, operator.qubits), terms[P]) for P in terms]

    def activate(self, letters: str, qubits: Sequence[int]) -> bool:
        """If a string flips a free qubit, change the frame so that it acts there alone.

        The rest R of the string, controlled by that qubit, does nothing to |0>. So the
        frame may take this Clifford gate, and the qubit joins φ. Returns whether a
        qubit has joined.
        """
        string = image(self.inverse, letters, qubits)
        qubit = self.flipped_qubit(string)
        if qubit is None:
            return False
        if string.weight > 1:
            # Stim changes the frame quickly only on the side of the user's qubits.
            is_x = string[qubit] == 1
            flip = (
                self.inverse.inverse_x_output if is_x else self.inverse.inverse_y_output
            )
            rest = flip(qubit) * pauli_string(letters, qubits)
            control = self.inverse.inverse_z_output(qubit)
            self.inverse = after_rotations(self.inverse, [rest, -rest * control])
        self.clusters[qubit] = zero_cluster(qubit)
        return True

    def take(
        self,
        qubits: Sequence[int],
        chain: Chain,
        reordered_bond: int = 1,
        frees_qubits: bool = True,
    ) -> None:
        """Make a chain the state of these qubits, and take its gates into the frame."""
        qubits = list(qubits)
        self.log_norm += chain.log_norm
        self.log_kept += chain.log_kept
        for matrix, i in chain.gates or ():
            self.inverse.append(tableau_of(matrix), qubits[i : i + 2])
        if frees_qubits:
            self._free_qubits(qubits, chain)
        for cluster in separated(qubits, chain, reordered_bond):
            self.clusters.update(dict.fromkeys(cluster.qubits, cluster))

    def _free_qubits(self, qubits: list[int], chain: Chain) -> None:
        """Remove each site in a stabilizer state, from the chain and the list."""
        for n in reversed(range(len(qubits))):
            gate = remove_stabilizer_site(chain, n)
            if gate is not None:
                qubit = qubits.pop(n)
                self.inverse.append(tableau_of(gate), [qubit])
                self.clusters.pop(qubit, None)

    def small_state(self) -> tuple[list[int], list[np.ndarray]]:
        """All qubits in an order that keeps each cluster together, and their sites."""
        count = len(self.inverse)
        free = [zero_cluster(q) for q in range(count) if q not in self.clusters]
        clusters = sorted(
            self.clusters_of(self.clusters) + free, key=lambda x: min(x.qubits)
        )
        qubits = [q for cluster in clusters for q in cluster.qubits]
        return qubits, [site for cluster in clusters for site in cluster.chain.sites]


def _letters_on(string: PauliString, qubits: Sequence[int]) -> str:
    letters = str(string)[1:]
    return "".join([letters[q] for q in qubits])


def _terms_on(
    terms: Sequence[tuple[PauliString, complex]], qubits: Sequence[int]
) -> dict[str, complex]:
    """The sum of some strings, with one letter for each of these qubits."""
    result: dict[str, complex] = {}
    for string, coefficient in terms:
        letters = _letters_on(string, qubits)
        result[letters] = result.get(letters, 0) + coefficient * string.sign
    return result


def _sum_of(first: Chain, second: Chain) -> Chain:
    """The sum of a state and of an operator's result on that state."""
    factor = math.exp(second.log_norm - first.log_norm)
    if second.is_zero():
        return first
    result = first.copy()
    result.log_kept += min(factor**2, 1) * second.log_kept
    result.sites = direct_sum(
        first.sites, [factor * second.sites[0], *second.sites[1:]]
    )
    result.recompress(range(len(result)))
    return result


def _check_not_zero(relative_norm: float) -> None:
    if relative_norm < _NOISE**0.5:
        raise ValueError("The gate is not unitary, and would make the state zero.")
