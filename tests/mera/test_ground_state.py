from dataclasses import replace

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import quimb_fastdis as fd
from benchmarks.models import Z, ground_state, ising_chain, mera_energy
from benchmarks.reference import gaussian, infidelity
from quimb_fastdis.mera import energy, ring
from quimb_fastdis.mera.quimb_mera import to_network
from quimb_fastdis.mera.starts import random_start

from ..helpers import (
    GPUS,
    apply_gate,
    assert_close,
    assert_isometric_in,
    convert,
    host,
    kind,
    shuffled,
    state,
    unchanged,
)


def random_ham(rng, sites, period, cyclic, dim=2, real=False):
    cell = [gaussian(rng, dim * dim, dim * dim, real=real) for _ in range(period)]
    terms = {
        (i, (i + 1) % sites): cell[i % period] + cell[i % period].conj().T
        for i in range(sites if cyclic else sites - 1)
    }
    return qtn.LocalHam1D(sites, terms, cyclic=cyclic)


def applied(ham, psi):
    dim = psi.shape[0]
    return sum(
        apply_gate(psi, host(term).reshape([dim] * 4), where)
        for where, term in ham.terms.items()
    )


def dense_energy(mera, ham):
    psi = state(mera)
    return np.vdot(psi, applied(ham, psi)).real / np.vdot(psi, psi).real


def exact_energy(ham, dim=2):
    basis = np.eye(dim**ham.L).reshape(*[dim] * ham.L, -1)
    return np.linalg.eigvalsh(applied(ham, basis).reshape(dim**ham.L, -1))[0]


@settings(max_examples=25)
@given(st.sampled_from([2, 4, 8, 16]), st.integers(0, 4), st.booleans(), st.integers(0))
def test_the_energy_and_its_gradient_against_the_dense_state(sites, cell, real, seed):
    rng, period = np.random.default_rng(seed), min(2**cell, sites)
    ham = random_ham(rng, sites, period, True, real=real)
    chain, like = ring.Ring(ham), np.ones(1, float if real else complex)
    layers = random_start(
        [2, 3, 2, 3][: sites.bit_length() - 1], chain.period, like, rng
    )
    offsets = rng.integers(2, size=len(layers.offsets)).tolist()
    matrices = [
        np.linalg.qr(gaussian(rng, *M.shape, real=real))[0] for M in layers.matrices
    ]
    turns = [gaussian(rng, *M.shape, real=real) for M in matrices]
    turns = [X - X.conj().swapaxes(-1, -2) for X in turns]

    def moved(step):
        new = [M @ expm(step * X) for M, X in zip(matrices, turns)]
        return replace(layers, offsets=offsets, matrices=new)

    cost, gradients, densities = energy.energy_and_gradients(
        moved(0), chain.three_site_terms()
    )
    now, ahead, behind = (
        dense_energy(to_network(moved(step), sites, like, None), ham)
        for step in (0, 1e-5, -1e-5)
    )
    assert chain.energy(cost) == pytest.approx(now)
    slope = sum(np.vdot(G, M @ X).real for G, M, X in zip(gradients, matrices, turns))
    assert slope * chain.scale * sites == pytest.approx(
        (ahead - behind) / 2e-5, abs=1e-5
    )
    assert [D.shape for D in densities] == [M.shape for M in matrices]


def test_chunks_and_recomputed_intermediates_change_nothing(rng, monkeypatch):
    chain = ring.Ring(random_ham(rng, 16, 16, False))
    problem = random_start([2, 3, 3, 3], 16, chain.terms, rng), chain.three_site_terms()
    expected = energy.energy_and_gradients(*problem)[1]
    monkeypatch.setattr(energy, "_CHUNK", 1)
    monkeypatch.setattr(energy, "_KEPT", 0)
    for G, other in zip(energy.energy_and_gradients(*problem)[1], expected):
        assert_close(G, other)


@pytest.mark.parametrize(
    ("sites", "period", "cyclic", "dim", "real", "bond", "error"),
    [
        (2, 2, False, 3, False, 1, 1e-8),
        (4, 4, True, 3, False, 9, 1e-6),
        (4, 1, False, 2, True, 4, 1e-6),
        (8, 8, False, 2, False, 4, 1e-3),
        (8, 2, True, 2, True, 4, 1e-2),
        (8, 1, True, 2, False, 5, 2e-2),
    ],
)
def test_against_exact_diagonalisation(
    rng, sites, period, cyclic, dim, real, bond, error
):
    ham, info = random_ham(rng, sites, period, cyclic, dim, real), {}
    mera = fd.mera_ground_state(ham, bond, max_iterations=400, seed=0, info=info)
    assert type(mera) is qtn.MERA and mera.dtype == (
        "float64" if real else "complex128"
    )
    assert info["energy"] == pytest.approx(dense_energy(mera, ham))
    assert info["energy"] == pytest.approx(mera_energy(mera, ham))
    assert -1e-12 < 1 - info["energy"] / exact_energy(ham, dim) < error
    assert len(info["cost_history"]) == info["iterations"] + 1 <= 401
    assert np.linalg.norm(state(mera)) == pytest.approx(1)
    for t in mera:
        assert_isometric_in(t, t.left_inds)


