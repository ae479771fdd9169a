"""`fast_disentangle` with a split, against the dense vector of the whole state."""

import warnings
from functools import partial

import numpy as np
import pytest
import quimb.tensor as qtn
import symmray as sr
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import conserving_ground_state, legs_of, quenched_neel
from benchmarks.reference import gaussian

from ..helpers import (
    GPUS,
    assert_close,
    assert_isometric_in,
    convert,
    dense,
    may_warn,
    refused,
    regauged,
    shuffled,
    state,
)
from .test_symmray import KINDS, SITES, random_network, vector


def truncated(x, left_axes, max_bond, cutoff):
    """The best truncation across a cut, the weight that it loses, and its rank."""
    shape = x.shape
    u, s, vh = np.linalg.svd(x.reshape(np.prod(shape[:left_axes]), -1), False)
    tails = np.append(np.cumsum(s[::-1] ** 2)[::-1] / (s @ s), 0)
    rank = min(int((tails > max(cutoff, 1e-26)).sum()), max_bond or len(s))
    return ((u[:, :rank] * s[:rank]) @ vh[:rank]).reshape(shape), tails[rank], rank


def two_parts(rng, has_loops):
    """The edges of a graph whose two parts meet in the edge (0, 1) alone."""
    parts, edges = ([0], [1]), [(0, 1)]
    for n in range(2, rng.integers(3, 8)):
        part = parts[rng.integers(2)]
        count = min(len(part), 2 if has_loops else 1)
        edges += [(int(m), n) for m in rng.choice(part, count, replace=False)]
        part.append(n)
    return edges, [[f"k{n}" for n in part] for part in parts]


def dense_network(rng, edges, real):
    legs = {n: {f"k{n}": int(rng.integers(2, 4))} for edge in edges for n in edge}
    for m, n in edges:
        legs[m][f"b{m}{n}"] = legs[n][f"b{m}{n}"] = int(rng.integers(1, 5))
    tensors = [
        qtn.Tensor(gaussian(rng, *own.values(), real=real), tuple(own), f"I{n}")
        for n, own in legs.items()
    ]
    return regauged(shuffled(qtn.TensorNetwork(tensors), rng), rng)


def with_gauges(tn, gauges):
    tn = tn.copy()
    for name, gauge in (gauges or {}).items():
        if name in tn.ind_map:
            tn.tensor_map[min(tn.ind_map[name])].multiply_index_diagonal_(name, gauge)
    return tn


