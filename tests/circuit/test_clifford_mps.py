"""`CircuitCliffordMPS`, against dense vectors and known outcomes."""

import subprocess
import sys
from functools import reduce
from unittest import mock

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import stim
from hypothesis import given, settings
from hypothesis import strategies as st
from quimb.tensor.circuit import CONSTANT_GATES, GATE_SIZE, PARAM_GATES
from scipy.stats import chisquare

import quimb_fastdis as fd
from benchmarks.frame_cases import doped_clifford, hidden_shift
from benchmarks.reference import gaussian, haar, infidelity
from quimb_fastdis.circuit.frame import disentangling

from ..helpers import convert, random_mps, state, unchanged

PARAMETER_COUNTS = {"U3": 3, "CU3": 3, "FSIMG": 5, "SU4": 15} | dict.fromkeys(
    ["U2", "CU2", "FSIM", "FS", "GIVENS2", "XXPLUSYY", "XXMINUSYY"], 2
)
NAMES = sorted([*CONSTANT_GATES, *PARAM_GATES])


def random_gate(rng, name, count):
    """A gate of this name, at times with controls, and at times at Clifford angles."""
    qubits = rng.permutation(count).tolist()
    size = int(rng.integers(1, 4)) if name == "raw" else GATE_SIZE[name]
    controls = qubits[size : size + rng.integers(1, 6)] if rng.random() < 0.25 else None
    if name == "raw":
        return qtn.Gate.from_raw(haar(rng, 2**size), qubits[:size], controls or None)
    angles = rng.normal(
        size=0 if name in CONSTANT_GATES else PARAMETER_COUNTS.get(name, 1)
    )
    special = rng.integers(8, size=len(angles)) * np.pi / 4
    angles = np.where(rng.random(len(angles)) < 0.5, angles, special)
    return qtn.Gate(name, angles, qubits[:size], controls or None)


def dense_run(gates, count, start=None):
    vector = np.eye(1, 2**count) if start is None else start
    vector = vector.reshape([2] * count).astype(complex)
    for gate in gates:
        if not isinstance(gate, qtn.Gate):
            gate = qtn.circuit.parse_to_gate(gate)
        controls = gate.controls or ()
        axes = [*controls, *gate.qubits]
        view = np.moveaxis(vector, axes, range(len(axes)))[(1,) * len(controls)]
        size = 2 ** len(gate.qubits)
        matrix = np.asarray(gate.array).reshape(size, size)
        view[...] = (matrix @ view.reshape(size, -1)).reshape(view.shape)
    return vector.ravel()


def assert_same_state(found, expected, tol=1e-10):
    found = np.ravel(found)
    phase = np.vdot(found, expected)
    distance = np.linalg.norm(found * phase / abs(phase) - expected)
    assert distance < tol * np.linalg.norm(expected)


def pauli_matrix(letters):
    return reduce(np.kron, [np.asarray(qu.pauli(letter)) for letter in letters])


def assert_right_statistics(samples, vector):
    expected = len(samples) * abs(vector) ** 2 / np.linalg.norm(vector) ** 2
    found = np.bincount([int(b, 2) for b in samples], minlength=len(vector))
    assert not found[expected < 1e-9].any()
    rare = expected < 5
    found = np.append(found[~rare], found[rare].sum() + 1)
    expected = np.append(expected[~rare], expected[rare].sum() + 1)
    assert chisquare(found, expected, ddof=-1).pvalue > 1e-6


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from([*NAMES, "raw", "H", "CX", "T"]), min_size=1, max_size=20),
    st.integers(3, 7),
    st.booleans(),
    st.integers(0, 2**32),
)
def test_every_result_is_the_dense_vectors(names, count, has_psi0, seed):
    rng = np.random.default_rng(seed)
    gates = [random_gate(rng, name, count) for name in names]
    psi0 = 3 * random_mps(rng, [2] * count, 2) if has_psi0 else None
    vector = dense_run(gates, count, state(psi0) if has_psi0 else None)
    norm = np.linalg.norm(vector) ** 2
    circ = fd.CircuitCliffordMPS.from_gates(gates, count, psi0=psi0, cutoff=0.0)
    assert_same_state(circ.to_dense(), vector)
    assert circ.fidelity_estimate() == pytest.approx(1, abs=1e-14)

    for _ in range(4):
        letters = "".join(rng.choice(list("IXYZ"), count))
        expected = np.vdot(vector, pauli_matrix(letters) @ vector).real
        assert circ.pauli_expectation(letters) / norm == pytest.approx(
            expected / norm, abs=1e-10
        )
    G = gaussian(rng, 4, 4)
    where = rng.permutation(count)[:2]
    expected = np.vdot(vector, dense_run([(G, *where)], count, vector)) / norm
    assert circ.local_expectation(G, where, normalized=True) == pytest.approx(
        expected, abs=1e-10
    )

    samples = list(circ.sample(2000, seed=seed))
    assert_right_statistics(samples, vector)
    for b in samples[0], format(rng.integers(2**count), f"0{count}b"):
        assert circ.probability(b) == pytest.approx(
            abs(vector[int(b, 2)]) ** 2 / norm, abs=1e-10
        )
    assert_same_state(circ.to_dense(), vector)


