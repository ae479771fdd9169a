"""The call with no options, in any network and gauge, against the dense vector."""

from functools import partial

import jax
import numpy as np
import pytest
import quimb.tensor as qtn
import symmray as sr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import (
    conserving_ground_state,
    ground_state,
    legs_of,
    quenched_neel,
)
from benchmarks.reference import gaussian, infidelity, shannon
from quimb_fastdis.network import environment

from ..helpers import (
    GPUS,
    apply_gate,
    assert_close,
    assert_isometric_in,
    convert,
    cut_entropy,
    dense,
    host,
    kind,
    random_mps,
    refused,
    regauged,
    spectrum,
    state,
    unchanged,
)
from ..test_gradients import with_arrays
from .test_symmray import KINDS, SITES, random_network, vector
from .test_symmray import entropy as block_entropy
from .test_whole_call import dense_network, two_parts, with_gauges


def steep(tn, ratio):
    """The same state, with a diagonal gauge of this ratio on every bond."""
    tn = tn.copy()
    for name in tn.inner_inds():
        first, second = (tn.tensor_map[tid] for tid in tn.ind_map[name])
        if hasattr(first.data, "blocks"):
            sizes = first.data.indices[first.inds.index(name)].chargemap
            blocks = {q: np.geomspace(1, ratio, n) for q, n in sizes.items()}
            gauge = sr.BlockVector(blocks)
        else:
            gauge = np.geomspace(1, ratio, tn.ind_size(name))
            gauge = gauge.astype(first.data.real.dtype)
        first.multiply_index_diagonal_(name, gauge)
        second.multiply_index_diagonal_(name, gauge**-1)
    return tn


def neighbouring_legs(tn):
    first, second = tn["I0"].inds, tn["I1"].inds
    left = [x for x in first if x not in ("k0", *second)]
    return ("k0", "k1"), left, [x for x in second if x not in ("k1", *first)]


def gated(tn, info, legs=("k0", "k1")):
    U = info["unitary"]
    if not hasattr(U, "blocks"):
        U = U.reshape(U.shape[:2] * 2)
    return tn.gate_inds(U, legs)


@settings(max_examples=150)
@example(seed=92428692979976, gauge="random", max_bond=3, absorb="both")
@example(seed=3628800, gauge="steep", max_bond=None, absorb="left")
@example(seed=1688, gauge="steep", max_bond=None, absorb="right")
@given(
    seed=st.integers(0),
    gauge=st.sampled_from(["random", "steep", "canonical", "block-sparse"]),
    max_bond=st.sampled_from([None, 1, 2, 3, 5]),
    absorb=st.sampled_from(["both", "left", "right"]),
)
def test_never_worse_than_no_gate_and_the_report_is_true(seed, gauge, max_bond, absorb):
    rng, info = np.random.default_rng(seed), {}
    edges, parts = two_parts(rng, has_loops=rng.random() < 0.4)
    order = parts[0] + parts[1]
    if gauge == "block-sparse":
        symmetry, fermionic = KINDS[rng.integers(len(KINDS))]
        tn = random_network(rng, edges, symmetry, fermionic)
        amplitudes = partial(vector, legs=order, site=SITES[symmetry])
    else:
        tn = dense_network(rng, edges, real=rng.random() < 0.5)
        amplitudes = partial(dense, inds=order)
    if gauge == "canonical":
        tn.canonize_around_(f"I{rng.integers(tn.num_tensors)}")
    if gauge == "steep" or (gauge == "block-sparse" and rng.random() < 0.5):
        tn = steep(tn, 1e-16)
    before = spectrum(amplitudes(tn), range(len(parts[0])))
    call = partial(
        fd.fast_disentangle, tn, *neighbouring_legs(tn), seed=seed, info=info
    )

    assert cut_entropy(amplitudes(call()), len(parts[0])) <= shannon(before) + 1e-9
    out = call(contract="split", max_bond=max_bond, absorb=absorb)
    exact = amplitudes(gated(tn, info))
    distance = (np.linalg.norm(amplitudes(out) - exact) / np.linalg.norm(exact)) ** 2
    assert distance == pytest.approx(info["discarded"], abs=1e-12)
    plain_loss = before[max_bond or len(before) :].sum()
    assert distance <= plain_loss + 1e-12
    assert out.ind_size("b01") <= (max_bond or np.inf)
    if plain_loss < 1e-20:  # where max_bond cuts, less loss may cost entropy
        assert cut_entropy(exact, len(parts[0])) <= shannon(before) + 1e-9
    if absorb != "both" and gauge != "block-sparse":
        isometry = out["I1" if absorb == "left" else "I0"]
        assert set(isometry.left_inds) == set(isometry.inds) - {"b01"}
        assert_isometric_in(isometry, isometry.left_inds)


