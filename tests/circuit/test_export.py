import pickle

import numpy as np
import pytest
import quimb.tensor as qtn
from qiskit import qasm2, transpile
from qiskit.quantum_info import Statevector

import quimb_fastdis as fd
from benchmarks.reference import haar, infidelity

from ..helpers import random_mps, state

KINDS = [qtn.Circuit, qtn.CircuitMPS, qtn.CircuitPermMPS, qtn.CircuitDense]


def exported(circ):
    return Statevector(fd.to_qiskit(circ)).reverse_qargs().data


def test_qiskit_and_openqasm_give_the_reported_fidelity(rng):
    psi, info = random_mps(rng, [2] * 5), {}
    circ = fd.mps_to_circuit(psi, 3, max_iterations=50, seed=0, info=info)
    qc = fd.to_qiskit(pickle.loads(pickle.dumps(circ)))
    text = qasm2.dumps(transpile(qc, basis_gates=["u3", "cx"], routing_method="none"))
    for circuit in qc, qasm2.loads(text):
        vector = Statevector(circuit)
        error = infidelity(vector.reverse_qargs().data, state(psi))
        assert 1 - error == pytest.approx(info["fidelity"], abs=1e-8)
        assert infidelity(vector.data, state(psi)) > error + 0.3  # no mirror symmetry


def test_named_and_controlled_gates_go_to_qiskit(rng):
    circ = qtn.Circuit(3)
    circ.h(0)
    circ.ry(0.7, 1)
    circ.cx(0, 2)
    circ.apply_gate_raw(haar(rng, 4), (2, 0), controls=(1,))
    vector = Statevector(fd.to_qiskit(circ)).reverse_qargs().data
    assert infidelity(vector, circ.to_dense(optimize="greedy")) < 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_circuit_exports_its_own_state(rng, kind):
    circ = kind(3)
    for gate in ("x", 0), ("cx", 0, 2), ("x", 1):
        circ.apply_gate(*gate)
    assert abs(exported(circ)[7]) == pytest.approx(1)
    circ, plain = kind(5), qtn.Circuit(5)
    for _ in range(9):
        gate, qubits = haar(rng, 4), rng.permutation(5)[:2].tolist()
        for each in circ, plain:
            each.apply_gate_raw(gate, qubits)
    assert infidelity(exported(circ), plain.to_dense(optimize="greedy")) < 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_a_start_other_than_zeros_is_refused(kind):
    for psi0 in qtn.MPS_computational_state("100"), qtn.MPS_rand_state(3, 2, seed=0):
        circ = kind(psi0=psi0)
        circ.x(0)
        with pytest.raises(ValueError, match="psi0"):
            fd.to_qiskit(circ)
    circ = kind(psi0=qtn.MPS_computational_state("000"))
    circ.x(0)
    assert abs(exported(circ)[4]) == pytest.approx(1)


def test_parametrised_and_single_precision_gates(rng):
    circ = qtn.Circuit(4)
    circ.apply_gate("RY", 0.3, 0, parametrize=True)
    circ.apply_gate("FSIM", 0.4, 0.5, 0, 2, parametrize=True)
    psi = random_mps(rng, [2] * 4).astype("complex64")
    for gate, sites in fd.disentangle_mps(psi, 2, seed=0)[1]:
        circ.apply_gate_raw(gate, sites)
    assert infidelity(exported(circ), circ.to_dense(optimize="greedy")) < 1e-10
    circ.apply_gate_raw(np.diag([1, 0.5]), (0,))
    with pytest.raises(ValueError, match=r"Gate 5 .* not unitary"):
        fd.to_qiskit(circ)


def test_a_gate_that_is_unitary_only_to_single_precision():
    # In single precision, U U† of some of these rounds to exactly 1.
    for angle in np.linspace(0.1, 3, 30):
        circ, (cos, sin) = qtn.Circuit(1), (np.cos(angle), np.sin(angle))
        circ.apply_gate_raw(np.array([[cos, -sin], [sin, cos]], np.float32), (0,))
        assert exported(circ) == pytest.approx([cos, sin], abs=1e-6)


@pytest.mark.parametrize("name", ["spin{}", "b{}"])
def test_a_circuit_keeps_the_names_of_the_sites(rng, name):
    psi = random_mps(rng, [2] * 3)
    psi.site_ind_id = name
    circ = fd.mps_to_circuit(psi, 3, seed=0)
    assert set(circ.psi.outer_inds()) == set(psi.site_inds)
    assert infidelity(exported(circ), state(psi)) < 1e-6


def test_a_trainable_circuit_has_the_same_state_and_learns(rng):
    psi, other, info = random_mps(rng, [2] * 3), random_mps(rng, [2] * 3), {}
    circ = fd.to_trainable(fd.mps_to_circuit(psi, fidelity=0.999, seed=0, info=info))
    assert infidelity(circ.to_dense(optimize="greedy"), state(psi)) < 1e-9
    assert {gate.label for gate in circ.gates} == {"U3", "CX"}
    assert sum(gate.label == "CX" for gate in circ.gates) == info["cnots"]

    def loss(circ, target):
        return 1 - abs((circ.psi | target).contract(all, optimize="greedy")) ** 2

    constants = {"target": other.H / other.norm()}
    optimizer = qtn.TNOptimizer(
        circ, loss, loss_constants=constants, autodiff_backend="torch", progbar=False
    )
    trained = optimizer.optimize(25)
    assert (
        infidelity(exported(trained), state(other))
        < infidelity(state(psi), state(other)) / 20
    )


def test_openqasm_keeps_a_circuit_with_swaps():
    vector = np.eye(4).ravel() / 2
    qc = fd.to_qiskit(fd.mps_to_circuit(vector, 3, seed=0))
    text = qasm2.dumps(transpile(qc, basis_gates=["u3", "cx"], routing_method="none"))
    assert (
        infidelity(Statevector(qasm2.loads(text)).reverse_qargs().data, vector) < 1e-8
    )


@pytest.mark.parametrize("tagged", [False, True])
def test_three_controls(rng, tagged):
    circ = qtn.Circuit(4, tag_gate_numbers=tagged)
    for i in range(4):
        circ.apply_gate_raw(haar(rng, 2), (i,))
    circ.apply_gate_raw(haar(rng, 2), (2,), controls=(0, 1, 3))
    assert infidelity(exported(circ), circ.to_dense(optimize="greedy")) < 1e-10


@pytest.mark.parametrize("error", [0, 1e-9, 1e-6, 1e-3])
def test_a_swap_survives_the_default_transpile(rng, error):
    from qiskit import qasm2, transpile
    from qiskit.quantum_info import Statevector

    swap = np.eye(4)[[0, 2, 1, 3]] * np.exp([0, 0, 0, 1j * error])
    circ = qtn.Circuit(3)
    circ.apply_gate_raw(haar(rng, 4), (0, 1))
    circ.apply_gate_raw(np.kron(haar(rng, 2), haar(rng, 2)) @ swap, (2, 1))
    circ.swap(0, 1)
    text = qasm2.dumps(transpile(fd.to_qiskit(circ), basis_gates=["u3", "cx"]))
    found = Statevector(qasm2.loads(text)).reverse_qargs().data
    assert infidelity(found, circ.to_dense()) < 1e-8
