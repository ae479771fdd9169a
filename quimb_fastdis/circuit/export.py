"""From a quimb circuit to Qiskit, and back as rotations and CNOTs."""

from typing import Any

import numpy as np
from quimb.tensor import (
    Circuit,
    CircuitMPS,
    CircuitPermMPS,
    Gate,
    TN_from_sites_computational_state,
)
from quimb.tensor.array_ops import PArray

from ..numerics.backend import as_float, eps
from ..numerics.linalg import polar
from ..numerics.matrices import dagger
from ..numerics.tracing import to_host
from .frame.circuit_clifford_mps import CircuitCliffordMPS


def to_qiskit(circ: Circuit) -> Any:
    """Copy the gates of a quimb circuit into a Qiskit one.

    Site i is Qiskit's qubit i. Qiskit writes qubit 0 last, so it is
    ``Statevector(qc).reverse_qargs()`` that equals ``circ.to_dense()``.

    Parameters
    ----------
    circ : Circuit
        Of any of quimb's kinds. It must start from ``|0...0>``, as Qiskit's do. A
        parametrised gate is copied at its present angles.

    Returns
    -------
    qiskit.QuantumCircuit
        Of unitary gates. For OpenQASM, pass ``qiskit.qasm2.dumps`` the result of
        ``qiskit.transpile(qc, basis_gates=["u3", "cx"])``. A gate that swaps its qubits
        becomes three CNOTs and a rest, which Qiskit cannot turn into a layout.

    See Also
    --------
    mps_to_circuit : Finds a circuit for a state.
    to_trainable : Gives a quimb circuit with angles to train.

    Examples
    --------
    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> from qiskit.quantum_info import Statevector
    >>> circ = fd.mps_to_circuit(qtn.MPS_ghz_state(2), 1, seed=0)
    >>> Statevector(fd.to_qiskit(circ)).probabilities().round(6).tolist()
    [0.5, 0.0, 0.0, 0.5]
    """
    if not (hasattr(circ, "gates") and hasattr(circ, "N")):
        raise TypeError(f"circ must be a quimb Circuit, not {type(circ).__name__}.")
    try:
        from qiskit import QuantumCircuit
        from qiskit.circuit.library import UnitaryGate
    except ImportError as error:
        raise ImportError(
            'This needs Qiskit. Install it, or this package\'s "qiskit" extra.'
        ) from error
    gates = _gates_on_qubits(circ)
    if not _starts_from_zeros(circ, gates):
        raise ValueError(
            "circ's state is not that of its gates on |0...0>, where a Qiskit circuit "
            "starts. If it has a psi0, prepare that with gates, for instance from "
            "mps_to_circuit(psi0, fidelity=0.999), and apply circ.gates after them."
        )
    result = QuantumCircuit(circ.N)
    for number, gate in enumerate(gates):
        U = _matrix(gate, number)
        controls = list(gate.controls or ())
        if not controls and _is_like_swap(U):
            first, second = gate.qubits
            result.cx([first, second, first], [second, first, second])
            U = U[:, [0, 2, 1, 3]]
        operation = UnitaryGate(U)
        if controls:
            operation = operation.control(len(controls), annotated=False)
        # quimb's first qubit is the most significant, and Qiskit's the least.
        result.append(operation, [*controls, *gate.qubits[::-1]])
    return result


def to_trainable(circ: Circuit) -> Circuit:
    """The same circuit in CNOTs and one-qubit rotations, whose angles can be trained.

    Qiskit does the synthesis. Pass the result to quimb's ``TNOptimizer``.

    Parameters
    ----------
    circ : Circuit
        As for `to_qiskit`.

    Returns
    -------
    Circuit
        Of parametrised ``U3`` gates and ``CX`` gates. Its state is that of ``circ``, up
        to a global phase.

    See Also
    --------
    mps_to_circuit : Finds a circuit for a state.
    to_qiskit : Exports a circuit.

    Examples
    --------
    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> circ = fd.mps_to_circuit(qtn.MPS_rand_state(4, 2, seed=0), 2, seed=0)
    >>> sorted({gate.label for gate in fd.to_trainable(circ).gates})
    ['CX', 'U3']
    """
    exported = to_qiskit(circ)
    from qiskit import transpile

    compiled = transpile(exported, basis_gates=["u3", "cx"], seed_transpiler=0)
    psi = circ.psi
    result = empty_circuit(circ.N, psi.site_ind_id, psi.site_tag_id)
    for step in compiled.data:
        qubits = [compiled.find_bit(qubit).index for qubit in step.qubits]
        if step.name == "cx":
            result.apply_gate("CX", *qubits)
        else:
            result.apply_gate("U3", *map(float, step.params), *qubits, parametrize=True)
    return result