STATES = {
    "random": lambda: qtn.MPS_rand_state(10, 8, seed=0),
    "sites of 4": lambda: qtn.MPS_rand_state(6, 6, 4, dtype="complex128", seed=0),
    "ground": lambda: ground_state("Ising", 12),
    "quench": lambda: quenched_neel(10, 2.0),
}


@pytest.mark.parametrize("name", STATES)
def test_no_bond_of_a_chain_gains_entropy(name):
    psi = STATES[name]()
    gains = []
    for i in range(psi.L - 1):
        out = fd.fast_disentangle(psi, *legs_of(psi, i, i + 1), seed=i)
        gains.append(cut_entropy(state(psi), i + 1) - cut_entropy(state(out), i + 1))
    assert min(gains) > -1e-12 and max(gains) > 0.01


@pytest.mark.parametrize("backend", ["numpy", "torch", "jax", "guard", *GPUS])
def test_a_ground_state_in_the_gauge_of_as_mps(backend):
    psi, info = fd.as_mps(conserving_ground_state("XXZ", 1.0)), {}
    there = convert(psi, backend)
    options = {"contract": "split", "max_bond": 8, "seed": 0, "info": info}
    out = fd.fast_disentangle(there, *legs_of(psi, 5, 6), **options)
    exact = apply_gate(state(psi), host(info["unitary"]).reshape([2] * 4), (5, 6))
    assert infidelity(state(out), exact) == pytest.approx(info["discarded"], rel=1e-6)
    assert info["discarded"] < 5e-6 and kind(out) == kind(there)


