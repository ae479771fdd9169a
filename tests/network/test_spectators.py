"""Spectator legs, against the density matrices of a dense state."""

from functools import partial

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import quimb_fastdis as fd
from benchmarks.models import legs_of
from benchmarks.reference import gaussian, haar, shannon
from benchmarks.timing import peak_bytes
from quimb_fastdis.arrays.cuts.cut import DenseCut
from quimb_fastdis.arrays.cuts.wide_cut import WideCut
from quimb_fastdis.arrays.objectives import Cost
from quimb_fastdis.arrays.problem import Problem
from quimb_fastdis.arrays.refine import polish

from ..arrays.test_charges import assert_conserving
from ..arrays.test_refine import cost
from ..helpers import (
    GPUS,
    assert_close,
    convert,
    dense,
    host,
    kind,
    may_warn,
    random_mps,
    refused,
    regauged,
    spectrum,
)

LEGS = ("i", "j"), "a", "b"


def mean_cost(tn, left, right, alpha=1, rank=None):
    """The mean over the two sides, each against all other legs."""
    names, psi, costs = sorted(tn.outer_inds()), dense(tn), []
    for side in left, right:
        p = spectrum(psi, [names.index(name) for name in side])
        p = p[p > 1e-28]
        if rank is not None:
            costs.append(p[rank:].sum())
        else:
            costs.append(
                shannon(p) if alpha == 1 else np.log((p**alpha).sum()) / (1 - alpha)
            )
    return np.mean(costs)


def network(data):
    return qtn.TensorNetwork([qtn.Tensor(data, "ijabs")])


def planted(rng, chi=3, rank=2, s=5, real=False):
    """Each side has this rank once a hidden gate is undone."""
    left, right = (haar(rng, chi * 3, real)[:, :rank].reshape(chi, 3, -1) for _ in "lr")
    core = gaussian(rng, rank, rank, s, real=real)
    X = gaussian(rng, chi * chi, chi * chi, real=real)
    gate = expm(0.1 * (X - X.conj().T)).reshape([chi] * 4)
    return network(np.einsum("IJij,iap,jbq,pqs->IJabs", gate, left, right, core))


@pytest.mark.parametrize("real", [False, True])
def test_a_planted_pair_of_isometries_is_found(rng, real):
    tn, method = planted(rng, real=real), fd.Converged(rank=2, init="identity")
    out = fd.fast_disentangle(tn, *LEGS, spectator_inds="s", method=method)
    assert (
        mean_cost(out, "ia", "jb", rank=2)
        < 1e-10
        < 1e-2
        < mean_cost(tn, "ia", "jb", rank=2)
    )


@settings(max_examples=50)
@given(
    st.tuples(*[st.integers(1, 3)] * 2, *[st.integers(1, 5)] * 2, st.integers(1, 40)),
    st.sampled_from(["polished", {}, {"alpha": 0.5}, {"alpha": 2}, {"rank": 2}]),
    st.booleans(),
    st.integers(0),
)
@may_warn("The methods .fast. and")
def test_the_promises_hold_for_the_mean_cost(shape, options, real, seed):
    tn, info = network(gaussian(np.random.default_rng(seed), *shape, real=real)), {}
    is_polished = options == "polished"
    method = options if is_polished else fd.Converged(max_iterations=5, **options)
    goal, recorded = ({}, {"alpha": 2}) if is_polished else (options, options)
    call = partial(fd.fast_disentangle, tn, *LEGS, spectator_inds=..., seed=seed)
    out = call(method=method, info=info)
    for rival in [tn, call(method="fast")] if is_polished else [tn]:
        assert (
            mean_cost(out, "ia", "jb", **goal)
            <= mean_cost(rival, "ia", "jb", **goal) + 1e-10
        )
    expected = mean_cost(out, "ia", "jb", **recorded)
    assert info["cost_history"][-1] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("method", ["polished", "converged", "clifford", fd.Fast(16)])
def test_each_method_looks_at_both_sides(rng, method):
    gains = []
    for _ in range(12):
        tn = network(gaussian(rng, 2, 2, 2, 2, 3))
        both = fd.fast_disentangle(tn, *LEGS, spectator_inds="s", method=method, seed=0)
        one = fd.fast_disentangle(
            tn, ("i", "j"), "a", ("b", "s"), method=method, seed=0
        )
        gains.append(mean_cost(one, "ia", "jb") - mean_cost(both, "ia", "jb"))
    assert np.mean(gains) > 2e-3


def test_converged_ends_at_a_minimum_of_the_mutual_information(rng):
    tn = network(gaussian(rng, 2, 3, 3, 2, 4))
    out = fd.fast_disentangle(tn, *LEGS, spectator_inds="s", method="converged", seed=0)
    least = mean_cost(out, "ia", "jb")
    for _ in range(10):
        X = gaussian(rng, 6, 6)
        nudged = out.gate_inds(expm(0.01 * (X - X.conj().T)), ("i", "j"))
        assert mean_cost(nudged, "ia", "jb") > least


