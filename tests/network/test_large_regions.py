"""Regions that are cheap only if each tensor is reduced, or merged in a good order."""

import sys
from functools import partial
from unittest import mock

import numpy as np
import pytest
import quimb.tensor as qtn
from cotengra.pathfinders import path_basic
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import legs_of
from benchmarks.reference import haar, infidelity, shannon
from benchmarks.timing import peak_bytes
from quimb_fastdis.network import density as density_module
from quimb_fastdis.network import entanglement, plan
from quimb_fastdis.network.density import spectrum_from_density

from ..helpers import assert_close, dense, spectrum

WHERE = (1, 1), (1, 2)
SPLIT = {"contract": "split", "method": "polished", "seed": 0}


def two_sites(tn, gauges):
    """The contracted pair with its gauges, and with the first site's legs first."""
    pair = tn.select_any([tn.site_tag(site) for site in WHERE]).copy()
    pair.gauge_simple_insert(gauges)
    k, left, right = legs_of(tn, *WHERE)
    return dense(pair, [k[0], *left, k[1], *right])


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize("max_bond", [None, 5])
@pytest.mark.parametrize("gauged", [False, True])
def test_a_peps_bond_against_the_contracted_pair(rng, gauged, max_bond, rank):
    peps, info = qtn.PEPS.rand(3, 4, 5, dtype="complex128", seed=0), {}
    if rank:  # a site of low rank, whose R factor is singular
        peps[1, 1].modify(apply=lambda x: x[..., :1] * [1, 0.5])
    gauges = {name: rng.uniform(0.1, 1, 5) for name in peps.inner_inds() if gauged}
    before = two_sites(peps, gauges)
    options = SPLIT | {"max_bond": max_bond, "gauges": gauges or None, "info": info}
    options["environment"] = False
    out = fd.fast_disentangle(peps, *legs_of(peps, *WHERE), **options)
    gate = info["unitary"].reshape(2, 2, 2, 2)
    exact = np.moveaxis(np.tensordot(gate, before, ((2, 3), (0, 4))), 1, 4)
    p = spectrum(exact, range(4))
    assert info["cost_history"][-1] == pytest.approx(-np.log(p @ p))
    assert info["discarded"] == pytest.approx(p[max_bond or len(p) :].sum(), abs=1e-12)
    after = two_sites(out, gauges)
    assert infidelity(after, exact) == pytest.approx(info["discarded"], abs=1e-12)
    if max_bond is None:
        assert_close(after, exact)


@pytest.mark.parametrize("gauged", [False, True])
def test_a_peps_bond_needs_no_more_memory_than_a_few_sites(gauged):
    peps = qtn.PEPS.rand(3, 4, 16, seed=0)
    gauges = dict.fromkeys(peps.inner_inds(), np.ones(16)) if gauged else None
    options = SPLIT | {"max_bond": 16, "gauges": gauges}
    call = partial(fd.fast_disentangle, peps, *legs_of(peps, *WHERE), **options)
    call()
    assert peak_bytes(call) < 14 * peps[1, 1].data.nbytes


def test_a_fermionic_peps_bond_needs_little_memory():
    peps = pytest.importorskip("symmray").PEPS_fermionic_rand("Z2", 3, 4, 12, seed=0)
    call = partial(
        fd.fast_disentangle, peps, *legs_of(peps, *WHERE), max_bond=12, **SPLIT
    )
    call()
    assert peak_bytes(call) < 20e6


@pytest.mark.parametrize("where", [(20, 40), (0, 59), (7, 30, 31, 52)])
def test_the_entropy_of_a_few_distant_sites(where):
    psi = qtn.MPS_rand_state(60, 64 if len(where) == 2 else 24, seed=0)
    left = [psi.site_ind(i) for i in where]
    density = (psi & psi.H.reindex({name: f"{name}*" for name in left})).to_dense(
        left, [f"{name}*" for name in left], optimize="greedy"
    )
    expected = shannon(np.linalg.eigvalsh(density))
    assert fd.entanglement_entropy(psi, left, max_size=2**19) == pytest.approx(expected)