LOOPS = {
    "ring": lambda: (qtn.MPS_rand_state(7, 3, cyclic=True, seed=0), 2, 3),
    "peps": lambda: (
        qtn.PEPS.rand(3, 3, 2, dtype="complex128", seed=0),
        (1, 0),
        (1, 1),
    ),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", LOOPS)
def test_a_small_loop_reports_its_true_loss(name, seed):
    tn, a, b = LOOPS[name]()
    tn = regauged(tn, np.random.default_rng(seed))
    legs, losses = legs_of(tn, a, b), []
    for method in "auto", "identity":
        info = {}
        options = {"contract": "split", "max_bond": 2, "seed": seed, "info": info}
        out = fd.fast_disentangle(tn, *legs, method=method, **options)
        losses.append(infidelity(dense(out), dense(gated(tn, info, legs[0]))))
        assert info["discarded"] == pytest.approx(losses[-1], abs=1e-12)
    assert losses[0] <= losses[1] + 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_a_small_loop_of_symmrays_arrays(rng, kind):
    tn, info = random_network(rng, [(0, 1), (1, 2), (2, 3), (3, 0), (3, 4)], *kind), {}
    amplitudes = partial(vector, legs=sorted(tn.outer_inds()), site=SITES[kind[0]])
    for max_bond in None, 1:
        options = {"contract": "split", "max_bond": max_bond, "seed": 0, "info": info}
        out = fd.fast_disentangle(tn, *neighbouring_legs(tn), **options)
        loss = infidelity(amplitudes(out), amplitudes(gated(tn, info)))
        assert info["discarded"] == pytest.approx(loss, abs=1e-12)
        assert (loss > 1e-6) == bool(max_bond)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_belief_propagation_gives_the_simple_updates_weights(rng, monkeypatch, kind):
    monkeypatch.setattr(environment, "SMALL_LOOPS", 0)
    tn = random_network(rng, [(0, 1), (1, 2), (2, 3), (3, 0), (2, 4), (3, 4)], *kind)
    gauges, infos = {}, [{}, {}]
    options = {"method": fd.Converged(max_iterations=0, init="identity")}
    fd.fast_disentangle(tn, *neighbouring_legs(tn), info=infos[0], **options)
    tn.gauge_all_simple_(500, 1e-10, gauges=gauges)
    ours = infos[0]["cost_history"][0]
    assert ours == pytest.approx(shannon(gauges["b01"].to_dense() ** 2), abs=1e-4)


def ghz_ring(sites, amplitudes):
    copy = np.zeros((2, 2, 2))
    copy[0, 0, 0], copy[1, 1, 1] = np.power(amplitudes, 1 / sites)
    return qtn.MatrixProductState([copy] * sites)


@pytest.mark.parametrize("limit", [0, 2**20])
@pytest.mark.parametrize("max_bond", [None, 4])
@pytest.mark.parametrize("ratio", [1, 1e-20])
@pytest.mark.parametrize("absorb", ["both", "left"])
def test_approximate_weights_drop_nothing(monkeypatch, limit, max_bond, ratio, absorb):
    monkeypatch.setattr(environment, "SMALL_LOOPS", limit)
    ring, info = steep(ghz_ring(6, (1, 1e-3)), ratio), {}
    options = {"contract": "split", "max_bond": max_bond, "absorb": absorb}
    out = fd.fast_disentangle(ring, *legs_of(ring, 0, 1), seed=0, info=info, **options)
    assert_close(dense(out), dense(gated(ring, info)), 1e-12)


@pytest.mark.parametrize("ratio", [1, 1e-16])
def test_a_closed_network_keeps_its_value(ratio):
    psi = qtn.MPS_rand_state(8, 4, seed=0)
    closed = steep(psi, ratio) & psi.H.retag({f"I{n}": f"B{n}" for n in range(8)})
    legs = legs_of(psi, 3, 4)
    infos = [{}, {}]
    for flag, info in zip((True, False), infos):
        options = {"which": "I3", "contract": "split", "seed": 0, "info": info}
        out = fd.fast_disentangle(closed, *legs, environment=flag, **options)
        assert not flag or out.contract(all, optimize="greedy") == pytest.approx(1)
    assert_close(infos[0]["unitary"], infos[1]["unitary"])


@pytest.mark.parametrize("name", ["random", "ghz", "w"])
@pytest.mark.parametrize("absorb", ["both", "left", "right"])
@pytest.mark.parametrize(("dtype", "ratio"), [("float64", 1e-16), ("float32", 1e-6)])
def test_a_steep_gauge_changes_no_state(name, absorb, dtype, ratio):
    psi = {
        "random": qtn.MPS_rand_state(8, 4, seed=0),
        "ghz": qtn.MPS_ghz_state(8),
        "w": qtn.MPS_w_state(8),
    }[name].astype(dtype)
    sites = psi.site_inds
    for factor in ratio, 1 / ratio:
        skewed, info = steep(psi, factor), {}
        for legs in legs_of(psi, 3, 4), (sites[3:5], sites[:3], sites[5:]):
            options = {"contract": "split", "absorb": absorb, "seed": 0, "info": info}
            out = fd.fast_disentangle(skewed, *legs, **options)
            exact = apply_gate(state(psi), info["unitary"].reshape([2] * 4), (3, 4))
            assert_close(state(out), exact, 1e-12 if dtype == "float64" else 2e-5)


def spy_on_reductions(monkeypatch):
    calls = []
    as_weight = environment.as_weight
    monkeypatch.setattr(
        environment, "as_weight", lambda *x: calls.append(x) or as_weight(*x)
    )
    return calls


def test_isometries_cancel_and_no_flag_is_trusted(rng, monkeypatch):
    reductions = spy_on_reductions(monkeypatch)
    psi = random_mps(rng, [2] * 10).canonicalize(4)
    psi[0].modify(data=7 * psi[0].data)  # a multiple of an isometry cancels too
    call = partial(fd.fast_disentangle, psi, *legs_of(psi, 4, 5), seed=0)
    assert_close(state(call()), state(call(environment=False)))
    assert not reductions
    assert psi[8].left_inds
    psi[8].data[...] *= rng.uniform(0.1, 1, psi[8].shape)
    sites = psi.site_inds
    whole = fd.fast_disentangle(
        psi, sites[4:6], sites[:4], sites[6:], method="converged"
    )
    found = cut_entropy(state(call(method="converged")), 5)
    assert found == pytest.approx(cut_entropy(state(whole), 5), abs=1e-6)
    assert len(reductions) == 3  # the sites 8, 7 and 6


@pytest.mark.parametrize("column", [0, 1])
def test_an_isotns_is_exact(monkeypatch, column):
    peps = fd.peps_to_isotns(qtn.PEPS.rand(3, 4, 2, seed=0), method="fast", seed=0)
    if column:
        peps = fd.moses_move(peps, 0, method="fast", seed=0)
    norms = {site: float(peps[site].norm()) ** 2 for site in peps.sites}
    center = min(norms, key=lambda x: abs(norms[x] - float(peps.H @ peps)))
    neighbour = (1 if center[0] != 1 else 0), center[1]
    legs, info = legs_of(peps, center, neighbour), {}
    monkeypatch.setattr(environment, "messages_into", None)
    options = {"contract": "split", "max_bond": 2, "seed": 0, "info": info}
    out = fd.fast_disentangle(peps, *legs, **options)
    loss = infidelity(dense(out), dense(gated(peps, info, legs[0])))
    assert info["discarded"] == pytest.approx(loss) and loss > 1e-4


def test_hyper_indices_and_traces_elsewhere(rng):
    psi = random_mps(rng, [2] * 6)
    legs, info = legs_of(psi, 3, 4), {}
    hyper = psi.bond(0, 1)
    tn = qtn.TensorNetwork(
        [psi, qtn.Tensor(gaussian(rng, 4, 3, 3, 2), (hyper, *"ttu"))]
    )
    order = ["u", *psi.site_inds]
    out = fd.fast_disentangle(tn, *legs, method="converged", seed=0, info=info)
    assert cut_entropy(dense(out, order), 5) == pytest.approx(info["cost_history"][-1])


@pytest.mark.parametrize("kind_", ["nan", "torch", "single", "large", "parametrized"])
def test_whatever_lies_elsewhere_is_accepted(rng, kind_):
    psi = random_mps(rng, [2, 30, 2, 2, 2, 2], real=True)
    legs, options = legs_of(psi, 3, 4), {"contract": "split", "seed": 0}
    if kind_ == "nan":
        psi[0].data[0] = np.nan
    elif kind_ == "torch":
        psi[0].modify(data=convert(np.asarray(psi[0].data), "torch"))
    elif kind_ == "single":
        for i in 3, 4:
            psi[i].astype_("float32")
    elif kind_ == "large":
        options["max_size"] = 100
    else:
        psi[0] = qtn.PTensor(np.sin, psi[0].data, psi[0].inds, psi[0].tags)
    out = fd.fast_disentangle(psi, *legs, **options)
    assert kind(out[3].data) == kind(psi[3].data) and np.isfinite(out[3].data).all()


@pytest.mark.parametrize("name", ["chain", "sites of 4", "ring"])
@pytest.mark.parametrize("max_bond", [None, 2])
def test_under_jit(name, max_bond):
    d = 4 if name == "sites of 4" else 2
    psi = qtn.MPS_rand_state(4, 2, d, cyclic=name == "ring", seed=0)

    def loss_and_state(arrays):
        info = {}
        options = {"contract": "split", "max_bond": max_bond, "seed": 0, "info": info}
        out = fd.fast_disentangle(
            with_arrays(psi, arrays), *legs_of(psi, 1, 2), **options
        )
        return info["discarded"], info["unitary"], out.to_dense(optimize="greedy")

    loss, U, found = jax.jit(loss_and_state)([t.data for t in psi])
    exact = apply_gate(state(psi), np.reshape(U, [d] * 4), (1, 2))
    assert infidelity(found, exact) == pytest.approx(float(loss), abs=1e-12)
    if name != "ring":
        assert float(loss) < 1e-20
        assert cut_entropy(exact, 2) <= cut_entropy(state(psi), 2) + 1e-12


def test_a_large_loop_under_jit_names_its_cures():
    peps = qtn.PEPS.rand(6, 6, 3, seed=0)
    legs = legs_of(peps, (2, 2), (2, 3))
    with pytest.raises(TypeError, match=r"gauges.*environment=False"):
        jax.jit(lambda x: fd.fast_disentangle(with_arrays(peps, x), *legs))(peps.arrays)


@pytest.mark.parametrize("contract", [False, True, "split"])
@pytest.mark.parametrize("has_gauge", [False, True])
def test_a_copy_and_its_input_share_one_dict_of_gauges(contract, has_gauge):
    peps, gauges, info = qtn.PEPS.rand(2, 3, 2, seed=0), {}, {}
    peps.gauge_all_simple_(gauges=gauges)
    if not has_gauge:
        del gauges[peps.bond((0, 1), (1, 1))]

    def whole(tn):
        tn = tn.copy()
        tn.gauge_simple_insert(gauges)
        return tn

    before, legs, earlier = whole(peps), legs_of(peps, (0, 1), (1, 1)), dict(gauges)
    out = fd.fast_disentangle(peps, *legs, gauges=gauges, contract=contract, info=info)
    assert all(gauges[name] is vector for name, vector in earlier.items())
    assert_close(dense(whole(peps)), dense(before))
    assert_close(dense(whole(out)), dense(gated(before, info, legs[0])))


@pytest.mark.parametrize("absorb", ["both", "left", "right"])
@pytest.mark.parametrize("is_isometry", [False, True])
@pytest.mark.parametrize("max_bond", [None, 3])
def test_one_step_of_an_isotns_is_one_call(rng, absorb, is_isometry, max_bond):
    T = qtn.Tensor(gaussian(rng, 3, 6, 4), "anb")
    names = {"bond_ind": "k", "ltags": "Q", "rtags": "R", "cutoff": 0.0}
    tn = T.split("n", absorb="right" if is_isometry else "both", **names)
    options = {"dims": (2, 3), "out_inds": ("i", "j"), "contract": "split", "seed": 0}
    losses = []
    for method in "auto", "identity":
        info = {}
        out = fd.fast_disentangle(
            tn,
            "k",
            "a",
            "b",
            max_bond=max_bond,
            absorb=absorb,
            method=method,
            info=info,
            **options,
        )
        losses.append(infidelity(dense(out), dense(tn)))
        assert info["discarded"] == pytest.approx(losses[-1], abs=1e-12)
        (bond,) = set(out.inner_inds()) - {"i", "j"}
        halves = {frozenset(t.inds) - {bond} for t in out.select("R")}
        assert halves == {frozenset("ai"), frozenset("bj")}
        assert out.ind_size(bond) == (max_bond or 6)
        assert out["Q"].left_inds == (("n",) if is_isometry else None)
    assert losses[0] < (0.8 * losses[1] if max_bond else 1e-13)


@pytest.mark.parametrize("i", [0, 2, 4])
@pytest.mark.parametrize("names_all", [False, True])
def test_two_merged_sites_become_an_mps_again(rng, i, names_all):
    psi, info = regauged(random_mps(rng, [2] * 6), rng), {}
    sites = psi.site_inds
    legs = (sites[i : i + 2], sites[:i], sites[i + 2 :])
    legs = legs if names_all else legs_of(psi, i, i + 1)
    merged = psi.copy()
    merged.contract_between(i, i + 1)
    options = {"contract": "split", "max_bond": 2, "seed": 0, "info": info}
    with unchanged(merged):
        out = fd.fast_disentangle(merged, *legs, **options)
    assert all(
        set(out[n].tags) == {f"I{n}"} and f"k{n}" in out[n].inds for n in range(6)
    )
    loss = infidelity(dense(out), dense(gated(psi, info, legs[0])))
    assert loss == pytest.approx(info["discarded"], abs=1e-12)
    assert loss <= spectrum(state(psi), range(i + 1))[2:].sum() + 1e-12


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("edges", [[(0, 1)], [(0, 1), (0, 2), (1, 3), (3, 4)]])
def test_one_tensor_of_symmray_is_split(rng, kind, edges):
    tn, info = random_network(rng, edges, *kind), {}
    legs, site = neighbouring_legs(tn), SITES[kind[0]]
    merged = fd.fast_disentangle(tn, *legs, contract=True, method="identity")
    out = fd.fast_disentangle(merged, *legs, contract="split", seed=0, info=info)
    order = sorted(tn.outer_inds())
    assert out.num_tensors == tn.num_tensors
    assert_close(vector(out, order, site), vector(gated(tn, info), order, site))
    left = ["k0", "k2"][: len(edges)]
    assert block_entropy(out, left, site) <= block_entropy(tn, left, site) + 1e-9


def test_one_tensor_with_gauges(rng):
    psi, gauges, info = random_mps(rng, [2] * 5), {}, {}
    legs = legs_of(psi, 2, 3)
    psi.contract_between(2, 3)
    psi.gauge_all_simple_(100, 1e-13, gauges=gauges)
    before = with_gauges(psi, gauges)
    options = {"contract": "split", "max_bond": 2, "gauges": gauges, "info": info}
    fd.fast_disentangle_(psi, *legs, seed=0, **options)
    loss = infidelity(
        dense(with_gauges(psi, gauges)), dense(gated(before, info, legs[0]))
    )
    assert loss == pytest.approx(info["discarded"], rel=1e-6)


def test_one_tensor_that_cannot_be_split_is_refused(rng):
    tn = qtn.TensorNetwork([qtn.Tensor(gaussian(rng, 2, 2, 4, 3, 3), "ijlab")])
    for args, options, match in [
        ((("i", "j"), "a", "b"), {"spectator_inds": "l"}, "'l' has no side"),
        (("l", ("a", "i"), ("b", "j")), {"dims": (2, 2)}, "out_inds"),
    ]:
        with refused(tn, match):
            fd.fast_disentangle_(tn, *args, contract="split", **options)
    (tensor,) = tn
    legs = ("i", "j"), "a", ("l", "b")
    with refused(tensor, "lone Tensor"):
        fd.fast_disentangle_(tensor, *legs, contract="split")
    assert fd.fast_disentangle(tensor, *legs, contract="split").num_tensors == 2