@pytest.mark.parametrize(
    "method",
    ["fast", "lowdin", lambda A, dims, rng: fd.find_disentangler(A, dims, seed=0)],
)
@may_warn("The methods .fast. and")
def test_one_run_counts_the_spectators_to_the_right(rng, method):
    tn, options = network(gaussian(rng, 2, 2, 3, 2, 3)), {"method": method, "seed": 0}
    ours = fd.fast_disentangle(tn, *LEGS, spectator_inds="s", **options)
    assert_close(
        dense(ours),
        dense(fd.fast_disentangle(tn, ("i", "j"), "a", ("b", "s"), **options)),
    )


@pytest.mark.parametrize("shape", [(6, 2, 30), (6, 30, 3), (2, 6, 2, 30)])
def test_a_wide_cut_is_the_plain_one(rng, shape):
    A = gaussian(rng, *shape)
    U = np.broadcast_to(haar(rng, 6), (*shape[:-2], 6))
    ours, plain = WideCut(A, (2, 3)), DenseCut(A, (2, 3))
    assert ours.weights(U, Cost()) == pytest.approx(plain.weights(U, Cost(0.5)))
    found = [cut.environment(*cut.density(U)) for cut in (ours, plain)]
    assert_close(*found)


@pytest.mark.parametrize("contract", [False, True, "split"])
@pytest.mark.parametrize("charges", [None, [0, 1]])
def test_on_an_mps(rng, contract, charges):
    psi, info = random_mps(rng, [2] * 9), {}
    options = {"contract": contract, "charges": charges, "seed": 0, "info": info}
    out = fd.fast_disentangle(
        psi,
        ("k4", "k5"),
        ("k0", "k3"),
        "k6",
        spectator_inds=...,
        method=fd.Converged(rank=3),
        **options,
    )
    sides = ("k0", "k3", "k4"), ("k5", "k6")
    assert info["cost_history"][-1] == pytest.approx(mean_cost(out, *sides, rank=3))
    assert info["cost_history"][-1] < mean_cost(psi, *sides, rank=3)
    assert_close(dense(out), dense(psi.gate(info["unitary"].reshape(4, 4), (4, 5))))
    if charges:
        assert_conserving(info["unitary"], charges, charges, "U1")


@pytest.mark.parametrize("by", ["environment", "gauges"])
def test_bonds_as_spectators_in_any_gauge(rng, by):
    psi, info, gauges = regauged(random_mps(rng, [2] * 8, 3), rng), {}, {}
    options = {"environment": True}
    if by == "gauges":
        psi.gauge_all_simple_(1000, 1e-13, gauges=gauges)
        options = {"gauges": gauges}
    bonds = psi.bond(1, 2), psi.bond(5, 6)
    options |= {"contract": "split", "method": "converged", "seed": 0, "info": info}
    out = fd.fast_disentangle(
        psi, ("k3", "k4"), "k2", "k5", spectator_inds=bonds, **options
    )
    out.gauge_simple_insert(gauges)
    expected = mean_cost(out, ("k2", "k3"), ("k4", "k5"))
    assert info["cost_history"][-1] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("contract", [False, True, "split"])
def test_a_gate_on_bonds_keeps_the_value(rng, contract):
    ket, info = random_mps(rng, [2] * 6), {}
    ket.add_tag("KET")
    norm = ket.view_as(qtn.TensorNetwork) & ket.H.retag({"KET": "BRA"})
    options = {"spectator_inds": ("k0", "k5"), "which": "KET", "contract": contract}
    out = fd.fast_disentangle(
        norm, ("k2", "k3"), "k1", "k4", method="converged", seed=0, info=info, **options
    )
    assert out.contract(all) == pytest.approx(norm.contract(all))
    region = out.select_any(["KET", *["DISENTANGLER"] * (not contract)])
    assert info["cost_history"][-1] == pytest.approx(
        mean_cost(region, ("k1", "k2"), ("k3", "k4"))
    )


@pytest.mark.parametrize("backend", ["torch", "jax", "guard", *GPUS])
@pytest.mark.parametrize(
    "method",
    ["polished", "clifford", fd.Converged(rank=3, max_iterations=3), fd.Fast(3)],
)
def test_every_backend(rng, backend, method):
    tn, options = network(gaussian(rng, 2, 2, 8, 2, 9)), {"method": method, "seed": 0}
    there = convert(tn, backend)
    ours, expected = (
        fd.fast_disentangle(x, *LEGS, spectator_inds="s", **options)
        for x in (there, tn)
    )
    assert kind(ours) == kind(there)
    assert mean_cost(host(ours), "ia", "jb") == pytest.approx(
        mean_cost(expected, "ia", "jb")
    )