@pytest.mark.parametrize("state", ["random", "skewed", "nearly singular"])
def test_the_density_matrix_is_used_only_where_it_is_accurate(rng, monkeypatch, state):
    psi, found = qtn.MPS_rand_state(16, 32, dtype="complex128", seed=0), []
    if state == "skewed":
        X = haar(rng, 32) * np.logspace(0, 5, 32) @ haar(rng, 32)
        psi[7].gate_(X, psi.bond(7, 8))
        psi[8].gate_(np.linalg.inv(X).T, psi.bond(7, 8))
    if state == "nearly singular":
        psi.gate_(np.diag([1, 1e-8]), 0, contract=True)
    from_density = entanglement.spectrum_from_density

    def always_tried(tensors, left, right, rival, max_size):
        rival = rival._replace(work=10**20)
        found.append(from_density(tensors, left, right, rival, max_size))
        return found[-1]

    monkeypatch.setattr(entanglement, "spectrum_from_density", always_tried)
    monkeypatch.setattr(plan, "_PLANNING_WORK", 0)
    where = 0, 1, 2, 13, 14, 15
    ours = fd.entanglement_spectrum(psi, [f"k{i}" for i in where])
    assert [x.is_accurate(needs_tail=True) for x in found] == [state == "random"]
    assert ours == pytest.approx(
        spectrum(dense(psi, psi.site_inds), where), rel=1e-5, abs=0
    )


@pytest.mark.parametrize(
    ("dtype", "condition", "tol"), [("float64", 1e9, 1e-7), ("float32", 1e4, 1e-5)]
)
@pytest.mark.parametrize("bond", [(28, 29), (29, 30), (30, 31), (4, 5)])
def test_a_real_symmetric_state_in_a_bad_gauge(rng, bond, dtype, condition, tol):
    """Its density matrix is symmetric whatever the rounding errors are."""
    parity = np.arange(48) % 2
    allowed = (parity[:, None, None] + parity[:, None] + np.arange(2)) % 2 == 0
    arrays = [rng.normal(size=allowed.shape) * allowed / 7 for _ in range(36)]
    psi = qtn.MatrixProductState([arrays[0][0], *arrays[1:-1], arrays[-1][:, 0]])
    expected = shannon(np.linalg.eigvalsh(psi.partial_trace_exact((5, 30))))
    X, values = np.zeros((48, 48)), np.geomspace(1, condition, 24)
    for q in 0, 1:
        X[q::2, q::2] = haar(rng, 24, True) * values @ haar(rng, 24, True)
    psi[bond[0]].gate_(X, psi.bond(*bond))
    psi[bond[1]].gate_(np.linalg.inv(X).T, psi.bond(*bond))
    ours = fd.entanglement_entropy(psi.astype(dtype), ["k5", "k30"])
    assert ours == pytest.approx(expected, abs=tol)


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_a_block_in_the_middle_of_an_mps(alpha):
    psi = qtn.MPS_rand_state(22, 20, dtype="complex128", seed=0)
    call = partial(fd.entanglement_entropy, psi, psi.site_inds[6:16], alpha)
    p = spectrum(np.asarray(psi.to_dense()).reshape(64, 1024, 64), [0, 2])[:400]
    expected = shannon(p) if alpha == 1 else 2 * np.log(np.sqrt(p).sum())
    assert call() == pytest.approx(expected, abs=1e-9)
    assert peak_bytes(call) < 12 * 16 * 20**4


def test_cotengra_finds_an_order_that_fits(monkeypatch):
    tn, left = qtn.TN_rand_reg(20, 3, 3, phys_dim=2, seed=0), ["k0", "k7"]
    p = spectrum(dense(tn, tn.site_inds), [0, 7])
    call = partial(fd.entanglement_entropy, tn, left, max_size=2**16)
    assert call() == pytest.approx(shannon(p))
    monkeypatch.setattr(plan, "_SEARCH_TRIALS", ())
    with pytest.raises(ValueError, match="max_size"):
        call()


