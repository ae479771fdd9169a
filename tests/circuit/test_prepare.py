import numpy as np
import pytest
import quimb.tensor as qtn
from scipy.linalg import expm

import quimb_fastdis as fd
from benchmarks.models import ground_state
from benchmarks.reference import gaussian, haar, infidelity
from quimb_fastdis.circuit import grow
from quimb_fastdis.mps.overlap import Overlap, bonds_of

from ..helpers import apply_gate, convert, random_mps, refused, state, unchanged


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
def test_the_fidelity_is_the_returned_circuits(rng, sites, layers, optimize):
    psi, info = random_mps(rng, [2] * sites), {}
    with unchanged(psi):
        circ = fd.mps_to_circuit(
            psi, layers, optimize=optimize, max_iterations=20, seed=0, info=info
        )
    assert type(circ) is qtn.Circuit
    assert 1 - info["fidelity"] == pytest.approx(
        infidelity(prepared(circ), state(psi)), abs=1e-10
    )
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
    assert infidelity(prepared(fd.mps_to_circuit(psi, layers, seed=0)), vector) < 1e-7


@pytest.mark.parametrize("bits", ["0000", "10+-1"])
def test_product_states_are_exact(bits):
    psi = qtn.MPS_computational_state(bits)
    assert infidelity(prepared(fd.mps_to_circuit(psi, 3)), state(psi)) < 1e-12


@pytest.mark.parametrize("in_slabs", [False, True])
def test_optimising_all_gates_together_pays(monkeypatch, in_slabs):
    if in_slabs:  # as for a circuit that is too wide and too deep to contract
        monkeypatch.setattr(grow, "_FIT_WORK", 0)
        monkeypatch.setattr(grow, "_MEASURE_WORK", 0)
    psi, info = ground_state("Heisenberg", 10), {}
    rough = fd.mps_to_circuit(psi, 6, optimize=False, seed=0)
    circ = fd.mps_to_circuit(psi, 6, max_iterations=300, seed=0, info=info)
    error = infidelity(prepared(circ), state(psi))
    assert error < infidelity(prepared(rough), state(psi)) / 3
    assert 1 - info["fidelity"] == pytest.approx(error, abs=1e-9)


@pytest.mark.parametrize(
    ("sites", "layers"), [(4, range(6)), (12, range(1, 3)), (13, range(3))]
)
def test_the_gradient_matches_finite_differences(rng, sites, layers):
    bonds = [1, *[3] * (sites - 1), 1]
    bra, ket = (
        [gaussian(rng, bonds[i], 2, bonds[i + 1]) for i in range(sites)] for _ in "bk"
    )
    overlap = Overlap(bra, ket, layers)
    assert overlap.sideways == (sites > 4)
    gates = np.array([haar(rng, 4) for _ in bonds_of(sites, layers)])
    X = gaussian(rng, *gates.shape)
    ahead, behind = (overlap.log_fidelity(gates @ expm(h * X)) for h in (1e-6, -1e-6))
    slope = np.vdot(overlap.cost_and_gradient(gates)[1], gates @ X).real
    assert slope == pytest.approx((behind - ahead) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("backend", ["torch", "jax"])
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
    with pytest.raises(TypeError, match="Circuit"):
        fd.to_qiskit(psi)
