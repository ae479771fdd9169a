import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import quimb_fastdis as fd
from benchmarks.reference import gaussian, haar, infidelity

from ..helpers import assert_close, cut_entropy, dense, replay, state


def cores_of(rng, bonds, sizes):
    """Cores (l, p, r) and their vector. The first bond closes a ring."""
    cores = [
        gaussian(rng, left, size, right)
        for left, size, right in zip(bonds, sizes, [*bonds[1:], bonds[0]])
    ]
    product = np.eye(bonds[0])
    for core in cores:
        product = np.tensordot(product, core, 1)
    return cores, np.trace(product, axis1=0, axis2=-1)


@given(
    st.lists(st.tuples(st.integers(1, 3), st.integers(2, 3)), min_size=1, max_size=5),
    st.sampled_from(["lrp", "lpr", "plr"]),
    st.booleans(),
    st.integers(0),
)
def test_cores_are_read_rightly_or_not_at_all(sites, order, trimmed, seed):
    cores, vector = cores_of(np.random.default_rng(seed), *zip(*sites))
    arrays = [x.transpose(["lpr".index(leg) for leg in order]) for x in cores]
    if trimmed and len(cores) > 1 and len(cores[0]) == 1:
        arrays[0] = arrays[0].squeeze(order.index("l"))
        arrays[-1] = arrays[-1].squeeze(order.index("r"))
    assert_close(state(fd.as_mps(arrays, shape=order)), vector)
    if order != "plr":
        try:
            psi = fd.as_mps(tuple(arrays))
        except ValueError as error:
            assert "shape=" in str(error) or "column vectors" in str(error)
        else:
            assert_close(state(psi), vector)


def test_every_function_reads_cores():
    up, down = np.eye(2).reshape(2, 1, 2, 1)
    neel, ring = [up, down, up, down], qtn.MPS_rand_state(5, 3, cyclic=True, seed=0)
    expected = state(qtn.MPS_neel_state(4))
    assert infidelity(fd.mps_to_circuit(neel, 1).to_dense(), expected) < 1e-12
    assert_close(state(fd.mps_to_mera(ring.arrays, None)), state(ring))
    assert_close(state(fd.compress_mps(neel, 1, 0)[0]), expected)
    out, gates = fd.disentangle_mps(ring.arrays, 1)
    assert_close(state(out), replay(state(ring), gates))


def test_nested_lists_and_rows_stay_amplitudes(rng):
    data = gaussian(rng, 4, 1, 2, 1)
    for psi in data.tolist(), list(data.reshape(4, 2)), list(data.reshape(4, 1, 2)):
        assert_close(state(fd.as_mps(psi)).ravel(), data.ravel())


@pytest.mark.parametrize(
    ("psi", "options", "match"),
    [
        ([np.ones((2, 2, 2))] * 3, {}, "fit two orders.*shape="),
        ([np.ones((1, 2, 3)), np.ones((4, 2, 1))], {}, "do not match"),
        ([np.ones((2, 1))] * 4, {}, "column vectors"),
        ([[1, 2], [3]], {}, "ragged"),
        ([np.ones((1, 2, 1))] * 2, {"shape": "lr"}, "shape must"),
        ([np.ones((1, 2, 1))] * 2, {"dims": 2}, "dims is for amplitudes"),
        (np.ones(6), {"shape": "lrp"}, "no list"),
        (np.ones(6), {"dims": (2, 2)}, "multiply"),
        (np.broadcast_to(np.int8(1), (2**20, 2**20)), {}, "max_size"),
    ],
)
def test_wrong_calls(psi, options, match):
    with pytest.raises(ValueError, match=match):
        fd.as_mps(psi, **options)


def test_amplitudes_of_other_dimensions_and_their_truncation(rng):
    data, info = gaussian(rng, 3, 2, 4, 3), {}
    assert_close(state(fd.as_mps(data.ravel(), dims=data.shape)), data)
    assert_close(state(fd.as_mps(data, dims=3)).ravel(), np.pad(data.ravel(), (0, 9)))
    psi = fd.as_mps(data, dims=data.shape, max_bond=4, info=info)
    assert psi.max_bond() == 4 and psi.norm() == pytest.approx(np.linalg.norm(data))
    assert info["discarded"] == pytest.approx(infidelity(state(psi), data))


def test_a_statevector_comes_back_from_its_circuit(rng):
    vector = Statevector(gaussian(rng, 8))
    back = Statevector(fd.to_qiskit(fd.mps_to_circuit(vector, fidelity=0.999999)))
    assert infidelity(back.data, vector.data) < 1e-6
    mixed = Statevector(gaussian(rng, 6), dims=(2, 3))
    assert_close(state(fd.as_mps(mixed)), mixed.data.reshape(3, 2).T)