@pytest.mark.parametrize("name", NAMES)
def test_each_named_gate_in_a_scrambled_frame(rng, name):
    gates = [*doped_clifford(5, 3, 0, layers=3), random_gate(rng, name, 5)]
    circ = fd.CircuitCliffordMPS.from_gates(gates)
    assert_same_state(circ.to_dense(), dense_run(gates, 5))


def test_the_frame_times_the_mps_is_the_state():
    gates = doped_clifford(6, 9, 1, layers=2)
    psi0 = qtn.MPS_rand_state(6, 2, site_ind_id="q{}", seed=0) * 1e5
    vector = dense_run(gates, 6, state(psi0))
    with unchanged(psi0):
        circ = fd.CircuitCliffordMPS(psi0=psi0)
        circ.apply_gates(gates)
    frame = circ.frame.to_unitary_matrix(endian="big")
    assert_same_state(frame @ state(circ.mps).ravel(), vector, 1e-6)
    assert_same_state(
        circ.psi.to_dense([f"q{i}" for i in range(6)], optimize="greedy"), vector
    )
    assert_same_state(state(fd.as_mps(circ.psi)), vector)
    assert_same_state(circ.to_dense(reverse=True), vector.reshape([2] * 6).T.ravel())

    circ.frame.append(stim.Tableau.from_named_gate("H"), [0])
    circ.mps[2].data[...] = 0
    other = circ.copy()
    other.apply_gates([("H", 0), ("T", 0)])
    assert_same_state(circ.to_dense(), vector)
    assert other.num_gates == circ.num_gates + 2 == len(gates) + 2


def test_one_qubit():
    circ = fd.CircuitCliffordMPS(1)
    circ.rx(0.3, 0)
    circ.shrink()
    assert circ.pauli_expectation("Y") == pytest.approx(-np.sin(0.3))
    assert_same_state(circ.to_dense(), dense_run(circ.gates, 1))
    assert_right_statistics(list(circ.sample(1000, seed=0)), dense_run(circ.gates, 1))


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_follows_the_true_fidelity(seed):
    gates = doped_clifford(10, 19, seed, layers=6)
    circ = fd.CircuitCliffordMPS.from_gates(gates, max_bond=12)
    true = 1 - infidelity(circ.to_dense(), dense_run(gates, 10))
    assert circ.mps.max_bond() == 12 and 0.2 < true < 0.999
    assert circ.error_estimate() == pytest.approx(1 - true, rel=0.1)
    assert np.linalg.norm(circ.to_dense()) == pytest.approx(1)
    assert_right_statistics(list(circ.sample(300, seed=0)), np.ravel(circ.to_dense()))


@pytest.mark.parametrize("per_gate", [False, True])
def test_a_limit_cuts_psi0_at_its_first_gate(rng, per_gate):
    psi0 = random_mps(rng, [2] * 8, 8)
    circ = fd.CircuitCliffordMPS(psi0=psi0, max_bond=None if per_gate else 5)
    assert circ.mps.max_bond() == 8
    circ.apply_gate("T", 0, **({"max_bond": 5} if per_gate else {}))
    lost = infidelity(circ.to_dense(), dense_run(circ.gates, 8, state(psi0)))
    assert circ.mps.max_bond() == 5
    assert circ.error_estimate() == pytest.approx(lost)


def test_t_gates_up_to_the_qubits_add_no_entanglement():
    gates = doped_clifford(100, 20, 0)
    circ = fd.CircuitCliffordMPS.from_gates(gates)
    assert circ.mps.max_bond() == 1 and circ.fidelity_estimate() == 1