@settings(max_examples=120)
@given(
    seed=st.integers(0),
    is_block_sparse=st.booleans(),
    naming=st.sampled_from(["by side", "at random", "spectators"]),
    weights=st.sampled_from(["none", "none", "environment", "gauges"]),
    limits=st.sampled_from([(None, 0.0), (1, 0.0), (3, 0.0), (None, 0.03), (4, 1e-3)]),
    absorb=st.sampled_from(["both", "left", "right"]),
    method=st.sampled_from(["fast", "polished", "identity"]),
)
@may_warn("The methods .* count spectator_inds")
def test_the_state_the_loss_and_the_report(
    seed, is_block_sparse, naming, weights, limits, absorb, method
):
    rng, info = np.random.default_rng(seed), {}
    edges, parts = two_parts(rng, has_loops=rng.random() < 0.3)
    order = parts[0] + parts[1]
    if is_block_sparse:
        kind = KINDS[rng.integers(len(KINDS))]
        tn = random_network(rng, edges, *kind)
        amplitudes = partial(vector, legs=order, site=SITES[kind[0]])
    else:
        tn = dense_network(rng, edges, real=rng.random() < 0.5)
        amplitudes = partial(dense, inds=order)
    groups = [parts[0][1:], parts[1][1:], []]
    if naming != "by side":
        others = groups[0] + groups[1]
        roles = rng.integers(3 if naming == "spectators" else 2, size=len(others))
        groups = [[x for x, r in zip(others, roles) if r == n] for n in range(3)]
    options = {"method": method, "seed": seed, "spectator_inds": groups[2]}
    gauges = None
    if weights == "gauges":  # any positive vectors, and no fixed point
        gauges, absorb = {}, "both"
        for name in tn.inner_inds():
            tensor = tn.tensor_map[min(tn.ind_map[name])]
            gauges[name] = rng.uniform(0.1, 1, tn.ind_size(name))
            if is_block_sparse:
                sizes = tensor.data.indices[tensor.inds.index(name)].chargemap
                blocks = {q: rng.uniform(0.1, 1, size) for q, size in sizes.items()}
                gauges[name] = sr.BlockVector(blocks)
    options |= {"environment": weights == "environment"}
    call = partial(fd.fast_disentangle, tn, ("k0", "k1"), *groups[:2], **options)

    exact = amplitudes(with_gauges(call(gauges=gauges and dict(gauges)), gauges))
    split = {"max_bond": limits[0], "cutoff": limits[1], "absorb": absorb}
    out = call(contract="split", gauges=gauges, info=info, **split)
    best, loss, rank = truncated(exact, len(parts[0]), *limits)
    found = amplitudes(with_gauges(out, gauges))
    # Equal Schmidt values leave a choice, so the distance counts and not the state.
    distance = (np.linalg.norm(found - exact) / np.linalg.norm(exact)) ** 2
    assert distance == pytest.approx(loss, abs=1e-12)
    assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(best))
    assert info["discarded"] == pytest.approx(loss, abs=1e-12)
    (bond,) = qtn.bonds(out["I0"], out["I1"])
    if limits[1]:
        assert out.ind_size(bond) == rank
    assert out.ind_size(bond) <= (limits[0] or np.inf)
    if absorb != "both" and not is_block_sparse:
        isometry = out["I1" if absorb == "left" else "I0"]
        assert_isometric_in(isometry, [x for x in isometry.inds if x != "b01"])


def heisenberg(block_sparse=False):
    """The ground state of 12 sites, with its centre on site 0."""
    amplitudes = conserving_ground_state("XXZ", 1.0)
    if not block_sparse:
        return fd.as_mps(amplitudes).canonicalize(0)
    data = sr.utils.from_dense(amplitudes, "U1", [[0, 1]] * 12, [False] * 12, charge=6)
    rest, tensors = qtn.Tensor(data, [f"k{n}" for n in range(12)]), []
    for n in range(11, 0, -1):
        legs = [f"k{n}", f"b{n + 1}"][: 2 if tensors else 1]
        site, rest = rest.split(legs, absorb="right", bond_ind=f"b{n}", cutoff=0.0)
        tensors.append(site)
    return qtn.TensorNetwork([rest, *tensors[::-1]])


SITE_LEGS = [f"k{n}" for n in range(12)]
MIDDLE = SITE_LEGS[5:7], SITE_LEGS[:5], SITE_LEGS[7:]


@pytest.mark.parametrize("backend", ["numpy", "torch", "guard", *GPUS])
def test_a_ground_state_whose_centre_is_far_away(backend):
    psi, info = convert(heisenberg(), backend), {}
    options = {"contract": "split", "seed": 0, "info": info}
    method = fd.Converged(rank=8) if backend == "numpy" else "identity"
    out = fd.fast_disentangle(psi, *MIDDLE, method=method, max_bond=8, **options)
    kept = np.linalg.norm(state(out)) ** 2
    assert 1 - kept == pytest.approx(info["discarded"], rel=1e-6)
    assert info["discarded"] < (4.4e-6 if backend == "numpy" else 1e-5)


def test_the_bond_dimension_at_a_cutoff():
    options = {"method": fd.Converged(cutoff=1e-4), "contract": "split", "seed": 0}
    out = fd.fast_disentangle(heisenberg(), *MIDDLE, cutoff=1e-4, **options)
    assert out.bond_size(5, 6) <= 6


def test_a_block_sparse_ground_state():
    psi, info = heisenberg(block_sparse=True), {}
    options = {"method": "polished", "contract": "split", "seed": 0, "info": info}
    out = fd.fast_disentangle(psi, *MIDDLE, max_bond=8, **options)
    kept = np.linalg.norm(vector(out, SITE_LEGS, {0: 1, 1: 1})) ** 2
    assert 1 - kept == pytest.approx(info["discarded"], rel=1e-6) and 1 - kept < 1e-5


