"""Stim's tableaus and Pauli strings, to and from matrices in double precision."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

Tableau: TypeAlias = Any  # a stim.Tableau
PauliString: TypeAlias = Any  # a stim.PauliString

# The letters as Stim prints them, and their matrices.
LETTERS = "_XYZ"
PAULIS = np.array(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
)


def stim_module() -> Any:
    """Stim, which the rest of the package does not need."""
    try:
        import stim
    except ImportError as error:
        raise ImportError(
            "CircuitCliffordMPS needs Stim. Install it, or quimb_fastdis[stim]."
        ) from error
    return stim


def tableau_of(gate: np.ndarray) -> Tableau:
    """The tableau of a Clifford gate on one or two qubits. Do not change it."""
    return _tableau_of(gate.astype(complex).tobytes())


@lru_cache(256)
def _tableau_of(entries: bytes) -> Tableau:
    gate = np.frombuffer(entries, complex)
    size = round(len(gate) ** 0.5)
    return stim_module().Tableau.from_unitary_matrix(
        gate.reshape(size, size), endian="big"
    )


def matrix_of(tableau: Tableau) -> np.ndarray:
    """A tableau's unitary, up to a phase. The first qubit is the most significant."""
    rough = tableau.to_unitary_matrix(endian="big").astype(complex)
    # Stim works in single precision, but all entries are 0, ±1 or ±i times one number.
    exact = np.round(rough / rough.flat[abs(rough).argmax()])
    return exact / np.linalg.norm(exact[0])


def pauli_string(letters: str, qubits: Sequence[int]) -> PauliString:
    """The string that has these letters on these qubits."""
    string = stim_module().PauliString(max(qubits) + 1)
    for letter, qubit in zip(letters, qubits):
        string[qubit] = letter
    return string


def image(tableau: Tableau, letters: str, qubits: Sequence[int]) -> PauliString:
    """The tableau's result for the string that has these letters on these qubits."""
    outputs = {"X": tableau.x_output, "Y": tableau.y_output, "Z": tableau.z_output}
    string = stim_module().PauliString(len(tableau))
    for letter, qubit in zip(letters, qubits):
        if letter != "_":
            string *= outputs[letter](qubit)
    return string


def after_rotations(inverse: Tableau, strings: Sequence[PauliString]) -> Tableau:
    """The tableau of C†, after C has got ``exp(-iπP/4)`` for each string P."""
    stim = stim_module()
    lines = []
    for string in strings:
        letters = str(string)[1:]
        product = "*".join(f"{letters[q]}{q}" for q in string.pauli_indices())
        lines.append(f"SPP {product}" if string.sign == 1 else f"SPP_DAG {product}")
    simulator = stim.TableauSimulator(seed=0)
    simulator.set_inverse_tableau(inverse)
    simulator.do_circuit(stim.Circuit("\n".join(lines)))
    return simulator.current_inverse_tableau()


def quimb_gates(tableau: Tableau) -> Iterator[tuple[Any, ...]]:
    """The gates H, S and CX that make up a tableau, as quimb's circuits take them."""
    for instruction in tableau.to_circuit("elimination"):
        for targets in instruction.target_groups():
            yield instruction.name, *(target.value for target in targets)
