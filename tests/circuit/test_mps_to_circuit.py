import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import transpile

import quimb_fastdis as fd
from benchmarks.models import ground_state
from benchmarks.reference import gaussian, haar, infidelity
from quimb_fastdis.mps.fit import optimize as fit

from ..helpers import (
    GPUS,
    apply_gate,
    convert,
    may_warn,
    random_mps,
    refused,
    state,
    unchanged,
)


def prepared(circ):
    """The circuit's state, gate by gate."""
    psi = np.eye(1, 2**circ.N).reshape([2] * circ.N)
    for gate in circ.gates:
        n = len(gate.qubits)
        psi = np.tensordot(
            gate.array.reshape([2] * 2 * n), psi, (range(n, 2 * n), gate.qubits)
        )
        psi = np.moveaxis(psi, range(n), gate.qubits)
    return psi


@pytest.mark.parametrize("optimize", [False, True])
@pytest.mark.parametrize(
    ("sites", "layers"),
    [(1, 1), (2, 1), (2, 4), (3, 1), (3, 2), (6, 3), (7, 1), (7, 4), (12, 2)],
)
@may_warn("The fidelity is only")
def test_the_fidelity_is_the_returned_circuits(rng, sites, layers, optimize):
    psi, info = random_mps(rng, [2] * sites), {}
    with unchanged(psi):
        circ = fd.mps_to_circuit(
            psi,
            layers,
            layout="brickwork",
            optimize=optimize,
            max_iterations=20,
            seed=0,
            info=info,
        )
    assert type(circ) is qtn.Circuit
    assert 1 - info["fidelity"] == pytest.approx(
        infidelity(prepared(circ), state(psi)), abs=1e-10
    )
    assert len(info["fidelities"]) == len(info["cnot_counts"]) == layers
    assert (np.diff(info["fidelities"]) > -1e-10).all()
    assert infidelity(circ.to_dense(optimize="greedy"), prepared(circ)) < 1e-10
    depth = [0] * sites
    for i, j in (gate.qubits for gate in circ.gates if len(gate.qubits) > 1):
        assert j == i + 1
        depth[i] = depth[j] = max(depth[i], depth[j]) + 1
    assert max(depth) <= layers


@pytest.mark.parametrize(("sites", "layers"), [(5, 1), (5, 2), (8, 2), (6, 3)])
def test_a_planted_circuit_is_found(rng, sites, layers):
    vector = np.eye(1, 2**sites).reshape([2] * sites)
    for layer in reversed(range(layers)):
        for i in range(layer % 2, sites - 1, 2):
            vector = apply_gate(vector, haar(rng, 4).reshape([2] * 4), (i, i + 1))
    psi = qtn.MatrixProductState.from_dense(vector.ravel())
    circ = fd.mps_to_circuit(psi, layers, layout="brickwork", seed=0)
    assert infidelity(prepared(circ), vector) < 1e-7


@pytest.mark.parametrize("bits", ["0000", "10+-1"])
def test_product_states_are_exact(bits):
    psi = qtn.MPS_computational_state(bits)
    assert infidelity(prepared(fd.mps_to_circuit(psi, 3)), state(psi)) < 1e-12


@pytest.mark.parametrize("in_blocks", [False, True])
def test_optimising_all_gates_together_pays(monkeypatch, in_blocks):
    if in_blocks:  # as for a circuit that is too wide and too deep to contract
        monkeypatch.setattr(fit, "_FIT_WORK", 0)
        monkeypatch.setattr(fit, "_MEASURE_WORK", 0)
    psi, info = ground_state("Heisenberg", 10), {}
    rough = fd.mps_to_circuit(psi, 6, optimize=False, seed=0)
    circ = fd.mps_to_circuit(psi, 6, max_iterations=200, seed=0, info=info)
    error = infidelity(prepared(circ), state(psi))
    assert error < infidelity(prepared(rough), state(psi)) / 3
    assert 1 - info["fidelity"] == pytest.approx(error, abs=1e-9)


