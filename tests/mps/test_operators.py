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


@pytest.mark.parametrize("backend", ["numpy", "torch", "guard", *GPUS])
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