def test_a_critical_ring_and_its_tensors(capsys):
    ham, info = ising_chain(32, True), {}
    mera = fd.mera_ground_state(
        ham, 4, max_iterations=500, seed=0, info=info, progbar=True
    )
    assert 0 < 1 - info["energy"] * np.sin(np.pi / 64) / -2 < 2e-5
    assert "energy" in capsys.readouterr().err
    assert set(mera.tags) == set(qtn.MERA.rand(32, 2).tags)
    first, *others = mera.select(["_UNI", "_LAYER0"]).tensors
    assert np.array_equal(first.data, others[0].data)
    first.data[...] = 0
    assert all(t.data.any() for t in others)


def starts(ham):
    yield qtn.MERA.rand(16, 2, seed=0, site_ind_id="s{}")
    yield shuffled(qtn.MERA.rand(16, 3, seed=1), np.random.default_rng(0))
    yield fd.mps_to_mera(ground_state("Heisenberg", 16), 3, seed=0)
    yield fd.mps_to_mera(qtn.MPS_neel_state(16), 3, seed=0)
    yield fd.mera_ground_state(ham, 3, max_iterations=30, seed=0)


@pytest.mark.parametrize("cyclic", [False, True])
def test_a_start_is_kept_as_it_is_and_then_improved(cyclic):
    ham = qtn.ham_1d_heis(16, cyclic=cyclic)
    for init in starts(ham):
        before, info = dense_energy(init, ham), {}
        with unchanged(init):
            same = fd.mera_ground_state(ham, 4, init=init, max_iterations=0, info=info)
        assert dense_energy(same, ham) == pytest.approx(info["energy"])
        assert info["energy"] <= before + 1e-10 and same.site_ind_id == init.site_ind_id
        assert cyclic or infidelity(state(same), state(init)) < 1e-12
        better = fd.mera_ground_state(ham, 4, init=init, max_iterations=25, seed=0)
        assert dense_energy(better, ham) < before - 1e-3 and better.max_bond() == 4


def test_an_open_chain_beats_its_dmrg_state_as_a_mera():
    ham = qtn.ham_1d_heis(16)
    plain = fd.mps_to_mera(ground_state("Heisenberg", 16), 3, seed=0)
    ours = fd.mera_ground_state(ham, 3, max_iterations=60, seed=0)
    assert dense_energy(ours, ham) < dense_energy(plain, ham) - 1e-4


def test_the_scale_and_a_constant_change_nothing(rng):
    (term, *_), reports = random_ham(rng, 8, 1, True).terms.values(), [{}, {}]
    for h, info in zip((term, 1e-6 * (term + 1e3 * np.eye(4))), reports):
        ham = qtn.LocalHam1D(8, h, cyclic=True)
        fd.mera_ground_state(ham, 2, max_iterations=16, seed=0, info=info)
    assert 1e6 * reports[1]["energy"] - 8e3 == pytest.approx(reports[0]["energy"])


@pytest.mark.parametrize("backend", ["torch", *GPUS])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_other_backends(rng, backend, dtype):
    ham, ours, expected = random_ham(rng, 8, 2, True, real="float" in dtype), {}, {}
    ham.apply_to_arrays(lambda x: np.asarray(x, dtype))
    fd.mera_ground_state(ham, 3, max_iterations=16, seed=0, info=expected)
    ham.apply_to_arrays(lambda x: convert(x, backend))
    mera = fd.mera_ground_state(ham, 3, max_iterations=16, seed=0, info=ours)
    assert kind(mera) == kind(ham.terms[0, 1])
    assert ours["energy"] == pytest.approx(expected["energy"])
    assert dense_energy(mera, ham) == pytest.approx(ours["energy"], rel=1e-5)


def test_wrong_calls():
    ham, ZZ, broken = qtn.ham_1d_heis(8), np.kron(Z, Z), qtn.MERA.rand(8, 2, seed=0)
    broken.tensors[0].modify(data=np.ones([2] * 4))
    for arguments, match in [
        ({"ham": qtn.ham_1d_heis(12)}, "power of two.*8 or 16"),
        ({"ham": qtn.LocalHam1D(8, {None: ZZ, (0, 2): ZZ})}, "long-ranged"),
        ({"ham": qtn.LocalHam1D(8, np.tri(4))}, "Hermitian"),
        ({"ham": qtn.MPO_ham_heis(8)}, "LocalHam1D"),
        ({"ham": qtn.ham_1d_heis(64, cyclic=True), "max_bond": 40}, "max_bond=16 or"),
        ({"max_bond": 0}, "max_bond"),
        ({"init": qtn.MERA.rand(16, 2)}, "8 sites"),
        ({"init": qtn.MERA.rand(8, 4)}, "max_bond=4"),
        ({"init": qtn.MPS_rand_state(8, 2)}, "binary MERA"),
        ({"init": broken}, "isometrize"),
    ]:
        with pytest.raises((TypeError, ValueError), match=match):
            fd.mera_ground_state(**{"ham": ham, "max_bond": 2} | arguments)
