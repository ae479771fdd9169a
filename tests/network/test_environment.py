import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import legs_of
from benchmarks.reference import gaussian, infidelity
from quimb_fastdis.network import environment, propagation

from ..helpers import (
    GPUS,
    apply_gate,
    assert_close,
    convert,
    cut_entropy,
    random_mps,
    refused,
    regauged,
    state,
)


def test_a_chain_in_any_gauge_is_as_if_every_leg_were_named(rng):
    psi = qtn.MPS_rand_state(10, 16, dtype=complex, seed=0)
    names, options = psi.site_inds, {"method": "converged", "seed": 0}
    whole = fd.fast_disentangle(psi, names[4:6], names[:4], names[6:], **options)
    skewed = regauged(psi, rng)
    plain, weighed = (
        cut_entropy(
            state(
                fd.fast_disentangle(
                    skewed, *legs_of(skewed, 4, 5), environment=flag, **options
                )
            ),
            5,
        )
        for flag in (False, True)
    )
    assert weighed == pytest.approx(cut_entropy(state(whole), 5), abs=1e-6)
    assert weighed < plain - 0.01


@settings(max_examples=20)
@given(st.integers(3, 9), st.integers(0))
def test_a_tree_in_any_gauge(sites, seed):
    rng = np.random.default_rng(seed)
    parents = [0, 0, *(int(rng.integers(i)) for i in range(2, sites))]
    edges = [(parents[i], i) for i in range(1, sites)]
    tree = qtn.TN_from_edges_rand(
        edges, 3, phys_dim=2, seed=seed % 2**32, dtype="complex128"
    )
    side = [0, 1]
    for i in range(2, sites):
        side.append(side[parents[i]])
    left, right = ([f"k{i}" for i in range(2, sites) if side[i] == s] for s in (0, 1))
    options = {"method": fd.Converged(init="identity", tol=1e-10)}
    whole = fd.fast_disentangle(tree, ("k0", "k1"), left, right, **options)
    skewed = regauged(tree, rng)
    local = fd.fast_disentangle(
        skewed, *legs_of(skewed, 0, 1), environment=True, **options
    )
    ours, expected = (
        fd.entanglement_entropy(tn, ["k0", *left]) for tn in (local, whole)
    )
    assert ours == pytest.approx(expected, abs=1e-6)


def test_earlier_lazy_gates_are_part_of_an_exact_environment(rng):
    psi = random_mps(rng, [2] * 7)
    legs, info = legs_of(psi, 3, 4), {}
    psi.gate_inds_(gaussian(rng, 4, 4), ("k0", "k2"))
    out = fd.fast_disentangle(
        psi, *legs, environment=True, method="converged", info=info
    )
    assert info["cost_history"][-1] == pytest.approx(cut_entropy(state(out), 4))


@pytest.mark.parametrize("backend", ["numpy", "torch", *GPUS])
@pytest.mark.parametrize("is_large", [False, True])
def test_a_peps_gives_one_result_in_any_gauge(rng, monkeypatch, backend, is_large):
    if is_large:
        monkeypatch.setattr(environment, "SMALL_LOOPS", 0)
    peps = qtn.PEPS.rand(3, 3, 2, dtype="complex128", seed=0)
    options, reached = {"method": fd.Converged(init="identity"), "info": {}}, []
    for tn in peps, regauged(peps, rng):
        fd.fast_disentangle(
            convert(tn, backend),
            *legs_of(tn, (1, 0), (1, 1)),
            environment=True,
            **options,
        )
        reached.append(options["info"]["cost_history"][-1])
    assert reached[0] == pytest.approx(reached[1], abs=1e-5)
    if not is_large:
        return
    gauges = {}
    peps.gauge_all_simple_(max_iterations=500, tol=1e-10, gauges=gauges)
    fd.fast_disentangle(
        convert(peps, backend), *legs_of(peps, (1, 0), (1, 1)), gauges=gauges, **options
    )
    assert reached == pytest.approx([options["info"]["cost_history"][-1]] * 2, abs=1e-5)


def test_messages_that_do_not_settle_warn(monkeypatch):
    monkeypatch.setattr(propagation, "_MAX_SWEEPS", 2)
    peps = qtn.PEPS.rand(3, 3, 2, seed=0)
    with pytest.warns(UserWarning, match="did not converge"):
        fd.fast_disentangle(peps, *legs_of(peps, (1, 0), (1, 1)), environment=True)


@pytest.mark.parametrize("weights", ["environment", "gauges"])
def test_the_truncation_of_a_chain_is_the_best_one(rng, weights):
    psi, info, gauges = regauged(random_mps(rng, [2] * 8), rng), {}, {}
    vector = state(psi)
    options = {"environment": True}
    if weights == "gauges":
        psi.gauge_all_simple_(max_iterations=100, tol=1e-13, gauges=gauges)
        options = {"gauges": gauges}
    fd.fast_disentangle_(
        psi, *legs_of(psi, 3, 4), contract="split", max_bond=3, info=info, **options
    )
    exact = apply_gate(vector, info["unitary"].reshape([2] * 4), (3, 4))
    p = np.linalg.svd(exact.reshape(16, 16))[1] ** 2
    if gauges:
        assert_close(gauges[psi.bond(3, 4)] ** 2, p[:3] / p[:3].sum(), 1e-7)
        psi.gauge_simple_insert(gauges)
    assert psi.bond_size(3, 4) == 3
    assert [info["discarded"], infidelity(state(psi), exact)] == pytest.approx(
        [p[3:].sum() / p.sum()] * 2
    )


@pytest.mark.parametrize("contract", [False, True, "split"])
def test_gauges_stay_those_of_the_state(contract):
    peps, gauges, info = qtn.PEPS.rand(2, 3, 2, seed=0), {}, {}
    peps.gauge_all_simple_(max_iterations=50, gauges=gauges)

    def whole(tn):
        tn = tn.copy()
        tn.gauge_simple_insert(gauges)
        return state(tn)

    before = whole(peps)
    out = fd.fast_disentangle_(
        peps,
        *legs_of(peps, (0, 1), (1, 1)),
        gauges=gauges,
        contract=contract,
        info=info,
    )
    assert set(gauges) <= set(out.inner_inds())
    assert_close(
        whole(out), apply_gate(before, info["unitary"].reshape([2] * 4), (1, 4))
    )


def test_a_refused_call_leaves_the_gauges(rng):
    peps, gauges = qtn.PEPS.rand(2, 3, 2, seed=0), {}
    peps.gauge_all_simple_(gauges=gauges)
    legs = legs_of(peps, (0, 1), (1, 1))
    for options, match in [
        ({"max_bond": 0}, "max_bond"),
        ({"contract": True, "max_bond": 2}, "split"),
        ({"method": lambda *_: np.zeros((4, 4))}, "not unitary"),
        ({"gauges": gauges | {legs[1][0]: np.ones(5)}}, "size 2"),
        ({"gauges": gauges | {legs[1][0]: np.full(2, np.nan)}}, "NaN"),
        ({"gauges": gauges | {legs[0][0]: np.ones(2)}}, "k_inds"),
        ({"gauges": [1]}, "dict"),
    ]:
        before = {name: (id(x), x.tobytes()) for name, x in gauges.items()}
        with refused(peps, match, (TypeError, ValueError)):
            fd.fast_disentangle_(
                peps, *legs, **{"gauges": gauges, "contract": "split"} | options
            )
        assert {name: (id(x), x.tobytes()) for name, x in gauges.items()} == before
