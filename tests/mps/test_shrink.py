"""`shrink_mps`, against dense vectors and against quimb's own truncation."""

import math
from functools import partial
from itertools import count
from unittest import mock

import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import ground_state, purification
from benchmarks.reference import gaussian, haar, infidelity
from benchmarks.sifting_cases import (
    function,
    heisenberg,
    numbers,
    plain_numbers,
    qaoa,
    regular,
)
from quimb_fastdis.mps.base_chain import BaseChain
from quimb_fastdis.mps.mps_chain import MpsChain
from quimb_fastdis.mps.sift import search, shrink
from quimb_fastdis.mps.sift.aim import TruncationTarget
from quimb_fastdis.mps.sift.gate_sets import Swaps
from quimb_fastdis.mps.sift.smooth_count import SmoothCount
from quimb_fastdis.numerics.split import EXACT, Truncation

from ..helpers import (
    DTYPES,
    GPUS,
    assert_clifford,
    assert_close,
    assert_isometric_in,
    convert,
    dense,
    kind,
    random_mps,
    refused,
    regauged,
    replay,
    state,
    unchanged,
)
from ..network.test_symmray import KINDS, SITES, vector
from ..network.test_symmray import random_mps as block_sparse_mps
from .test_apply_gates import fermionic_transpose, permuted


def shuffled_chain(rng, sizes, bond, real=True):
    """A random chain whose sites are shuffled, and the numbers of the chain itself."""
    x = state(random_mps(rng, sizes, bond, real))
    y = x.transpose(rng.permutation(len(sizes)))
    own = numbers(fd.as_mps(x, dims=x.shape, cutoff=1e-24))
    return fd.as_mps(y, dims=y.shape), own


def decaying(rng, sizes, real):
    """A state with a long tail of weights, and a good order that is not its own."""
    parts = [state(random_mps(rng, sizes, 2, real)) for _ in range(4)]
    x = sum(0.1**n * part / np.linalg.norm(part) for n, part in enumerate(parts))
    x = 3 * x.transpose(rng.permutation(len(sizes)))
    return regauged(fd.as_mps(x, dims=x.shape), rng)


@settings(max_examples=40)
@given(
    sizes=st.one_of(
        st.integers(2, 9).map(lambda n: [2] * n),
        st.lists(st.integers(1, 4), min_size=2, max_size=6),
    ),
    fidelity=st.sampled_from([None, 1e-30, 0.5, 0.9, 0.99, 0.9999, 1 - 1e-9, 1]),
    max_bond=st.sampled_from([None, None, 1, 2, 5]),
    gate_set=st.sampled_from([None, "swap"]),
    real=st.booleans(),
    seed=st.integers(0),
)
@pytest.mark.filterwarnings("ignore:max_bond=. allows only")
def test_the_promises(sizes, fidelity, max_bond, gate_set, real, seed):
    psi, info = decaying(np.random.default_rng(seed), sizes, real), {}
    options = {"fidelity": fidelity, "max_bond": max_bond, "gate_set": gate_set}
    with unchanged(psi):
        phi, gates = fd.shrink_mps(psi, info=info, **options)
    x, y = replay(state(psi), gates), state(phi)
    assert x.shape == y.shape and phi.dtype == psi.dtype
    assert np.linalg.norm(y) == pytest.approx(np.linalg.norm(x))
    overlap = np.vdot(x, y) / np.vdot(x, x)
    assert overlap**2 == pytest.approx(info["fidelity"], abs=1e-9)
    assert info["discarded"] == pytest.approx(1 - info["fidelity"], abs=1e-14)
    assert info["size"] == numbers(phi) and info["gates"] is gates
    assert phi.site_inds == psi.site_inds and set(phi.ind_map) == set(psi.ind_map)
    center, _ = info["cur_orthog"]
    for i in set(range(phi.L)) - {center}:
        bond = phi.bond(i, i + 1 if i < center else i - 1)
        assert_isometric_in(phi[i], [name for name in phi[i].inds if name != bond])

    if max_bond is None:
        assert infidelity(x, y) <= 1 - (fidelity or 1) + 1e-14
        assert info["size"] <= info["plain_size"]
        assert (info["size"] < info["plain_size"]) == bool(gates)
        if (fidelity or 1) < 1:
            assert info["plain_size"] <= plain_numbers(psi, fidelity)
    else:
        assert max(phi.bond_sizes()) <= max_bond
        for form in "left", "right":
            plain = psi.copy()
            plain.compress(form, max_bond=max_bond, cutoff=0.0)
            bound = max(infidelity(state(plain), state(psi)), 1 - (fidelity or 1))
            assert infidelity(x, y) <= bound + 1e-12

    if gate_set == "swap" or set(sizes) != {2}:
        assert_close(x, state(psi).transpose(info["order"]))
    else:
        assert "order" not in info
        for gate, _ in gates:
            assert_clifford(gate)
            assert abs(np.trace(gate.reshape(4, 4))) < 3.9