def test_under_jit(rng):
    jax, data = pytest.importorskip("jax"), gaussian(rng, 2, 2, 2, 2, 3)

    def gated(x):
        options = {
            "spectator_inds": "s",
            "method": "polished",
            "contract": True,
            "seed": 0,
        }
        return fd.fast_disentangle(qtn.Tensor(x, "ijabs"), *LEGS, **options).data

    ours, expected = network(np.asarray(jax.jit(gated)(data))), network(gated(data))
    assert mean_cost(ours, "ia", "jb") == pytest.approx(mean_cost(expected, "ia", "jb"))


@pytest.mark.parametrize("method", ["polished", fd.Converged(rank=6)])
def test_large_sides_go_to_their_cores(rng, method):
    amplitudes = 0.5 ** np.arange(60)
    data = (
        gaussian(rng, 2, 2, 60, 60, 2) * amplitudes[:, None, None] * amplitudes[:, None]
    )
    tn, info = network(data), {}
    out = fd.fast_disentangle(
        tn, *LEGS, spectator_inds="s", method=method, seed=0, info=info
    )
    recorded = {"alpha": 2} if method == "polished" else {"rank": 6}
    expected = mean_cost(out, "ia", "jb", **recorded)
    assert info["cost_history"][-1] == pytest.approx(expected, rel=5e-3)
    assert expected < mean_cost(tn, "ia", "jb", **recorded)


def test_a_long_mps_needs_only_small_arrays():
    psi = qtn.MPS_rand_state(100, 32, seed=0)
    legs, options = (("k49", "k50"), "k10", "k90"), {"method": "polished", "seed": 0}
    call = partial(
        fd.fast_disentangle, psi, *legs, spectator_inds=..., max_size=2**17, **options
    )
    call()
    assert peak_bytes(call) < 8e6


def test_wrong_calls(rng):
    psi = random_mps(rng, [2] * 6)
    k, left, right = legs_of(psi, 2, 3)
    for arguments, options, match in [
        (("k1", "k4"), {}, "spectator_inds"),
        ((left, ()), {}, "Left over.*spectator_inds"),
        (("k1", "k4"), {"spectator_inds": ("k1", ...)}, "repeated"),
        ((left, right), {"spectator_inds": "x"}, "spectator_inds has the unknown"),
    ]:
        with refused(psi, match):
            fd.fast_disentangle_(psi, k, *arguments, **options)
    with refused(psi, "spectator_inds must be", TypeError):
        fd.fast_disentangle_(psi, k, left, right, spectator_inds=3)


@pytest.mark.parametrize("method", ["fast", "lowdin", fd.Fast(1, True, "lowdin")])
def test_one_run_warns_and_names_a_method(rng, method):
    psi = random_mps(rng, [2] * 6)
    call = partial(fd.fast_disentangle_, psi, ("k2", "k3"), "k1", "k4", method=method)
    with refused(psi, r"Converged\(rank=", UserWarning):  # warnings are errors here
        call(spectator_inds=..., seed=0)
    lone = network(gaussian(rng, 2, 2, 2, 2, 1))  # one state is no spectator
    fd.fast_disentangle(lone, *LEGS, spectator_inds="s", method=method, seed=0)


def test_polar_steps_follow_the_gradient_of_the_mean_entropy(rng):
    """The two sides have very different purities, which weigh their gradients."""
    tensors = [gaussian(rng, 4, 6, 6) * x ** np.arange(6) for x in (1, 0.1)]
    cuts, U = [DenseCut(A / np.linalg.norm(A), (2, 2)) for A in tensors], haar(rng, 4)
    descent = polish._descent(cuts, polish.point_at(cuts, U))
    for _ in range(3):
        X = gaussian(rng, 4, 4)
        X -= X.conj().T
        ahead, behind = (
            np.mean([cost(U @ expm(h * X), A, (2, 2), alpha=2) for A in tensors])
            for h in (1e-6, -1e-6)
        )
        slope = -4 * np.vdot(descent, U @ X).real
        assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("traced", [0, 1])
def test_both_sides_count_if_only_one_is_traced(rng, traced):
    jax, tensors = pytest.importorskip("jax"), list(gaussian(rng, 2, 4, 3, 3))

    def solved(tensors):
        problem = Problem(tuple(tensors), (2, 2))
        return fd.Polished().solve(problem, np.random.default_rng(0), None)

    constants = [jax.numpy.asarray(A) for A in tensors]
    U = jax.jit(lambda x: solved([*constants[:traced], x, *constants[traced + 1 :]]))(
        constants[traced]
    )
    for A in tensors:
        assert cost(U, A, (2, 2)) == pytest.approx(cost(solved(tensors), A, (2, 2)))