def test_cotengra_on_two_distant_sites_of_a_peps():
    """The value is that of quimb's own contraction of the density matrix."""
    peps = qtn.PEPS.rand(6, 6, 3, seed=0)
    entropy = fd.entanglement_entropy(peps, ["k1,1", "k4,4"])
    assert entropy == pytest.approx(1.354166, abs=1e-6)


def test_a_warning_if_only_an_inaccurate_density_matrix_fits():
    psi = qtn.MPS_rand_state(20, 32, seed=0)
    psi.gate_(np.diag([1, 1e-9]), 5, contract=True)
    left, options = ["k5", "k10", "k14"], {"max_size": 2**14}
    expected = fd.entanglement_entropy(psi, left)
    assert fd.entanglement_entropy(psi, left, **options) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="Smaller weights are rounding errors"):
        fd.entanglement_spectrum(psi, left, **options)


NETWORKS = {
    "MPS": lambda: qtn.MPS_rand_state(10, 2, dtype="complex128", seed=0),
    "ring": lambda: qtn.MPS_rand_state(10, 2, cyclic=True, seed=0),
    "PEPS": lambda: qtn.PEPS.rand(2, 5, 2, seed=0),
    "pieces": lambda: qtn.TensorNetwork(
        [qtn.rand_tensor([2] * 4, names, seed=0) for names in ("abcx", "xdef", "ghij")]
    ),
    "tensor": lambda: qtn.TensorNetwork(
        [qtn.rand_tensor([2] * 10, "abcdefghij", seed=0)]
    ),
}


@settings(max_examples=150)
@given(st.sampled_from(list(NETWORKS)), st.sets(st.integers(0, 9)), st.booleans())
def test_the_density_matrix_of_any_subset(name, axes, searches):
    tn = NETWORKS[name]()
    names = sorted(tn.outer_inds())
    left = tuple(names[n] for n in axes)
    right = tuple(set(names) - set(left))
    rival = plan.plan_merges(tn.tensors, (), left, right, 2**28)._replace(work=10**20)
    with mock.patch.multiple(
        plan, _SEARCH_WORK=0 if searches else 10**20, _SEARCH_TRIALS=(2,)
    ):
        found = spectrum_from_density(tn.tensors, left, right, rival, 2**28)
    expected = spectrum(dense(tn), list(axes))
    assert found.is_accurate(needs_tail=False)
    assert shannon(found.weights) == pytest.approx(shannon(expected), abs=1e-10)


def test_cotengra_gives_one_plan_with_and_without_rust(monkeypatch):
    """`.ci/run` repeats the tests of cotengra after it has installed cotengrust."""
    tn = qtn.TN_rand_reg(24, 3, 3, seed=0)
    start = plan.plan_merges(tn.tensors, (), (), (), 2**28)._replace(work=10**20)
    found = plan.searched_plan(start, 2**28)
    monkeypatch.setitem(sys.modules, "cotengrust", None)
    for function in vars(path_basic).values():
        getattr(function, "cache_clear", lambda: None)()
    assert found.work < 10**20
    assert plan.searched_plan(start, 2**28).merges == found.merges


def test_a_density_matrix_that_is_not_hermitian_shows_its_error(monkeypatch):
    """The estimate along the contraction can miss an error, as it is made to here."""
    contracted = density_module._contracted

    def with_error(*args):
        result, error = contracted(*args)
        return result + 1e-6 * np.arange(result.size).reshape(result.shape), error

    tn = NETWORKS["MPS"]()
    left, right = tn.site_inds[3:5], tn.site_inds[:3] + tn.site_inds[5:]
    rival = plan.plan_merges(tn.tensors, (), left, right, 2**28)._replace(work=10**20)
    find = partial(spectrum_from_density, tn.tensors, left, right, rival, 2**28)
    exact = find()
    monkeypatch.setattr(density_module, "_contracted", with_error)
    found = find()
    assert exact.is_accurate(False) and not found.is_accurate(False)
    assert abs(found.weights - exact.weights).max() < 10 * found.noise