@pytest.mark.parametrize("sizes", [[2] * 12, [3] * 8, [2, 3, 4, 2, 3, 2, 5, 2]])
@pytest.mark.parametrize("seed", range(4))
def test_a_shuffled_chain_gets_its_own_size_back(sizes, seed):
    psi, own = shuffled_chain(np.random.default_rng(seed), sizes, 3, seed % 2)
    phi, _ = fd.shrink_mps(psi, gate_set="swap")
    assert numbers(phi) <= own < numbers(psi) / 3


def test_a_shuffled_chain_fits_into_its_own_bond_dimension(rng):
    psi, _ = shuffled_chain(rng, [2] * 12, 4)
    phi, gates = fd.shrink_mps(psi, max_bond=4)
    assert infidelity(replay(state(psi), gates), state(phi)) < 1e-14


@pytest.mark.parametrize("seed", range(6))
def test_clifford_gates_do_not_spoil_the_order(seed):
    psi, own = shuffled_chain(np.random.default_rng(seed), [2] * 10, 2)
    assert numbers(fd.shrink_mps(psi)[0]) <= own


def test_a_weak_link_does_not_stay_stretched():
    """Without the sharp count, a long stretch of sites ends reversed."""
    x = state(qtn.MPS_rand_state(14, 2, seed=5))
    psi = fd.as_mps(x.transpose(np.random.default_rng(5).permutation(14)))
    assert fd.shrink_mps(psi, gate_set="swap")[0].max_bond() == 2


def test_groups_of_sites_pass_barriers_that_single_sites_do_not(monkeypatch):
    psi = fd.as_mps(function(lambda x, y: 1 / (0.02 + (x - y) ** 2 + 0.1 * x * x), 2))
    call = partial(fd.shrink_mps, psi, fidelity=0.9999, gate_set="swap")
    size = numbers(call()[0])
    monkeypatch.setattr("quimb_fastdis.mps.sift.shrink_mps._WIDEST_GROUP", 1)
    assert size < 0.8 * numbers(call()[0])


def test_a_stabiliser_state_becomes_a_product_state(rng):
    circuit = qtn.CircuitMPS(10)
    for _ in range(60):
        i, j = map(int, rng.choice(10, 2, replace=False))
        circuit.apply_gate(str(rng.choice(["H", "S"])), i)
        circuit.apply_gate("CX", i, j)
    assert circuit.psi.max_bond() >= 16
    assert fd.shrink_mps(circuit.psi)[0].max_bond() == 1


@pytest.mark.parametrize("make", [heisenberg, qaoa])
def test_it_beats_greedy_sweeps_on_a_graph(make):
    psi = fd.as_mps(make(regular(12, 0)))
    phi, _ = fd.shrink_mps(psi, fidelity=0.999)
    swept, _ = fd.disentangle_mps(psi, 8, layout="sweep", method="clifford")
    assert numbers(phi) < 0.9 * plain_numbers(swept, 0.999)
    assert numbers(phi) < 0.4 * plain_numbers(psi, 0.999)


@pytest.mark.parametrize("fidelity", [None, 0.9999])
def test_a_random_state_gets_no_gates(fidelity):
    psi = qtn.MPS_rand_state(14, 8, seed=0)
    assert fd.shrink_mps(psi, fidelity=fidelity)[1] == []


def test_the_losses_on_the_way_count(monkeypatch):
    """Here the accurate chain must truncate too, as it does on a large bond."""
    monkeypatch.setattr(shrink, "_FINE_CUTOFF", 1.0)
    monkeypatch.setattr(shrink, "_ACCURATE_SHARE", 0.05)
    psi, info = fd.as_mps(heisenberg(nx.grid_2d_graph(3, 4))), {}
    truncated, before_truncation = TruncationTarget.truncated, {}

    def recorded(target, chain):
        outcome = truncated(target, chain)
        copy = chain.copy().deliver(psi, inplace=False, info=None, report={})
        before_truncation[outcome.loss] = state(copy)
        return outcome

    monkeypatch.setattr(TruncationTarget, "truncated", recorded)
    phi, gates = fd.shrink_mps(psi, fidelity=0.99, info=info)
    exact = replay(state(psi), gates)
    assert gates and infidelity(exact, state(phi)) <= 0.01

    # Successive losses interfere. On other graphs, their sum is up to 2.4 times the
    # true loss on the way.
    reached = before_truncation[info["discarded"]]
    on_the_way = infidelity(exact, reached)
    reported = 1 - info["fidelity"] / (1 - infidelity(reached, state(phi)))
    assert on_the_way > 1e-6
    assert 1 / 4 < reported / on_the_way < 4