def empty_circuit(qubits: int, site_ind_id: str, site_tag_id: str) -> Circuit:
    """A circuit on ``|0...0>``, whose sites have these names."""
    start = TN_from_sites_computational_state(
        dict.fromkeys(range(qubits), "0"),
        dtype="complex128",
        site_ind_id=site_ind_id,
        site_tag_id=site_tag_id,
    )
    bra_names = "bra{}" if site_ind_id == "b{}" else "b{}"
    return Circuit(psi0=start, bra_site_ind_id=bra_names)


def _is_like_swap(U: np.ndarray) -> bool:
    """Whether U is a swap times one-qubit gates, far within Qiskit's own tolerance."""
    if len(U) != 4:
        return False
    crossed = U.reshape(2, 2, 2, 2).transpose(0, 3, 1, 2).reshape(4, 4)
    return bool(np.linalg.svdvals(crossed)[1] < 1e-5)


def _matrix(gate: Gate, number: int) -> np.ndarray:
    """The gate as a unitary in double precision."""
    array = gate.array.data if isinstance(gate.array, PArray) else gate.array
    U = as_float(to_host(array), "A gate").reshape(2 ** len(gate.qubits), -1)
    U = U.astype(complex)
    error = abs(U @ dagger(U) - np.eye(len(U))).max()
    # A gate may have been found in single precision, whatever its dtype is now.
    if not error < 1e-4:
        raise ValueError(
            f"Gate {number} of circ is not unitary: U U† is {error:.1e} from 1."
        )
    return U if error < 1e-14 else polar(U)


def _gates_on_qubits(circ: Circuit) -> list[Gate]:
    """The gates. A ``CircuitPermMPS`` lists them by position in its changing chain."""
    if not isinstance(circ, CircuitPermMPS):
        return list(circ.gates)
    gates = []
    qubits = list(range(circ.N))  # the qubit at each position
    for gate in circ.gates:
        if gate.controls and qubits != sorted(qubits):
            raise ValueError(
                "A CircuitPermMPS does not record which qubits control a gate. Build "
                "the circuit as a Circuit or a CircuitMPS."
            )
        gates.append(gate.copy_with(qubits=[qubits[n] for n in gate.qubits]))
        if len(gate.qubits) == 2:
            first, second = sorted(gate.qubits)
            qubits.insert(first + 1, qubits.pop(second))
    return gates


def _starts_from_zeros(circ: Circuit, gates: list[Gate]) -> bool:
    """Whether a circuit starts from zeros.

    quimb does not keep a circuit's ``psi0``. So this function looks for the start under
    the gates. If the start is not there, it runs the gates again from zeros and
    compares.
    """
    if isinstance(circ, CircuitCliffordMPS):
        return not circ.has_psi0
    psi = circ.psi
    if circ.tag_gate_numbers and not isinstance(circ, CircuitMPS):
        gate_tags = {circ.gate_tag(n) for n in range(len(gates))}
        start = [t for t in psi if gate_tags.isdisjoint(t.tags)]
        if len(start) == circ.N:  # no gate has been contracted into it
            vectors = [abs(to_host(t.data)).ravel() for t in start]
            if all(len(v) == 2 for v in vectors):
                return all(v[1] <= 1e-7 * v[0] for v in vectors)
    again = Circuit(circ.N)
    if isinstance(circ, Circuit | CircuitMPS):  # with the same truncation, if any
        options = {key: value for key, value in circ.gate_opts.items() if key != "info"}
        again = type(circ)(circ.N, gate_opts=options)
    again.apply_gates(gates)
    ours = again.psi.copy()
    theirs = psi.copy()
    ours.site_ind_id = theirs.site_ind_id
    ours.apply_to_arrays(to_host)
    theirs.apply_to_arrays(to_host)

    def overlap(bra: Any, ket: Any) -> float:
        return abs((bra.H & ket).contract(all, output_inds=(), optimize="greedy"))

    norms = overlap(ours, ours) * overlap(theirs, theirs)
    least_fidelity = (1 - 100 * eps(theirs.arrays[0])) * (1 - 1e-9)
    return overlap(ours, theirs) ** 2 >= least_fidelity * norms