def test_a_gate_on_bonds_splits_its_region_by_the_whole_region(rng):
    psi = regauged(qtn.MPS_rand_state(6, 3, seed=0), rng)
    tn = psi & qtn.rand_tensor((2, 2, 4), ("k2", "k3", "x"), "ABOVE", seed=0)
    call = partial(
        fd.fast_disentangle,
        tn,
        ("k2", "k3"),
        ("k0", "k1"),
        ("k4", "k5"),
        method="fast",
        environment=False,
        seed=0,
    )
    exact = state(fd.fast_disentangle(psi, *call.args[1:], method="fast", seed=0))
    best, loss, _ = truncated(exact, 3, 2, 0.0)
    info = {}
    out = call(contract="split", max_bond=2, info=info)
    assert_close(dense(out.select("ABOVE", "!any"), psi.site_inds), best)
    assert info["discarded"] == pytest.approx(loss)


@pytest.mark.parametrize("max_bond", [None, 4])
def test_a_badly_scaled_chain_in_single_precision(max_bond):
    psi = qtn.MPS_rand_state(8, 3, dtype="float32", seed=0)
    skewed, gauge = psi.copy(), np.float32([2**-16, 1, 2**16])
    for i in range(7):
        skewed[i].multiply_index_diagonal_(psi.bond(i, i + 1), gauge)
        skewed[i + 1].multiply_index_diagonal_(psi.bond(i, i + 1), 1 / gauge)
    legs = SITE_LEGS[3:5], SITE_LEGS[:3], SITE_LEGS[5:8]
    exact = state(fd.fast_disentangle(skewed, *legs, method="fast", seed=0))
    out = fd.fast_disentangle(
        skewed, *legs, contract="split", max_bond=max_bond, method="fast", seed=0
    )
    assert_close(state(out), truncated(exact, 4, max_bond, 0.0)[0], 1e-4)


@pytest.mark.parametrize("block_sparse", [False, True])
def test_a_truncation_on_a_loop_warns(rng, block_sparse):
    edges = [(0, 1), (1, 2), (2, 3), (3, 0)]
    tn = qtn.MPS_rand_state(4, 3, cyclic=True, seed=0)
    if block_sparse:
        tn = random_network(rng, edges, "Z2", True)
    legs = ("k0", "k1"), "k3", "k2"
    call = partial(fd.fast_disentangle_, tn, *legs, contract="split", seed=0)
    call(max_bond=2, inplace=False)
    call = partial(call, environment=False)
    if not block_sparse:
        with refused(tn, "on a loop", UserWarning):
            call(max_bond=2)
    with pytest.warns(UserWarning, match="on a loop.*Leave out environment=False"):
        call(max_bond=2, inplace=False)
    call(max_bond=100)  # nothing is lost, so there is no warning


def test_a_cutoff_that_only_the_method_has_warns():
    psi, method = quenched_neel(8, 1.0), fd.Converged(cutoff=1e-6, max_iterations=2)
    legs = legs_of(psi, 3, 4)
    t = qtn.rand_tensor((4, 3, 3), "nab", seed=0)
    for call in (
        partial(fd.disentangle_bond, psi, 3),
        partial(fd.disentangle_mps, psi, 1),
        partial(fd.fast_disentangle, psi, *legs, contract="split"),
        partial(fd.split_tripartite, t, "n", "a", "b"),
    ):
        with pytest.warns(UserWarning, match="Pass cutoff=1e-06 to this call too"):
            call(method=method, seed=0)
        call(method=method, seed=0, cutoff=1e-6)
        call(method=method, seed=0, max_bond=4)
    with warnings.catch_warnings(action="error"):
        fd.fast_disentangle(psi, *legs, method=method, seed=0)
        options = {"spectator_inds": ..., "contract": "split", "seed": 0}
        fd.fast_disentangle(psi, legs[0], "k2", "k5", method=method, **options)