def test_an_echo_on_100_qubits():
    gates = [("X", 7), *doped_clifford(100, 40, 1, layers=3)]
    adjoints = {"S": "SDG", "SX": "SXDG", "T": "TDG"}
    circ = fd.CircuitCliffordMPS.from_gates(gates)
    assert circ.pauli_expectation({7: "Z"}) == 0
    circ.apply_gates((adjoints.get(name, name), *q) for name, *q in gates[:0:-1])
    assert set(circ.sample(3, seed=0)) == {"0" * 7 + "1" + "0" * 92}
    assert circ.fidelity_estimate() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(("count", "ccz_gates"), [(60, 24), (100, 40)])
def test_a_hidden_shift(count, ccz_gates):
    gates, shift = hidden_shift(count, ccz_gates, 0)
    circ = fd.CircuitCliffordMPS.from_gates(gates, max_bond=64)
    assert list(circ.sample(1, seed=0)) == [shift]
    assert circ.error_estimate() < 1e-12 and circ.xeb([shift]) == pytest.approx(
        2**count
    )


def test_a_gate_with_fifty_controls():
    circ = fd.CircuitCliffordMPS(51)
    circ.apply_gates(("RY", 3.0, i) for i in range(50))
    circ.apply_gate("X", 50, controls=range(50))
    assert circ.pauli_expectation({50: "Z"}) == pytest.approx(
        1 - 2 * np.sin(1.5) ** 100
    )


def test_many_tiny_rotations_add_up():
    circ = fd.CircuitCliffordMPS.from_gates([("RX", 1e-7, 0)] * 100)
    assert circ.pauli_expectation("Y") == pytest.approx(-1e-5)


def test_a_clifford_gate_is_found_in_any_form():
    """Within a larger gate, at a Clifford angle, and in single precision."""
    H, T = np.asarray(qu.hadamard()), np.asarray(qu.T_gate())
    circ = fd.CircuitCliffordMPS.from_gates(doped_clifford(8, 1, 0)[:-1])
    circ.apply_gate("RZZ", np.pi / 2, 0, 5)
    circ.apply_gate_raw(np.kron(H, qu.CNOT()).astype("complex64"), (1, 3, 2))
    circ.apply_gate("Y", 1, controls=[4])
    circ.apply_gate_raw(H @ T @ H @ qu.S_gate(), [2])
    circ.apply_gate("FSIM", np.pi / 2, 0.0, 6, 7)
    assert sum(abs(t.data).min() > 0 for t in circ.mps) == 1
    assert_same_state(circ.to_dense(), dense_run(circ.gates, 8), 1e-6)


def test_a_gate_that_is_not_unitary(rng):
    gates = [
        *doped_clifford(4, 3, 0),
        (np.diag([1.0, 0]), 2),
        (gaussian(rng, 4, 4), 3, 0),
    ]
    circ = fd.CircuitCliffordMPS.from_gates(gates)
    assert_same_state(circ.to_dense(), dense_run(gates, 4))
    assert circ.fidelity_estimate() == pytest.approx(1)


def test_the_readers_and_parametrized_gates():
    text = """OPENQASM 2.0; include "qelib1.inc"; qreg q[3];
        h q[0]; ccx q[0],q[1],q[2]; u3(0.1,0.2,0.3) q[1]; cu1(pi/8) q[1],q[0];"""
    text = text.replace("; ", ";\n")
    circuits = [
        fd.CircuitCliffordMPS.from_openqasm2_str(text),
        fd.CircuitCliffordMPS.from_qsim_str("3\n0 hz_1_2 0\n0 t 1\n1 fs 0 2 0.3 0.7"),
    ]
    for circ in circuits:
        assert_same_state(circ.to_dense(), dense_run(circ.gates, 3))
    circ.ry(0.4, 1, parametrize=True)
    assert circ.pauli_expectation("IX_") == pytest.approx(np.sin(0.4))
    with pytest.raises(NotImplementedError, match="new circuit"):
        circ.set_params({3: np.ones(1)})