def test_the_reported_loss_is_accurate_after_losses_on_the_way(monkeypatch):
    monkeypatch.setattr(shrink, "_FINE_CUTOFF", 1.0)  # as on a large bond
    psi, info = fd.as_mps(heisenberg(nx.grid_2d_graph(3, 4))), {}
    phi, gates = fd.shrink_mps(psi, fidelity=0.99, info=info)
    loss = infidelity(replay(state(psi), gates), state(phi))
    assert gates and loss <= 0.01
    assert info["discarded"] == pytest.approx(loss, rel=1e-3)


def test_gates_that_blow_up_a_tail_are_given_up(monkeypatch, rng):
    monkeypatch.setattr(shrink, "_LARGEST_GROWTH", 0.1)
    psi, _ = shuffled_chain(rng, [2] * 10, 3)
    phi, gates = fd.shrink_mps(psi)
    assert gates == []
    assert_close(state(phi), state(psi))


def test_the_work_is_linear_in_the_length(monkeypatch):
    """In a GHZ state no swap changes the cost, so only a count can end a drag."""
    monkeypatch.setattr(search, "_PATIENCE", 4)
    step, steps = search.Search._step, []
    for length in 20, 60:
        calls = count()
        with mock.patch.object(
            search.Search, "_step", lambda *args, n=calls: (next(n), step(*args))[1]
        ):
            fd.shrink_mps(qtn.MPS_ghz_state(length), gate_set="swap", max_bond=2)
        steps.append(next(calls))
    assert steps[1] < 5 * steps[0]


@pytest.mark.parametrize("case", KINDS, ids=str)
def test_symmrays_bosons_and_fermions(rng, case):
    chain, site, info = block_sparse_mps(rng, 5, *case), SITES[case[0]], {}
    psi = permuted(chain, [3, 0, 4, 2, 1])
    phi, gates = fd.shrink_mps(psi, info=info)
    assert gates and info["size"] < info["plain_size"]
    assert phi.max_bond() <= chain.max_bond()
    x = vector(psi, psi.site_inds, site)
    expected = fermionic_transpose(x, info["order"], site if case[1] else None)
    assert_close(vector(phi, psi.site_inds, site), expected)
    back = fd.apply_gates(phi, gates, inverse=True)
    assert_close(vector(back, psi.site_inds, site), x)

    phi, _ = fd.shrink_mps(psi, fidelity=0.9, info=info)
    expected = fermionic_transpose(x, info["order"], site if case[1] else None)
    loss = infidelity(vector(phi, psi.site_inds, site), expected)
    assert 0 < loss <= 0.1 and loss == pytest.approx(info["discarded"])


@pytest.mark.parametrize("gate_set", ["clifford", "swap"])
def test_a_purification_keeps_its_density_matrix(rng, gate_set):
    M = purification(5, 1.0)
    M = fd.apply_gates(M, [(np.eye(4)[[0, 2, 1, 3]], (i, i + 1)) for i in (0, 1, 2, 0)])
    out, gates = fd.shrink_mps(M, fidelity=1 - 1e-10, gate_set=gate_set)
    assert gates and numbers(out) < numbers(M) / 2
    before, after = np.asarray(M.to_dense()), np.asarray(out.to_dense())
    assert_close(after @ after.T, before @ before.T, 1e-4)


@pytest.mark.parametrize("backend", ["numpy", "torch", "jax", "guard", *GPUS])
@pytest.mark.parametrize("dtype", DTYPES[::3])
def test_the_backend_and_the_precision_stay(rng, backend, dtype):
    psi, own = shuffled_chain(rng, [2] * 6, 2, dtype == "float32")
    psi = psi.astype(dtype)
    for options in {}, {"fidelity": 0.99}:
        expected, first = fd.shrink_mps(psi, **options)
        phi, gates = fd.shrink_mps(convert(psi, backend), **options)
        assert {kind(x) for x in (phi, *(G for G, _ in gates))} == {
            kind(convert(psi, backend))
        }
        assert [sites for _, sites in gates] == [sites for _, sites in first]
        assert_close(state(phi), state(expected), 1e-4)
        assert numbers(expected) <= own


