import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import chain_hamiltonian, ground_state
from benchmarks.reference import gaussian, haar, infidelity

from ..helpers import (
    GPUS,
    assert_close,
    convert,
    dense,
    kind,
    refused,
    replay,
    unchanged,
)


def matrix(H):
    return dense(H, [*H.upper_inds, *H.lower_inds])


def conjugated(H, gates):
    adjoints = [(np.conj(gate), (i + H.L, j + H.L)) for gate, (i, j) in gates]
    return replay(matrix(H), [*gates, *adjoints])


@given(
    st.lists(st.integers(1, 3), min_size=2, max_size=4),
    st.integers(0, 5),
    st.booleans(),
    st.integers(0),
)
def test_against_the_dense_matrix(sizes, count, real, seed):
    rng, last = np.random.default_rng(seed), len(sizes) - 1
    arrays = [
        gaussian(rng, *[2] * ((i > 0) + (i < last)), d, d, real=real)
        for i, d in enumerate(sizes)
    ]
    H, gates = qtn.MatrixProductOperator(arrays), []
    H.exponent = -3.0
    for i in rng.integers(last, size=count):
        a, b = rng.permutation([i, i + 1])
        gates.append(
            (haar(rng, sizes[a] * sizes[b]).reshape([sizes[a], sizes[b]] * 2), (a, b))
        )
    with unchanged(H):
        out = fd.transform_operator(H, gates)
    assert_close(matrix(out), conjugated(H, gates))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("model", ["Ising", "XX"])
def test_no_bond_is_larger_than_the_operators_rank(model, dtype):
    H, psi = chain_hamiltonian(model, 8), ground_state(model, 8)
    gates = fd.disentangle_mps(
        psi.astype(dtype), 4, layout="sweep", method="clifford", cutoff=1e-9
    )[1]
    out, exact = fd.transform_operator(H, gates), conjugated(H, gates)
    assert out.dtype == H.dtype
    assert_close(matrix(out), exact, 1e-5 if dtype == "float32" else 1e-12)
    paired = exact.transpose([n for i in range(8) for n in (i, i + 8)])
    ranks = [np.linalg.matrix_rank(paired.reshape(4**i, -1), 1e-3) for i in range(1, 8)]
    assert list(out.bond_sizes()) == ranks


def test_a_long_hamiltonian_keeps_a_small_bond_and_its_energy():
    H, psi = chain_hamiltonian("Ising", 40), ground_state("Ising", 40)
    phi, gates = fd.disentangle_mps(
        psi, 4, layout="sweep", method="clifford", cutoff=1e-14
    )
    out = fd.transform_operator(H, gates)
    assert out.max_bond() <= 6
    assert phi.H @ out.apply(phi) == pytest.approx(psi.H @ H.apply(psi), abs=1e-8)


@pytest.mark.parametrize("backend", ["numpy", "torch", "jax", "guard", *GPUS])
def test_a_truncation_is_reported(rng, backend):
    H, info = chain_hamiltonian("Heisenberg", 6), {}
    gates = [(haar(rng, 4, True).reshape([2] * 4), (i, i + 1)) for i in (0, 2, 4, 1, 3)]
    there = convert(H, backend)
    before = kind(there)
    assert fd.transform_operator_(there, gates, max_bond=8, info=info) is there
    assert kind(there) == before and there.max_bond() == 8
    assert (
        0.5 < infidelity(matrix(there), conjugated(H, gates)) / info["discarded"] < 1.5
    )


def test_wrong_calls():
    H, eye = chain_hamiltonian("Ising", 4), np.eye(4)
    for gates, match in [
        ([(eye, (0, 2))], "neighbours"),
        ([(eye, (3, 4))], "neighbours"),
        ([(np.eye(3), (0, 1))], "shape"),
        ([(eye * np.nan, (0, 1))], "NaN"),
        ([eye], "pair"),
        (None, "list"),
    ]:
        with refused(H, match, (TypeError, ValueError)):
            fd.transform_operator_(H, gates)
    with pytest.raises(TypeError, match="MatrixProductOperator"):
        fd.transform_operator(qtn.MPS_neel_state(4), [])


CZ = np.diag([1.0, 1, 1, -1])


def expectation(H, psi):
    """In double precision, and without ``H.exponent``, which DMRG ignores too."""
    edge = np.ones(1)
    for i, vector in enumerate(psi):
        left, right = ([H.bond(i, j)] if 0 <= j < H.L else [] for j in (i - 1, i + 1))
        W = H[i].transpose(*left, H.upper_ind(i), H.lower_ind(i), *right).data
        W = W.astype(complex).reshape(len(edge), 2, 2, -1)
        edge = np.einsum("l,u,d,ludr->r", edge, np.conj(vector), vector, W)
    return edge.item().real


def with_a_lazy_gate(H, gate, sites):
    H = H.gate_inds(gate, [H.upper_ind(i) for i in sites])
    return fd.as_mps(H.gate_inds(gate.conj(), [H.lower_ind(i) for i in sites]))


