import pickle

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd
from benchmarks.models import X, Z, ground_state
from benchmarks.reference import infidelity

from ..helpers import (
    assert_close,
    assert_isometric_in,
    random_mps,
    refused,
    state,
    unchanged,
)


@pytest.fixture(scope="module")
def mera():
    psi = random_mps(np.random.default_rng(0), [2] * 11)
    return fd.mps_to_mera(psi / psi.norm(), 3, method="polished", seed=0)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    "sizes", [[2] * n for n in (1, 2, 3, 4, 7, 8, 9, 16)] + [[3, 2, 1, 2, 3]]
)
def test_without_truncation_it_is_exact(rng, sizes, real):
    psi = random_mps(rng, sizes, real=real)
    psi.site_ind_id, psi.exponent = "s{}", 2.0
    with unchanged(psi):
        mera = fd.mps_to_mera(psi, None, method="polished", seed=0)
    assert set(mera.outer_inds()) == set(psi.site_inds)
    assert mera.dtype == psi.dtype
    assert_close(state(mera), state(psi))


def test_structure(mera):
    assert type(mera) is qtn.MERA
    assert mera.max_bond() == 3
    assert {"_UNI", "_ISO", "_LAYER0", "_LAYER3"} <= set(mera.tags)
    for t in mera:
        assert_isometric_in(t, t.left_inds)
    for t in mera.select("_UNI"):
        assert_isometric_in(t, set(t.inds).difference(t.left_inds))
    assert_close(state(pickle.loads(pickle.dumps(mera))), state(mera))


@pytest.mark.parametrize("i", [0, 4, 5, 9])
def test_a_causal_cone_gives_the_full_expectation(mera, i):
    G, vector = np.kron(X, Z), state(mera).reshape(2**i, 4, -1)
    expected = np.vdot(vector, G @ vector)
    cone = mera.select_any([mera.site_tag(i), mera.site_tag(i + 1)])
    assert cone.num_tensors < mera.num_tensors
    assert cone.H @ cone.gate(G, (i, i + 1)) == pytest.approx(expected)
    assert mera.local_expectation_exact(
        G, (i, i + 1), optimize="greedy"
    ) == pytest.approx(expected)


def test_quimb_draws_and_optimises_it():
    psi = ground_state("Ising", 8)
    mera = fd.mps_to_mera(psi, 2, method="identity")
    assert mera.draw(color=["_UNI", "_ISO"], return_fig=True).axes
    optimizer = qtn.TNOptimizer(
        mera,
        lambda tn, target: 1 - (tn | target).contract(all, optimize="greedy") ** 2,
        norm_fn=lambda tn: tn.isometrize(method="qr"),
        loss_constants={"target": psi},
        autodiff_backend="torch",
        progbar=False,
    )
    better = optimizer.optimize(15)
    assert (
        infidelity(state(better), state(psi)) < infidelity(state(mera), state(psi)) / 2
    )


@pytest.mark.parametrize("bond", [4, 8])
@pytest.mark.parametrize("model", ["Heisenberg", "Ising"])
def test_four_times_better_than_a_tree(model, bond):
    psi, info = ground_state(model, 16), {}
    ours = infidelity(state(fd.mps_to_mera(psi, bond, seed=0, info=info)), state(psi))
    tree = infidelity(state(fd.mps_to_mera(psi, bond, method="identity")), state(psi))
    assert 4 * ours <= tree
    assert 0.5 < info["discarded"] / ours < 2


@pytest.mark.parametrize("sites", [11, 12])
def test_sweeps_lower_the_error(sites):
    psi = ground_state("Heisenberg", sites)
    none, three = (
        infidelity(state(fd.mps_to_mera(psi, 3, sweeps=n, seed=0)), state(psi))
        for n in (0, 3)
    )
    assert three < none / 2


def test_a_long_chain_beats_a_tree():
    psi, errors = ground_state("Ising", 32), []
    for method in "polished", "identity":
        mera = fd.mps_to_mera(psi, 3, method=method, seed=0)
        errors.append(1 - abs(fd.as_mps(mera, cutoff=1e-12).H @ psi) ** 2)
    assert errors[0] < errors[1] / 4


def test_wrong_calls(rng):
    psi = random_mps(rng, [2] * 4)
    with refused(psi, "max_bond"):
        fd.mps_to_mera(psi, 0)
    with refused(psi, "max_mps_bond"):
        fd.mps_to_mera(psi, 2, max_mps_bond=0)
    psi[0].modify(data=0 * psi[0].data)
    with refused(psi, "zero"):
        fd.mps_to_mera(psi, 2)


@pytest.mark.parametrize("psi", [qtn.MPS_neel_state(8), qtn.MPS_ghz_state(8)])
def test_clifford_disentanglers(psi):
    assert_close(state(fd.mps_to_mera(psi, 2, method="clifford")), state(psi))


def test_what_a_later_layer_cannot_do_is_refused_at_once():
    psi = qtn.MPS_rand_state(40, 4, seed=0)
    with refused(psi, "exact MERA.*Set max_bond"):
        fd.mps_to_mera(psi, None, method="fast")
    with refused(psi, "clifford.*max_bond=2"):
        fd.mps_to_mera(psi, 4, method="clifford")
    assert (
        fd.mps_to_mera(qtn.MPS_ghz_state(40), None, method="identity").max_bond() == 2
    )