def test_a_second_run_is_the_same_and_shares_no_memory():
    psi = ground_state("Heisenberg", 10)
    phi, gates = fd.shrink_mps(psi, fidelity=0.999)
    stored = [gate.copy() for gate, _ in gates]
    for gate, _ in gates:
        gate[...] = 0
    again, gates = fd.shrink_mps(psi, fidelity=0.999)
    assert (state(again) == state(phi)).all()
    assert stored and np.array_equal(stored, [gate for gate, _ in gates])


def test_a_norm_that_no_array_can_hold(rng):
    psi, _ = shuffled_chain(rng, [2] * 6, 2)
    large = psi.copy()
    large.apply_to_arrays(lambda x: x * 1e100)
    phi, gates = fd.shrink_mps(large)
    phi.apply_to_arrays(lambda x: x / 1e100)
    assert_close(state(phi), replay(state(psi), gates))


def test_both_limits(rng):
    psi, info = fd.as_mps(gaussian(rng, 2**8)), {}
    with pytest.warns(UserWarning, match="max_bond=3 allows only the fidelity"):
        phi, _ = fd.shrink_mps(psi, fidelity=0.9, max_bond=3, info=info)
    assert phi.max_bond() == 3 and info["fidelity"] < 0.9
    fd.shrink_mps(psi, fidelity=0.9, max_bond=12, info=info)
    assert 0.9 <= info["fidelity"] < 0.92


def test_one_site_other_input_and_a_progress_bar(capsys):
    phi, gates = fd.shrink_mps(np.array([3.0, 4]), fidelity=0.9)
    assert gates == [] and np.allclose(dense(phi), [3, 4])
    fd.shrink_mps(qtn.MPS_ghz_state(4), progbar=True)
    assert "drag" in capsys.readouterr().err


def test_ctrl_c_leaves_the_state_that_its_gates_lead_to(rng):
    original, _ = shuffled_chain(rng, [2] * 7, 3)
    step, lengths = search.Search._step, set()
    for last in range(0, 200, 25):
        psi, info, calls = original.copy(), {}, count()

        def interrupt(*args, calls=calls, last=last):
            if next(calls) == last:
                raise KeyboardInterrupt
            return step(*args)

        with mock.patch.object(search.Search, "_step", interrupt):
            try:
                fd.shrink_mps_(psi, info=info)
            except KeyboardInterrupt:
                lengths.add(len(info["gates"]))
        assert_close(state(psi), replay(state(original), info["gates"]))
    assert 0 in lengths and len(lengths) > 1


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"fidelity": 0}, "fidelity must be above 0"),
        ({"fidelity": 1.5}, "fidelity must be at most 1"),
        ({"fidelity": math.nan}, "fidelity"),
        ({"fidelity": "high"}, "fidelity must be a real"),
        ({"max_bond": 0}, "max_bond must be at least 1"),
        ({"max_bond": 2.5}, "max_bond must be an integer"),
        ({"gate_set": "haar"}, "gate_set must be"),
        ({"gate_set": ["swap"]}, "gate_set must be"),
        ({"gate_set": "clifford"}, r"needs qubits.*\[2, 3\]"),
        ({"max_size": 10}, "max_size=10"),
    ],
)
def test_wrong_calls(rng, options, match):
    psi = random_mps(rng, [2, 3, 3, 3], 4)
    with refused(psi, match, (TypeError, ValueError)):
        fd.shrink_mps_(psi, **options)


def test_wrong_states(rng):
    shrink_mps = partial(fd.shrink_mps_, fidelity=0.9)
    psi = qtn.MPS_rand_state(4, 2, seed=0)
    for state_, match in [
        (psi.gate(np.zeros((2, 2)), 1, contract=True), "psi is zero"),
        (psi.gate(np.full((2, 2), math.nan), 1, contract=True), "NaN"),
        (qtn.MPS_rand_state(4, 2, cyclic=True, seed=0), "cyclic"),
        (psi.gate(haar(rng, 4), (1, 2)), "in place"),
    ]:
        with refused(state_, match):
            shrink_mps(state_)
    with pytest.raises(ValueError, match="cannot conserve the charges"):
        shrink_mps(block_sparse_mps(rng, 3, "Z2", True), gate_set="clifford")


def test_an_interrupt_without_info_changes_nothing():
    psi = qtn.MPS_ghz_state(6)
    interrupt = mock.patch.object(search.Search, "sift", side_effect=KeyboardInterrupt)
    with refused(psi, None, KeyboardInterrupt), interrupt:
        fd.shrink_mps_(psi)


