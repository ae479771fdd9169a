import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import ground_state, purification
from benchmarks.reference import haar, infidelity

from ..helpers import (
    GPUS,
    assert_clifford,
    assert_close,
    convert,
    dense,
    kind,
    random_mps,
    refused,
    replay,
    state,
    unchanged,
)


@settings(max_examples=40)
@given(
    st.lists(st.integers(1, 3), min_size=1, max_size=6),
    st.integers(1, 3),
    st.integers(0, 3),
    st.sampled_from(["brickwork", "staircase", "sweep"]),
    st.booleans(),
    st.integers(0),
)
def test_the_report_is_true_and_never_worse_than_truncation(
    sizes, bond, layers, layout, real, seed
):
    psi, info = random_mps(np.random.default_rng(seed), sizes, 4, real), {}
    psi.exponent = 2.0
    with unchanged(psi):
        phi, gates = fd.compress_mps(
            psi, bond, layers, layout=layout, max_iterations=10, seed=seed, info=info
        )
    assert phi.dtype == psi.dtype and all(size <= bond for size in phi.bond_sizes())
    ours, exact = state(phi), replay(state(psi), gates)
    # The norm and the phase are kept, so this overlap is the fidelity's root.
    assert np.linalg.norm(ours) == pytest.approx(np.linalg.norm(exact))
    assert np.vdot(ours, exact) / np.vdot(exact, exact) == pytest.approx(
        info["fidelity"] ** 0.5
    )
    plain = psi.copy()
    plain.compress(max_bond=bond, cutoff=0.0)
    assert 1 - info["plain_fidelity"] == pytest.approx(
        infidelity(state(plain), state(psi)), abs=1e-10
    )
    assert info["fidelity"] >= info["plain_fidelity"] - 1e-12


def test_planted_layers_are_found(rng):
    psi = random_mps(rng, [2] * 8, 2)
    for i in [1, 3, 5, 0, 2, 4, 6]:
        psi.gate_split_(haar(rng, 4), (i, i + 1))
    info = {}
    assert fd.compress_mps_(psi, 2, 2, seed=0, info=info)[0] is psi
    assert info["discarded"] < (1 - info["plain_fidelity"]) / 20


def test_a_purification_keeps_its_density_matrix():
    M, info = purification(6, 4), {}
    phi, _ = fd.compress_mps(M, 3, 3, max_iterations=150, seed=0, info=info)
    assert type(phi) is qtn.MatrixProductOperator and phi.max_bond() == 3
    assert info["discarded"] < (1 - info["plain_fidelity"]) / 3
    before, after = (
        dense(x, [*M.upper_inds, *M.lower_inds]).reshape(64, 64) for x in (M, phi)
    )
    # The most that any unitary on the lower legs could give, by Uhlmann's theorem.
    best = np.linalg.norm(after.T @ before, "nuc") ** 2 / np.linalg.norm(before) ** 4
    assert info["fidelity"] <= best + 1e-12 <= 1


def test_clifford_gates_stay_clifford():
    psi, info = ground_state("Ising", 10), {}
    phi, gates = fd.compress_mps(
        psi, 2, 3, layout="sweep", method="clifford", info=info
    )
    for gate, _ in gates:
        assert_clifford(gate)
    assert infidelity(state(phi), replay(state(psi), gates)) == pytest.approx(
        info["discarded"]
    )
    assert info["discarded"] < (1 - info["plain_fidelity"]) / 5


@pytest.mark.parametrize(
    ("backend", "dtype"),
    [
        (b, d)
        for b in ("numpy", "torch", "guard", *GPUS)
        for d in ("float32", "complex128")
    ]
    + [("jax", "float64")],
)
def test_the_backend_and_dtype_are_kept(rng, backend, dtype, capsys):
    psi, info = random_mps(rng, [2] * 3, 2, "float" in dtype).astype(dtype), {}
    there = convert(psi, backend)
    phi, gates = fd.compress_mps(
        there, 1, 1, max_iterations=5, method="fast", seed=0, info=info, progbar=True
    )
    assert kind(phi) == kind(there) == kind(gates[0][0])
    assert infidelity(state(phi), replay(state(psi), gates)) == pytest.approx(
        info["discarded"], abs=1e-5
    )
    assert "it" in capsys.readouterr().err


def test_a_state_that_fits_is_left_alone(rng):
    psi = random_mps(rng, [2] * 5, 2)
    phi, gates = fd.compress_mps(psi, 2, 2)
    assert_close(state(phi), state(psi))
    assert_close(replay(state(psi), gates), state(psi))


def test_wrong_calls(rng):
    psi = random_mps(rng, [2, 3, 2, 2])
    for arguments, match in [
        ({"max_bond": None}, "max_bond"),
        ({"layers": -1}, "layers"),
        ({"layers": 10**9}, "fewer layers"),
        ({"layout": "zigzag"}, "layout"),
        ({"method": "clifford"}, "two qubits"),
        ({"max_size": 10}, "max_size"),
    ]:
        with refused(psi, match, (TypeError, ValueError)):
            fd.compress_mps_(psi, **{"max_bond": 1, "layers": 2} | arguments)
    psi[0].modify(data=0 * psi[0].data)
    with refused(psi, "zero"):
        fd.compress_mps_(psi, 1, 1)


def test_a_fit_leaves_the_saddle_point_at_the_identity():
    info = {}
    fd.compress_mps(qtn.MPS_ghz_state(4), 1, 2, max_iterations=100, seed=0, info=info)
    assert info["plain_fidelity"] == pytest.approx(0.5) and info["discarded"] < 1e-6
