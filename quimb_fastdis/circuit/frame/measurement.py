"""The outcomes of a measurement of all the user's qubits.

Each Z of the user is a Pauli string in the frame. Clifford gates on φ make all these
strings diagonal. The frame then only maps bits to bits, and φ is sampled like any MPS.
"""

import numpy as np
from numpy.random import Generator

from ...mps.chain import Chain
from ...numerics.checks import check_size
from ...numerics.split import Truncation
from .clusters import multiply
from .disentangling import compress
from .framed_state import FramedState
from .tableaus import LETTERS, PAULIS, Tableau, stim_module, tableau_of


class Distribution:
    """The probabilities of the strings of bits, in a state with norm 1."""

    def __init__(self, state: FramedState, limits: Truncation) -> None:
        state = state.copy()
        qubits = range(len(state.inverse))
        # A string that flips a free qubit adds no entanglement, so these come first.
        for qubit in qubits:
            if state.activate("Z", [qubit]):
                _diagonalize(state, qubit, limits)
        for qubit in qubits:
            _diagonalize(state, qubit, limits)
        self.state = state
        self.clusters = state.clusters_of(state.clusters)

    def draw(self, count: int, rng: Generator) -> np.ndarray:
        """``[sample, qubit]``: the bits of some samples."""
        bits = np.zeros((count, len(self.state.inverse)), bool)
        for cluster in self.clusters:
            size = 2 * count * cluster.chain.largest_bond()
            check_size(size, self.state.max_size, "The samples' vectors", "Draw fewer")
            bits[:, cluster.qubits] = _draw_from(cluster.chain, count, rng)
        return _mapped(self.state.inverse, bits)

    def probabilities(self, outcomes: np.ndarray) -> np.ndarray:
        """The probability of each row of ``outcomes[outcome, qubit]``."""
        bits = _mapped(self.state.inverse.inverse(), outcomes)
        free = [q for q in range(bits.shape[1]) if q not in self.state.clusters]
        result = np.where(bits[:, free].any(axis=1), 0.0, 1.0)
        for cluster in self.clusters:
            vectors = np.ones((len(bits), 1))  # [outcome, bond]
            for qubit, site in zip(cluster.qubits, cluster.chain.sites):
                options = np.tensordot(vectors, site[:, :, 0], 1)
                vectors = options[np.arange(len(bits)), bits[:, qubit].astype(int)]
            result *= abs(vectors[:, 0]) ** 2
        return result


def _diagonalize(state: FramedState, qubit: int, limits: Truncation) -> None:
    """Make the string of one Z diagonal. The strings that are diagonal stay so.

    CNOTs from one site remove X and Y from all other sites. A diagonal string commutes
    with the result, and so is the identity on that site, which is then rotated.
    """
    flipped = state.inverse.z_output(qubit).pauli_indices("XY")
    if not flipped:
        return
    qubits, chain, reordered_bond = state.working_chain(set(flipped), limits)
    control, *targets = sorted(flipped, key=qubits.index)

    def string(letter: str, flips: list[int]) -> str:
        letters = {control: letter} | dict.fromkeys(flips, "X")
        return "".join(letters.get(q, "_") for q in qubits)

    if targets:
        terms = {string("_", []): 0.5, string("Z", []): 0.5}
        terms |= {string("_", targets): 0.5, string("Z", targets): -0.5}
        multiply(chain, terms)
        cnot = stim_module().Tableau.from_named_gate("CX")
        for target in targets:
            state.inverse.append(cnot, [control, target])
    letter = state.inverse.z_output(qubit)[control]
    multiply(chain, {string(x, []): 0.5**0.5 for x in (LETTERS[letter], "Z")})
    state.inverse.append(tableau_of((PAULIS[letter] + PAULIS[3]) * 0.5**0.5), [control])
    reordered_bond = compress(chain, limits, reordered_bond)
    state.take(qubits, chain, reordered_bond, frees_qubits=False)


def _draw_from(chain: Chain, count: int, rng: Generator) -> np.ndarray:
    """``[sample, site]``: samples of one chain, all drawn together."""
    chain = chain.fresh_copy()
    chain.move_to(0)
    bits = np.zeros((count, len(chain)), int)
    samples = np.arange(count)
    vectors = np.ones((count, 1))  # [sample, bond], each with norm 1
    for n, site in enumerate(chain.sites):
        options = np.tensordot(vectors, site[:, :, 0], 1)  # [sample, bit, bond]
        weights = (abs(options) ** 2).sum(axis=2)
        bits[:, n] = rng.random(count) * weights.sum(axis=1) >= weights[:, 0]
        chosen = samples, bits[:, n]
        vectors = options[chosen] / weights[chosen][:, None] ** 0.5
    return bits


def _mapped(tableau: Tableau, bits: np.ndarray) -> np.ndarray:
    """For each row of bits, the value of the tableau's diagonal string for each Z."""
    _, _, _, z_to_z, _, signs = tableau.to_numpy()
    # Sums of bits are exact in floats, whose products are far faster than integers'.
    sums = bits.astype(np.float32) @ z_to_z.T.astype(np.float32)
    return (sums % 2 == 1) ^ signs