def crossed_pairs(length):
    circ = qtn.CircuitPermMPS(length)
    for i in range(length // 2):
        circ.ry(0.5 + 0.1 * i, i)
        circ.cx(i, length // 2 + i)
    return circ


@pytest.mark.parametrize("gate_set", ["swap", "clifford"])
def test_a_chain_in_another_order_is_read_as_that_chain(gate_set):
    info = {}
    fd.shrink_mps(crossed_pairs(60).psi, gate_set=gate_set, info=info, max_size=1000)
    assert info["size"] <= info["plain_size"] == 240
    circ = crossed_pairs(8)
    amplitudes = np.asarray(circ.to_dense()).reshape([2] * 8)
    phi, gates = fd.shrink_mps(circ.psi, gate_set=gate_set, info=info)
    assert_close(state(phi), replay(amplitudes, gates))
    if gate_set == "swap":
        assert_close(state(phi), amplitudes.transpose(info["order"]))


def test_a_tree_is_no_chain():
    tree = qtn.TN_from_edges_rand([(0, 1), (0, 2), (0, 3)], 2, phys_dim=2, seed=0)
    with refused(tree, "no chain, since its site 0 has 3"):
        fd.shrink_mps(tree)


def test_a_trial_beyond_max_size_is_skipped():
    psi = qtn.MPS_rand_state(12, 8, seed=0)
    phi, gates = fd.shrink_mps(psi, max_size=256)
    assert_close(state(phi), replay(state(psi), gates))


@pytest.mark.parametrize("seed", range(4))
def test_equal_schmidt_values_in_a_random_gauge(seed):
    ghz, info = regauged(qtn.MPS_ghz_state(6), np.random.default_rng(seed)), {}
    phi, gates = fd.shrink_mps(ghz, max_bond=1, gate_set="swap", info=info)
    loss = infidelity(state(phi), replay(state(ghz), gates))
    assert [loss, info["discarded"]] == pytest.approx([0.5, 0.5])


def test_the_gauge_is_set_in_double_precision(monkeypatch):
    dtypes, set_gauge = set(), BaseChain._set_gauge

    def watched(chain, *args, **options):
        dtypes.add(chain.any_array().dtype.name)
        set_gauge(chain, *args, **options)

    monkeypatch.setattr(BaseChain, "_set_gauge", watched)
    phi, _ = fd.shrink_mps(qtn.MPS_rand_state(4, 2, dtype="float32", seed=0))
    small, _, _ = fd.unswap_mpo(qtn.MPO_rand(3, 2, dtype="float32", seed=0))
    assert dtypes == {"float64"} and phi.dtype == small.dtype == "float32"


def test_the_target_allows_for_losses_that_add_in_amplitude():
    """An earlier loss and the last sweep's can point the same way."""
    angle, earlier = 0.1, 0.02
    kept = np.array([np.cos(angle), 0, 0, np.sin(angle)])
    chain = MpsChain(fd.as_mps(kept), 0, EXACT, 100)
    chain.discarded = np.sin(earlier) ** 2
    chain.log_kept = np.log1p(-chain.discarded)
    worst = np.sin(angle + earlier) ** 2
    for loss, bond in (0.99 * worst, 2), (1.1 * worst, 1):
        found = TruncationTarget(loss, None, 1e-24).truncated(chain)
        assert found.meets_target and found.chain.largest_bond() == bond


@pytest.mark.parametrize("seed", range(4))
def test_a_sweep_ends_where_no_gate_gains(seed):
    """A gate changes what its neighbouring bonds can gain."""
    psi, _ = shuffled_chain(np.random.default_rng(seed), [2] * 9, 2)
    swaps, count = Swaps(["q"], 1), SmoothCount(1e-6)
    first = search.Search(
        MpsChain(psi, 0, Truncation(cutoff=1e-20), 10**6), swaps, count
    )
    first.sweep()
    again = search.Search(first.best.chain, swaps, count)
    again.sweep()
    assert first.steps and not again.steps


def test_the_result_is_canonical_after_splits_by_the_density_matrix():
    rng = np.random.default_rng(0)
    weights = np.geomspace(1, 1e-6, 40)
    vector = haar(rng, 128)[:, :40] * weights @ haar(rng, 128)[:40]
    info = {}
    phi, _ = fd.shrink_mps(
        fd.as_mps(vector), fidelity=1 - 1e-11, gate_set="swap", info=info
    )
    center, _ = info["cur_orthog"]
    for i in set(range(phi.L)) - {center}:
        bond = phi.bond(i, i + 1 if i < center else i - 1)
        M = np.asarray(phi[i].to_dense([x for x in phi[i].inds if x != bond], [bond]))
        assert abs(M.conj().T @ M - np.eye(M.shape[1])).max() < 1e-13