TRANSFORMS = {
    "transform_operator": lambda H, gate, sites: fd.transform_operator(
        H, [(gate, sites)]
    ),
    "as_mps": with_a_lazy_gate,
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(("sites", "dtype"), [(210, "float32"), (1100, "float64")])
def test_a_long_operator_keeps_its_scale_in_its_sites(name, sites, dtype):
    H = qtn.MPO_ham_ising(sites, j=4, bx=2).astype(dtype)
    out = TRANSFORMS[name](H, CZ.astype(dtype), (3, 4))
    assert out.exponent == 0 and out.dtype == dtype and out.max_bond() <= 5
    assert expectation(out, [[1, 0]] * sites) == pytest.approx(sites - 1, rel=1e-4)


@pytest.mark.parametrize("constant", [-390, 1e7])
@pytest.mark.parametrize(
    ("dtype", "cutoff"), [("complex64", 0), ("complex128", 1e-10), ("complex128", 1e-2)]
)
def test_a_constant_does_not_change_what_is_kept(rng, constant, dtype, cutoff):
    H = qtn.MPO_ham_ising(8, j=1, bx=0.5)
    gates = [(haar(rng, 4).astype(dtype), (i, i + 1)) for i in (0, 2, 4, 6, 3)]
    plain, shifted = (
        matrix(fd.transform_operator(x, gates, cutoff=cutoff)).reshape(256, 256)
        for x in (H, H + qtn.MPO_identity(8) * constant)
    )
    assert abs(shifted - constant * np.eye(256) - plain).max() < 1e-6
    if cutoff < 1e-3:
        energies = np.linalg.eigvalsh(matrix(H).reshape(256, 256))
        assert np.linalg.eigvalsh(plain) == pytest.approx(energies, abs=1e-9)


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("along_x", [False, True])
@pytest.mark.parametrize(
    ("sites", "dtype"), [(40, "float32"), (100, "float64"), (400, "float64")]
)
def test_a_projector_on_every_site_is_kept(name, along_x, sites, dtype):
    vector = np.array([1, 1]) / 2**0.5 if along_x else np.array([1.0, 0])
    projector = qtn.MPO_product_operator([np.outer(vector, vector)] * sites)
    H = qtn.MPO_ham_ising(sites, j=4, bx=2) + 10 * projector
    # Each of these gates leaves its state as it is.
    gate = (np.eye(4)[[0, 1, 3, 2]] if along_x else CZ).astype(dtype)
    out = TRANSFORMS[name](H, gate, (7, 8))
    expected = 10 - sites if along_x else sites + 9
    assert expectation(out, [vector] * sites) == pytest.approx(expected, abs=1e-8)
    assert out.max_bond() <= 6


def test_a_projector_survives_many_gates_and_a_truncation_of_it_warns(rng):
    projector = qtn.MPO_product_operator([np.diag([1.0, 0])] * 80)
    H = qtn.MPO_ham_ising(80, j=4, bx=2) + 10 * projector
    gates = [(CZ, (i, i + 1)) for i in [*range(79), *range(0, 79, 2)]]
    out = fd.transform_operator(H, gates, cutoff=1e-12)
    assert expectation(out, [[1, 0]] * 80) == pytest.approx(89) and out.max_bond() <= 6
    with pytest.warns(UserWarning, match="Frobenius norm hides"):
        fd.transform_operator(H, gates, max_bond=3)


def test_gates_that_are_not_unitary_and_operators_that_are_constant(rng):
    gates = [(gaussian(rng, 2, 2, 2, 2), (1, 2))]
    H = chain_hamiltonian("Ising", 4) + qtn.MPO_identity(4) * 3
    assert_close(matrix(fd.transform_operator(H, gates)), conjugated(H, gates))
    for factor in 0, 3:
        H = qtn.MPO_identity(4)
        H[0].modify(data=H[0].data * factor)
        out = fd.transform_operator(H, [(haar(rng, 4), (1, 2))])
        assert out.max_bond() == 1 and abs(matrix(out) - matrix(H)).max() < 1e-13


@pytest.mark.parametrize("sites", [8, 30])
def test_the_truncation_of_one_pauli_matrix_names_its_cause(rng, sites):
    factors = [np.eye(2)] * sites
    factors[sites // 2] = np.diag([1.0, -1])
    H, info = qtn.MPO_product_operator(factors), {}
    bonds = [i for layer in range(3) for i in range(layer % 2, sites - 1, 2)]
    gates = [(haar(rng, 4), (i, i + 1)) for i in bonds]
    with pytest.warns(UserWarning, match="discarded a weight .* max_bond from 4"):
        fd.transform_operator(H, gates, max_bond=4, info=info)
    assert info["discarded"] > 0.1
    fd.transform_operator(H, gates, cutoff=1e-4)