@pytest.mark.parametrize("backend", ["torch", "jax", *GPUS])
def test_other_backends_in_single_precision(rng, backend):
    psi, info = random_mps(rng, [2] * 4).astype("complex64"), {}
    circ = fd.mps_to_circuit(convert(psi, backend), 2, max_iterations=20, info=info)
    assert 1 - info["fidelity"] == pytest.approx(
        infidelity(prepared(circ), state(psi)), abs=1e-5
    )


def test_wrong_calls(rng):
    psi = random_mps(rng, [2, 3, 2])
    with refused(psi, "qubits.*site 1.*3"):
        fd.mps_to_circuit(psi, 2)
    with refused(psi, "layers"):
        fd.mps_to_circuit(psi, 0)
    qubits = random_mps(rng, [2] * 3)
    for options, match in [
        ({}, "layers.*fidelity"),
        ({"fidelity": 1.5}, "fidelity"),
        ({"fidelity": 0}, "fidelity"),
        ({"layers": 1, "layout": "ladder"}, "layout.*staircase"),
        ({"layers": 1, "real": True}, "real state"),
    ]:
        with refused(qubits, match, (TypeError, ValueError)):
            fd.mps_to_circuit(qubits, **options)
    with pytest.raises(TypeError, match="Circuit"):
        fd.to_qiskit(psi)


def check_report(circ, info, vector):
    """The fidelity is a simulation's, and the CNOTs are those that Qiskit needs."""
    assert 1 - info["fidelity"] == pytest.approx(
        infidelity(prepared(circ), vector), abs=1e-10
    )
    qc = transpile(fd.to_qiskit(circ), basis_gates=["u3", "cx"], routing_method="none")
    assert info["cnots"] == info["cnot_counts"][-1] == qc.count_ops().get("cx", 0)
    assert info["cnot_depth"] == qc.depth(lambda step: step.name == "cx")


@pytest.mark.parametrize("sites", [8, 10, 12])
def test_gates_that_end_near_a_cnot_are_counted_as_qiskit_does(sites):
    psi, info = ground_state("Heisenberg", sites), {}
    circ = fd.mps_to_circuit(psi, 2, layout="staircase", seed=0, info=info)
    check_report(circ, info, state(psi))


def bond_two_states(rng, sites):
    yield random_mps(rng, [2] * sites, 2)
    yield random_mps(rng, [2] * sites, 2, real=True)
    yield random_mps(rng, [2] * sites, 1)
    yield fd.as_mps(np.sin(np.linspace(0, 3, 2**sites) + 1))
    if sites > 1:
        yield qtn.MPS_ghz_state(sites)
        yield qtn.MPS_w_state(sites)


@pytest.mark.parametrize("layout", ["staircase", "sweep"])
@pytest.mark.parametrize("sites", [1, 2, 3, 6, 9])
def test_one_layer_prepares_any_state_of_bond_two(rng, sites, layout):
    for psi in bond_two_states(rng, sites):
        info = {}
        circ = fd.mps_to_circuit(psi, 1, layout=layout, seed=0, info=info)
        assert infidelity(prepared(circ), state(psi)) < 1e-10
        assert info["cnots"] <= (
            0 if sites == 1 or psi.max_bond() == 1 else 2 * sites - 3
        )
        check_report(circ, info, state(psi))


@settings(max_examples=40)
@given(
    st.integers(1, 7),
    st.integers(1, 4),
    st.integers(1, 4),
    st.booleans(),
    st.sampled_from(["brickwork", "staircase", "sweep"]),
    st.integers(0),
)
def test_the_report_of_any_layout(sites, bond, layers, real, layout, seed):
    psi, info = random_mps(np.random.default_rng(seed), [2] * sites, bond, real), {}
    circ = fd.mps_to_circuit(
        psi, layers, layout=layout, real=real, max_iterations=15, seed=seed, info=info
    )
    check_report(circ, info, state(psi))
    assert (np.diff(info["fidelities"]) > -1e-10).all()
    if real:
        pairs = [gate.array for gate in circ.gates if len(gate.qubits) == 2]
        assert not any(map(np.iscomplexobj, pairs))
        assert info["cnots"] <= 2 * len(pairs)


