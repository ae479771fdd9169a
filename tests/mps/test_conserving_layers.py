"""Charges on dense networks: the gates keep the weight of every total charge."""

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd
from benchmarks.models import ground_state, purification

from ..arrays.test_charges import assert_conserving
from ..helpers import (
    GPUS,
    METHODS,
    assert_close,
    convert,
    cut_entropy,
    dense,
    host,
    random_mps,
    refused,
    replay,
    state,
)


def charge_weights(psi, charges, modulus=1000):
    """The weight of each total charge, given the charges of every axis."""
    totals = sum(np.array(q)[n] for q, n in zip(charges, np.indices(psi.shape)))
    return np.bincount(totals.ravel() % modulus, abs(psi.ravel()) ** 2)


@pytest.mark.parametrize("backend", ["numpy", "torch", *GPUS])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("symmetry", "modulus"), [("U1", 1000), ("Z3", 3)])
def test_layers_on_a_state_of_no_definite_charge(
    rng, symmetry, modulus, method, backend
):
    charges = {0: [0, 1], 1: [2, 0, 1], 2: [1, 1, 0], 3: [1, 0], 4: [0, 2]}
    psi = random_mps(rng, [len(q) for q in charges.values()], real=True)
    options = {"charges": charges, "symmetry": symmetry, "method": method, "seed": 0}
    out, gates = fd.disentangle_mps(convert(psi, backend), 3, **options)
    assert_close(state(out), replay(state(psi), gates))
    before, after = (
        charge_weights(state(x), charges.values(), modulus) for x in (psi, out)
    )
    assert after == pytest.approx(before) and host(out).dtype == "float64"
    for gate, (i, j) in gates:
        assert_conserving(
            gate.reshape(*gate.shape[:2], -1), charges[i], charges[j], symmetry
        )


def test_a_heisenberg_chain_keeps_its_spin_and_loses_as_much_entropy():
    psi, free, kept = ground_state("Heisenberg", 14), {}, {}
    loose, _ = fd.disentangle_mps(psi, 2, seed=0, info=free)
    out, _ = fd.disentangle_mps(psi, 2, charges=[1, -1], seed=0, info=kept)
    assert charge_weights(state(out), [[0, 1]] * 14)[7] == pytest.approx(1)
    assert charge_weights(state(loose), [[0, 1]] * 14)[7] < 0.9
    assert kept["entropies"][-1].sum() < 1.05 * free["entropies"][-1].sum()


def test_a_large_bond_and_a_window(rng):
    psi, info = qtn.MPS_rand_state(14, 40, seed=0), {}
    out, _ = fd.disentangle_mps(psi, 1, charges=[0, 1], seed=0)
    before = charge_weights(state(psi), [[0, 1]] * 14)
    assert charge_weights(state(out), [[0, 1]] * 14) == pytest.approx(before)
    for i in 5, 6:
        start = cut_entropy(state(psi), i + 1)
        fd.disentangle_bond_(psi, i, charges={i: [0, 1], i + 1: [0, 1]}, info=info)
        assert cut_entropy(state(psi), i + 1) <= start + 1e-12
    assert charge_weights(state(psi), [[0, 1]] * 14) == pytest.approx(before)


def test_a_purification_keeps_its_parity():
    M, info = purification(5, 2), {}
    for leg in M.upper_inds + M.lower_inds:  # to the basis of X, which is conserved
        M.gate_inds_(np.array([[1, 1], [1, -1]]) / 2**0.5, [leg], contract=True)
    out, _ = fd.disentangle_mps(M, 4, charges=[0, 1], symmetry="Z2", seed=0, info=info)
    even, odd = charge_weights(dense(out), [[0, 1]] * 10, 2)
    assert odd < 1e-20 * even
    assert info["entropies"][-1].sum() < 0.95 * info["entropies"][0].sum()


@pytest.mark.parametrize("contract", [False, True, "split"])
def test_labelled_legs_and_groups_of_them(rng, contract):
    psi, charges = random_mps(rng, [2, 2, 3, 2]), {"k1": [0, 1], "k2": [0, 1, 1]}
    options = {"method": "polished", "contract": contract, "seed": 0}
    out = fd.fast_disentangle(psi, ("k2", "k1"), "k3", "k0", charges=charges, **options)
    of_sites = [[0, 0], *charges.values(), [0, 0]]
    assert charge_weights(state(out), of_sites) == pytest.approx(
        charge_weights(state(psi), of_sites)
    )
    assert cut_entropy(state(out), 2) < cut_entropy(state(psi), 2)
    out = fd.fast_disentangle(
        psi, (["k0", "k1"], "k2"), (), "k3", charges=charges | {"k0": [3, 1]}
    )
    of_sites[0] = [3, 1]
    assert charge_weights(state(out), of_sites) == pytest.approx(
        charge_weights(state(psi), of_sites)
    )


def test_wrong_calls(rng):
    psi = random_mps(rng, [2, 2, 2, 3])
    with refused(psi, "the leg 3 has 3 states"):
        fd.disentangle_mps_(psi, 2, charges=[0, 1])
    with refused(psi, "no entry for 2"):
        fd.disentangle_bond_(psi, 1, charges={1: [0, 1]})
    with refused(psi, "leave out dims"):
        fd.fast_disentangle_(psi, ("k1", "k2"), "k0", "k3", dims=(1, 4), charges=[0, 1])