@pytest.mark.parametrize("forms", ["BBBBB", "AAABB", "ACGBA"])
@pytest.mark.parametrize("conserve", ["Sz", None])
def test_a_tenpy_state(conserve, forms):
    tenpy = pytest.importorskip("tenpy")
    options = {"S": 1, "L": 5, "conserve": conserve, "hz": 0.3, "D": 0.2}
    model = tenpy.SpinChain(options | {"bc_MPS": "finite"})
    start = ["up", "down", "up", "0.0", "up"]
    psi = tenpy.MPS.from_lat_product_state(model.lat, [[label] for label in start])
    tenpy.TEBDEngine(psi, model, {"dt": 0.1, "N_steps": 5, "trunc_params": {}}).run()
    expected = psi.expectation_value("Sz"), psi.entanglement_entropy()
    psi.convert_form(list(forms))
    psi.norm = 2.0
    vector = state(fd.as_mps(psi))
    assert np.linalg.norm(vector) == pytest.approx(2)
    for i in range(5):
        weights = (abs(np.moveaxis(vector, i, 0).reshape(3, -1)) ** 2).sum(1) / 4
        assert weights @ [-1, 0, 1] == pytest.approx(expected[0][i])
    assert [cut_entropy(vector, n) for n in range(1, 5)] == pytest.approx(expected[1])


def tenpy_chain(kind):
    """A model with conserved charges, and an entangled state of it."""
    tenpy = pytest.importorskip("tenpy")
    if kind == "spins":
        model = tenpy.SpinChain({"L": 6, "S": 1, "conserve": "Sz", "D": 0.2})
        labels = ["up", "up", "down", "0.0", "up", "down"]
    else:
        model = tenpy.FermiHubbardChain({"L": 6, "U": 2.0})
        labels = ["up", "full", "empty", "down", "up", "empty"]
    psi = tenpy.MPS.from_lat_product_state(model.lat, [[label] for label in labels])
    tenpy.TEBDEngine(psi, model, {"dt": 0.1, "N_steps": 3, "trunc_params": {}}).run()
    psi.canonical_form()
    return model, psi


@pytest.mark.parametrize("groups", [[2], [3], [4], [2, 3]])
@pytest.mark.parametrize("kind", ["spins", "fermions"])
def test_grouped_tenpy_sites_keep_the_order_of_their_states(kind, groups):
    _, psi = tenpy_chain(kind)
    expected = state(fd.as_mps(psi)).ravel()
    for size in groups:
        psi.group_sites(size)
    assert_close(state(fd.as_mps(psi)).ravel(), expected)


def test_a_tenpy_state_with_the_mixer_on():
    tenpy = pytest.importorskip("tenpy")
    model, psi = tenpy_chain("spins")
    options = {"mixer": True, "trunc_params": {"chi_max": 40}}
    engine = tenpy.TwoSiteDMRGEngine(psi, model, options)
    engine.mixer_activate()
    engine.sweep()
    assert any(np.ndim(S) != 1 for S in psi._S)
    ours = state(fd.as_mps(psi))
    engine.mixer_cleanup()
    assert infidelity(ours, state(fd.as_mps(psi))) < 1e-12
    assert cut_entropy(ours, 3) == pytest.approx(
        psi.entanglement_entropy()[2], abs=1e-3
    )


@pytest.mark.parametrize("conserve", ["Sz", "parity", None])
def test_a_tenpy_purification_becomes_the_root_of_its_density_matrix(conserve):
    tenpy = pytest.importorskip("tenpy")
    model = tenpy.SpinChain({"L": 3, "S": 1, "conserve": conserve, "hz": 0.7})
    psi = tenpy.PurificationMPS.from_infiniteT(model.lat.mps_sites())
    options = {"dt": 0.1, "trunc_params": {"chi_max": 99, "svd_min": 1e-12}}
    tenpy.PurificationTEBD(psi, model, options).run_imaginary(0.5)
    M, _ = fd.disentangle_mps(psi, 2, seed=0)
    root = dense(M, [*M.upper_inds, *M.lower_inds])
    weights = (abs(root) ** 2).sum((1, 2, 3, 4, 5))
    expected = psi.expectation_value("Sz")[0]
    assert weights @ [-1, 0, 1] / weights.sum() == pytest.approx(expected)
    with pytest.raises(TypeError, match="purification"):
        fd.mps_to_circuit(psi, 1)


@pytest.mark.parametrize(("qubits", "gates"), [(1, 0), (2, 0), (4, 0), (2, 1), (5, 6)])
def test_the_mps_of_qiskit_aer(rng, qubits, gates):
    aer = pytest.importorskip("qiskit_aer")
    circuit = QuantumCircuit(qubits)
    for qubit in range(qubits):
        circuit.unitary(haar(rng, 2), [qubit])
    for _ in range(gates):
        circuit.unitary(haar(rng, 4), rng.choice(qubits, 2, replace=False).tolist())
    expected = Statevector(circuit).reverse_qargs().data
    circuit.append(aer.library.SaveMatrixProductState(qubits), range(qubits))
    result = aer.AerSimulator(method="matrix_product_state").run(circuit).result()
    gammas, lambdas = result.data(0)["matrix_product_state"]
    assert_close(state(fd.as_mps((gammas, lambdas))).ravel(), expected, 1e-7)
    with pytest.raises(ValueError, match=r"whole pair \(gammas, lambdas\)"):
        fd.as_mps(gammas)
    with pytest.raises(ValueError, match="lambdas of psi do not fit"):
        fd.as_mps((gammas, [np.ones(7)]))