@pytest.mark.parametrize("backend", ["numpy", "torch"])
def test_a_shrunk_state_measures_in_the_original_basis(backend):
    chain = qtn.MPS_rand_state(10, 2, seed=0).to_dense().reshape([2] * 10)
    gates = [("CX", i, i + 1) for i in range(9)] + [("SWAP", 1, 8), ("SWAP", 3, 6)]
    vector = dense_run(gates, 10, np.asarray(chain))
    circ = fd.CircuitCliffordMPS(psi0=convert(fd.as_mps(vector), backend))
    before = circ.mps.max_bond()
    circ.shrink()
    assert circ.mps.max_bond() <= before / 4
    assert_same_state(circ.to_dense(), vector)
    circ.shrink(max_bond=1)
    assert circ.error_estimate() == pytest.approx(infidelity(circ.to_dense(), vector))
    assert circ.error_estimate() > 0.01


def fingerprint(circ):
    return (
        circ.num_gates,
        circ.frame,
        [t.data.tobytes() for t in circ.mps],
        circ.fidelity_estimate(),
    )


WRONG_CALLS = {
    "from 0 to 3": lambda c: c.apply_gates([("H", 0), ("T", 1), ("CX", 0, 4)]),
    r"not \[-1\]": lambda c: c.apply_gate("H", -1),
    "all differ": lambda c: c.apply_gate("X", 1, controls=[1]),
    "integer": lambda c: c.apply_gate("H", 0.5),
    "does not fit": lambda c: c.apply_gate_raw(np.eye(2), (0, 1)),
    "finite": lambda c: c.apply_gate("RX", np.nan, 0),
    "state zero": lambda c: c.apply_gates([(np.diag([1, 0]), 0), (np.diag([0, 1]), 0)]),
    "max_bond": lambda c: c.apply_gate("H", 0, max_bond=0),
    "method": lambda c: c.apply_gate("H", 0, method="eig"),
    "3 letters": lambda c: c.pauli_expectation("XYZ"),
    "only the letters": lambda c: c.pauli_expectation({0: "XX"}),
    "NaN": lambda c: c.local_expectation(np.full((2, 2), np.nan), 0),
    "4 bits": lambda c: c.probability("0120"),
    "seed": lambda c: c.sample(1, seed="a"),
    "fidelity": lambda c: c.shrink(fidelity=2),
    "qubits, whose": lambda _: fd.CircuitCliffordMPS(
        psi0=qtn.MPS_rand_state(3, 2, 3, seed=0)
    ),
    "operator": lambda _: fd.CircuitCliffordMPS(psi0=qtn.MPO_identity(3)),
    "match": lambda _: fd.CircuitCliffordMPS(2, qtn.MPS_neel_state(3)),
    "N must": lambda _: fd.CircuitCliffordMPS(0),
    "The frame": lambda _: fd.CircuitCliffordMPS(10**7),
    "dense state": lambda _: fd.CircuitCliffordMPS(60).to_dense(),
}


@pytest.mark.parametrize("match", WRONG_CALLS)
def test_a_wrong_call_changes_nothing(match):
    circ = fd.CircuitCliffordMPS.from_gates(doped_clifford(4, 6, 0))
    before = fingerprint(circ)
    with pytest.raises((TypeError, ValueError), match=match):
        WRONG_CALLS[match](circ)
    assert fingerprint(circ) == before


def test_work_beyond_max_size_is_refused():
    circ = fd.CircuitCliffordMPS(16, max_size=500)
    with pytest.raises(ValueError, match="max_size=500"):
        for gate in doped_clifford(16, 40, 0):
            before = fingerprint(circ) if gate[0] == "T" else None
            circ.apply_gate(gate)
    assert fingerprint(circ) == before


def test_ctrl_c_keeps_the_finished_gates():
    circ = fd.CircuitCliffordMPS(4)
    with (
        mock.patch.object(disentangling, "_has_gained", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        circ.apply_gates(doped_clifford(4, 9, 0))
    assert circ.num_gates > 50
    assert_same_state(circ.to_dense(), dense_run(circ.gates, 4))


def test_without_stim_the_class_names_the_extra():
    code = """import sys; sys.modules["stim"] = None
import quimb_fastdis as fd; print("ok"); fd.CircuitCliffordMPS(2)"""
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    )
    assert result.stdout == "ok\n" and "quimb_fastdis[stim]" in result.stderr


def test_the_export_to_qiskit():
    circ = fd.CircuitCliffordMPS.from_gates(doped_clifford(30, 2, 0))
    assert fd.to_qiskit(circ.copy()).size() == circ.num_gates
    with pytest.raises(ValueError, match="psi0"):
        fd.to_qiskit(fd.CircuitCliffordMPS(psi0=qtn.MPS_neel_state(2)))
