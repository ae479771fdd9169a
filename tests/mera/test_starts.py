"""`mera_ground_state` reaches the ground state from starts that could trap it."""

from itertools import product

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from scipy.sparse.linalg import LinearOperator, eigsh

import quimb_fastdis as fd
from benchmarks.models import X, Z
from quimb_fastdis.mera import ring, starts
from quimb_fastdis.mera.quimb_mera import to_network

from .test_ground_state import applied, dense_energy, random_ham

HEISENBERG = np.asarray(qu.ham_heis(2, cyclic=False).real)


def lanczos_energy(ham):
    def times(vector):
        return applied(ham, vector.reshape([2] * ham.L)).ravel()

    H = LinearOperator((2**ham.L,) * 2, times, dtype=float)
    start = np.random.default_rng(0).normal(size=2**ham.L)
    return eigsh(H, 1, which="SA", v0=start, tol=1e-8)[0][0]


def heisenberg_ring(couplings):
    sites = len(couplings)
    terms = {(i, (i + 1) % sites): J * HEISENBERG for i, J in enumerate(couplings)}
    return qtn.LocalHam1D(sites, terms, cyclic=True)


def reached(ham, **options):
    """The energy of the result, which must be the one that is reported."""
    info = {}
    mera = fd.mera_ground_state(ham, 4, info=info, **options)
    assert info["energy"] == pytest.approx(dense_energy(mera, ham))
    return info["energy"]


@pytest.mark.parametrize("iterations", [0, 30])
def test_a_ring_of_dimers_keeps_the_one_that_closes_it(iterations):
    couplings = [(i % 2) * (1 + i / 100) for i in range(16)]
    energy = reached(heisenberg_ring(couplings), max_iterations=iterations, seed=0)
    assert energy == pytest.approx(-0.75 * sum(couplings))


@pytest.mark.parametrize("weakest", range(8))
def test_a_ring_may_be_weakest_anywhere(weakest):
    ham = heisenberg_ring(np.roll([0.1, 3, 0.5, 1, 0.4, 1, 0.6, 2], weakest))
    mera = fd.mera_ground_state(ham, 4, max_iterations=60, seed=0)
    energy = dense_energy(mera, ham)
    assert energy == pytest.approx(lanczos_energy(ham), rel=2e-3)
    assert reached(ham, init=mera, max_iterations=0) == pytest.approx(energy)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("bias", [0.05, -0.005])
def test_every_seed_finds_the_deeper_well(cyclic, bias):
    ham = qtn.LocalHam1D(16, -np.kron(Z, Z), -0.3 * X - bias * Z, cyclic=cyclic)
    exact = lanczos_energy(ham)
    for seed in range(6, 10):
        energy = reached(ham, max_iterations=160 if cyclic else 10, seed=seed)
        assert energy == pytest.approx(exact, rel=1e-3)


def test_a_start_in_the_wrong_well_is_left():
    ham = qtn.LocalHam1D(8, -np.kron(Z, Z), -0.3 * X - 0.05 * Z)
    init = fd.mps_to_mera(qtn.MPS_computational_state("1" * 8), 4)
    energy = reached(ham, init=init, max_iterations=100, seed=0)
    assert energy == pytest.approx(lanczos_energy(ham), rel=1e-4)


def test_all_spins_up_is_left():
    ham = heisenberg_ring([1] * 8)
    init = fd.mps_to_mera(qtn.MPS_computational_state("0" * 8), 4)
    energy = reached(ham, init=init, max_iterations=300, seed=0)
    assert energy == pytest.approx(lanczos_energy(ham), rel=1e-2)


def test_an_eigenstate_below_every_product_state_is_left():
    ham = heisenberg_ring([1, 0, 1, 0, 1, 0, 0.2, 0])
    singlet = np.array([0, 1, -1, 0])
    vector = np.einsum("a,b,c,d", singlet, singlet, singlet, abs(singlet))
    init = fd.mps_to_mera(vector, 4, seed=0)
    assert dense_energy(init, ham) == pytest.approx(-2.2)
    assert reached(ham, init=init, max_iterations=200, seed=0) == pytest.approx(-2.4)


@pytest.mark.parametrize("sites", [2, 4, 8])
def test_the_product_start_is_the_best_product_state(rng, sites):
    classical = {
        (i, (i + 1) % sites): np.diag(rng.normal(size=4)) for i in range(sites)
    }
    ham = qtn.LocalHam1D(sites, classical, cyclic=True)
    least = applied(ham, np.ones([2] * sites)).min()
    chain = ring.Ring(ham)
    layers = starts.product_start(chain, starts.mean_field(chain, rng), rng)
    mera = to_network(layers, sites, chain.terms, None)
    assert dense_energy(mera, ham) == pytest.approx(least)


def test_the_cheapest_cycle_against_all_cycles(rng):
    costs = rng.normal(size=(5, 3, 3))

    def total(choices):
        return costs[range(5), choices, np.roll(choices, -1)].sum()

    best = min(product(range(3), repeat=5), key=total)
    assert starts._cheapest_cycle(costs) == list(best)


@pytest.mark.parametrize(("iterations", "tol"), [(0, 0), (7, 0), (400, 1e-4)])
def test_the_stop_reason(rng, iterations, tol):
    info = {}
    ham = random_ham(rng, 8, 2, True, real=True)
    fd.mera_ground_state(ham, 2, max_iterations=iterations, tol=tol, seed=0, info=info)
    assert info["stop_reason"] == ("converged" if tol else "max_iterations")
    assert (info["iterations"] < iterations) == bool(tol)
    assert info["iterations"] <= iterations


def test_sites_of_different_sizes_are_named_as_the_cause():
    ham = qtn.LocalHam1D(4, {(i, i + 1): np.eye(6) for i in range(3)})
    with pytest.raises(ValueError, match=r"one dimension.*\(6, 6\).*Block"):
        fd.mera_ground_state(ham, 4)