@pytest.mark.parametrize("layout", ["brickwork", "staircase"])
def test_a_deeper_run_passes_through_the_shallower_one(layout):
    psi, reports = ground_state("Heisenberg", 8), [{}, {}]
    for layers, info in zip((2, 3), reports):
        fd.mps_to_circuit(
            psi, layers, layout=layout, max_iterations=30, seed=0, info=info
        )
    assert reports[0]["fidelities"] == reports[1]["fidelities"][:2]
    assert reports[0]["fidelity"] < reports[1]["fidelity"]


def test_a_staircase_runs_from_the_centre_outwards():
    psi, info = ground_state("Ising", 12), {}
    circ = fd.mps_to_circuit(psi, fidelity=0.999, seed=0, info=info)
    assert circ.gates[0].qubits == (5, 6)
    assert info["fidelities"][-2] < 0.999 <= info["fidelity"]
    assert (info["cnots"], info["cnot_depth"]) == (43, 15)
    check_report(circ, info, state(psi))


def test_a_real_state_in_a_complex_gauge_gets_real_gates(rng):
    psi = random_mps(rng, [2] * 5, 3, real=True).astype("complex128") * np.exp(0.7j)
    psi.insert_gauge(gaussian(rng, 3, 3), 1, 2)
    info = {}
    circ = fd.mps_to_circuit(psi, 2, layout="staircase", seed=0, info=info)
    assert not any(np.iscomplexobj(gate.array) for gate in circ.gates)
    check_report(circ, info, state(psi))


def test_a_fidelity_out_of_reach_warns(rng):
    psi, info = random_mps(rng, [2] * 6, 8), {}
    with pytest.warns(UserWarning, match="layers=2 ran out") as caught:
        fd.mps_to_circuit(psi, 2, fidelity=0.9999, max_iterations=20, seed=0, info=info)
    assert f"{info['fidelity']:.6g}" in str(caught[0].message)
    with pytest.warns(UserWarning, match="stalled"):
        circ = fd.mps_to_circuit(psi, fidelity=0.9999, max_bond=2, seed=0, info=info)
    assert len(info["fidelities"]) == 1
    check_report(circ, info, state(psi))


def test_amplitudes_and_rings(rng):
    image, info = rng.random((3, 5)) * 1e9, {}
    circ = fd.mps_to_circuit(image, fidelity=0.9999, seed=0)
    assert infidelity(prepared(circ), np.append(image, 0)) < 1e-4
    ring = qtn.MPS_rand_state(6, 2, cyclic=True, seed=0)
    circ = fd.mps_to_circuit(ring, 2, seed=0, info=info)
    check_report(circ, info, state(ring))


@pytest.mark.parametrize("layout", ["staircase", "sweep"])
@pytest.mark.parametrize("basis", ["computational", "real", "complex"])
def test_a_ghz_state_takes_one_cnot_for_each_bond(rng, layout, basis):
    psi, info = qtn.MPS_ghz_state(12), {}
    for i in range(12) if basis != "computational" else ():
        psi.gate_(haar(rng, 2, basis == "real"), i, contract=True)
    circ = fd.mps_to_circuit(psi, 1, layout=layout, seed=0, info=info)
    assert info["cnots"] == 11 and info["fidelity"] > 1 - 1e-10
    check_report(circ, info, state(psi))


def test_no_layer_is_added_to_an_exact_circuit():
    info = {}
    circ = fd.mps_to_circuit(qtn.MPS_ghz_state(4), 100, seed=0, info=info)
    assert circ.num_gates <= 5 and len(info["fidelities"]) == 100
    check_report(circ, info, state(qtn.MPS_ghz_state(4)))


def test_the_default_layout_is_a_staircase():
    info = {}
    fd.mps_to_circuit(qtn.MPS_ghz_state(12), 3, seed=0, info=info)
    assert (info["fidelity"], info["cnots"]) == (pytest.approx(1), 11)
