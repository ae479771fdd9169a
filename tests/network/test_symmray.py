"""symmray's arrays, against dense vectors with their own Jordan-Wigner signs."""

import subprocess
import sys
from copy import deepcopy
from functools import cache, partial, reduce
from itertools import combinations, product

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import quimb_fastdis as fd
from benchmarks.models import annihilators, legs_of
from benchmarks.reference import gaussian, infidelity, shannon

from ..helpers import (
    GPUS,
    METHODS,
    assert_close,
    assert_isometry,
    convert,
    dense,
    host,
    second_cupy_device,
    spectrum,
)

sr = pytest.importorskip("symmray")

SITES = {
    "Z2": {0: 1, 1: 2},
    "U1": {0: 1, 1: 2, 2: 1},
    "Z3": {0: 1, 1: 1, 2: 1},
    "U1U1": dict.fromkeys(product((0, 1), repeat=2), 1),
}
SPINLESS = {0: 1, 1: 1}
KINDS = [("Z2", True), ("U1", True), ("U1U1", True), ("U1", False), ("Z3", False)]


def states(site):
    return [q for q, size in sorted(site.items()) for _ in range(size)]


def vector(tn, legs, site):
    """The amplitudes with the legs in this order, each with all states of a site."""
    x = reduce(lambda a, b: a @ b, tn.tensors).transpose(*legs).data
    full = tuple(index.copy_with(chargemap=site) for index in x.indices)
    return np.asarray(x.copy_with(indices=full).to_dense()) * 10.0**tn.exponent


def entropy(tn, left, site):
    """Its own signs move the legs ``left`` to the front, past the other fermions."""
    legs = sorted(tn.outer_inds())
    psi = vector(tn, legs, site)
    if tn.tensors[0].data.fermionic:
        odd = np.array([np.sum(q) % 2 for q in states(site)])[np.indices(psi.shape)]
        for m, n in combinations(range(len(legs)), 2):
            if legs[n] in left and legs[m] not in left:
                psi = psi * (1 - 2 * odd[m] * odd[n])
    return shannon(spectrum(psi, [n for n, leg in enumerate(legs) if leg in left]))


def random_network(rng, edges, symmetry, fermionic, dtype="complex128"):
    """With odd and even sites, and every leg in a random direction and position."""
    site, group = SITES[symmetry], sr.get_symmetry(symmetry)
    legs = {
        n: {f"k{n}": sr.BlockIndex(site, rng.random() < 0.5)} for e in edges for n in e
    }
    for a, b in edges:
        legs[a][f"b{a}{b}"] = sr.BlockIndex(site, rng.random() < 0.5)
        legs[b][f"b{a}{b}"] = legs[a][f"b{a}{b}"].conj()
    # The charges of one basis state, so that the network is not zero.
    chosen = {
        name: list(site)[rng.integers(1, len(site))]
        for x in legs.values()
        for name in x
    }
    tensors = []
    for n, own in legs.items():
        names = [list(own)[m] for m in rng.permutation(len(own))]
        charge = group.combine(*(group.sign(chosen[x], own[x].dual) for x in names))
        cls, label = (
            (sr.FermionicArray, {"label": n}) if fermionic else (sr.AbelianArray, {})
        )
        indices = [own[name] for name in names]
        data = cls.random(
            indices, charge, symmetry=symmetry, seed=rng, dtype=dtype, **label
        )
        tensors.append(qtn.Tensor(data, names, f"I{n}"))
    return qtn.TensorNetwork(tensors)


def random_mps(rng, sites, *kind):
    tn = random_network(rng, [(n, n + 1) for n in range(sites - 1)], *kind)
    names = {"site_tag_id": "I{}", "site_ind_id": "k{}"}
    return tn.view_as(qtn.MatrixProductState, L=sites, cyclic=False, **names)


def spinless_network(psi, duals):
    """A Jordan-Wigner vector of a definite parity, as one fermionic tensor."""
    options = {"duals": duals, "fermionic": True, "label": 0}
    data = sr.utils.from_dense(psi, "Z2", [[0, 1]] * psi.ndim, **options)
    return qtn.TensorNetwork([qtn.Tensor(data, [f"k{n}" for n in range(psi.ndim)])])


@pytest.mark.parametrize("particles", [2, 3])
def test_the_entropy_of_free_fermions_on_any_sites(rng, particles):
    c, orbitals = annihilators(6), np.linalg.qr(gaussian(rng, 6, particles))[0]
    psi = np.eye(64)[0]
    for orbital in orbitals.T:
        psi = sum(x * c[n].T for n, x in enumerate(orbital)) @ psi
    tn = spinless_network(psi.reshape([2] * 6), rng.random(6) < 0.5)
    for left in [0, 1], [0, 2], [1, 3, 4], [5, 0, 3]:
        n = np.linalg.eigvalsh(orbitals[left] @ orbitals[left].conj().T)
        ours = fd.entanglement_entropy(tn, [f"k{i}" for i in left])
        assert ours == pytest.approx(shannon(np.concatenate([n, 1 - n])))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("duals", list(product([False, True], repeat=2)))
def test_a_hop_over_other_fermions_is_undone(rng, duals, method):
    c = [x.toarray() for x in annihilators(4)]
    # Site 0 shares a fermion with site 2, and site 3 one with site 1.
    psi = (c[0].T + 0.7 * c[2].T) @ (c[3].T - 0.4j * c[1].T) @ np.eye(16)[0]
    H = (0.6 + 0.3j) * c[0].T @ c[3] + 0.5 * c[0] @ c[3]
    psi = expm(1j * (H + H.conj().T)) @ psi
    tn = spinless_network(psi.reshape([2] * 4), [duals[0], False, True, duals[1]])
    assert entropy(tn, ["k0", "k2"], SPINLESS) > 0.3
    out = fd.fast_disentangle(tn, ("k0", "k3"), "k2", "k1", method=method, seed=0)
    assert entropy(out, ["k0", "k2"], SPINLESS) < 1e-7


@settings(max_examples=40)
@given(st.sampled_from(KINDS), st.sampled_from([False, True, "split"]), st.integers(0))
def test_the_gate_leaves_the_entropy_that_it_was_chosen_for(kind, contract, seed):
    rng, site, info = np.random.default_rng(seed), SITES[kind[0]], {}
    tn = random_network(rng, [(0, 1), (1, 2), (2, 3), (3, 0), (2, 4)], *kind)
    i, j, *rest = (
        f"k{n}" for n in [*rng.permutation([1, 2]), *rng.permutation([0, 3, 4])]
    )
    left, legs = [i, *rest[:2]], sorted(tn.outer_inds())
    before = entropy(tn, left, site)
    assert fd.entanglement_entropy(tn, left) == pytest.approx(before, abs=1e-9)
    options = {"method": fd.Converged(max_iterations=3), "seed": seed, "info": info}
    out = fd.fast_disentangle(
        tn, (i, j), rest[:2], rest[2], contract=contract, **options
    )
    assert entropy(out, left, site) == pytest.approx(info["cost_history"][-1], abs=1e-7)
    assert info["cost_history"][-1] <= before + 1e-9
    expected = tn.gate_inds(info["unitary"], (i, j))
    assert_close(vector(out, legs, site), vector(expected, legs, site))
    assert np.linalg.norm(vector(out, legs, site)) == pytest.approx(
        np.linalg.norm(vector(tn, legs, site))
    )
    assert out.num_tensors == {False: 6, True: 4, "split": 5}[contract]


@pytest.mark.parametrize("seed", range(3))
def test_groups_of_legs(seed):
    rng, site, info = np.random.default_rng(seed), SITES["Z2"], {}
    tn = random_network(rng, [(n, n + 1) for n in range(5)], "Z2", True)
    options = {"method": fd.Converged(max_iterations=2), "seed": 0, "info": info}
    out = fd.fast_disentangle(
        tn, (["k4", "k1"], ["k2"]), ["k3"], ["k0", "k5"], **options
    )
    assert entropy(out, ["k1", "k3", "k4"], site) == pytest.approx(
        info["cost_history"][-1]
    )


@settings(max_examples=40)
@given(st.sampled_from(KINDS), st.sampled_from([False, True, "split"]), st.integers(0))
def test_a_gate_on_bonds_keeps_the_state(kind, contract, seed):
    rng, site, info = np.random.default_rng(seed), SITES[kind[0]], {}
    tn = random_network(rng, [(0, 1), (0, 2), (1, 3), (2, 3)], *kind)
    names = {"out_inds": ("u", "v"), "contract": contract}
    options = {"method": fd.Converged(max_iterations=3), "seed": seed, "info": info}
    out = fd.fast_disentangle(tn, ("b02", "b13"), "k0", "k1", **names, **options)
    legs = sorted(tn.outer_inds())
    assert_close(vector(out, legs, site), vector(tn, legs, site))
    region = out.select_any(["I0", "I1", *["DISENTANGLER"] * (not contract)])
    assert entropy(region, ["k0", "u"], site) == pytest.approx(
        info["cost_history"][-1], abs=1e-7
    )


@settings(max_examples=25)
@given(
    st.sampled_from(KINDS),
    st.sampled_from(["float64", "complex128"]),
    st.sampled_from([None, 2, 5]),
    st.integers(0),
)
def test_layers_on_an_mps(kind, dtype, max_bond, seed):
    rng, site, info = np.random.default_rng(seed), SITES[kind[0]], {}
    psi = random_mps(rng, 5, *kind, dtype)
    psi.exponent, legs = 1.0, psi.site_inds
    before = vector(psi, legs, site)
    out, gates = fd.disentangle_mps(psi, 3, max_bond=max_bond, seed=seed, info=info)
    assert_close(vector(psi, legs, site), before)
    for row, tn in (0, psi), (-1, out):
        expected = [entropy(tn, legs[:n], site) for n in range(1, 5)]
        assert info["entropies"][row] == pytest.approx(expected, abs=1e-8)
    replayed = psi
    for gate, where in gates:
        assert type(gate).__module__.startswith("symmray") and gate.dtype == dtype
        replayed = replayed.gate(gate, where)
    after, exact = vector(out, legs, site), vector(replayed, legs, site)
    assert np.linalg.norm(after) == pytest.approx(np.linalg.norm(before))
    assert [t.inds for t in out] == [t.inds for t in psi]
    assert all(out.ind_size(leg) == len(states(site)) for leg in legs)
    if max_bond is None:
        assert_close(after, exact)
        assert (np.diff(info["entropies"], axis=0) < 1e-9).all()
    else:
        assert out.max_bond() <= max_bond
        assert infidelity(after, exact) <= len(gates) * info["discarded"] + 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_a_sweep_of_single_bonds(rng, kind):
    psi, site, info = random_mps(rng, 5, *kind), SITES[kind[0]], {}
    legs, method = psi.site_inds, fd.Converged(max_iterations=3)
    for i in 0, 1, 3, 2:
        before = psi.copy()
        _, gate = fd.disentangle_bond_(psi, i, method=method, seed=0, info=info)
        expected = before.gate(gate, (i, i + 1), contract="split", cutoff=0.0)
        assert_close(vector(psi, legs, site), vector(expected, legs, site))
        assert entropy(psi, legs[: i + 1], site) == pytest.approx(
            info["cost_history"][-1]
        )
        assert info["cur_orthog"] == (i + 1, i + 1)


@pytest.mark.parametrize("seed", range(4))
def test_charges_that_a_truncation_has_removed(seed):
    rng, site, info = np.random.default_rng(seed), SITES["U1"], {}
    psi = random_mps(rng, 5, "U1", True)
    for i in range(4):
        qtn.tensor_compress_bond(psi[i], psi[i + 1], max_bond=2 - i % 2)
    for t in psi:
        t.modify(data=t.data.sync_charges())
    legs = psi.site_inds
    assert min(map(psi.ind_size, legs)) < 4
    out, gates = fd.disentangle_mps(psi, 2, method="fast", seed=0, info=info)
    replayed = reduce(lambda tn, step: tn.gate(*step), gates, psi)
    assert_close(vector(out, legs, site), vector(replayed, legs, site))
    assert info["entropies"][-1] == pytest.approx(
        [entropy(out, legs[:n], site) for n in range(1, 5)], abs=1e-8
    )


def test_a_bond_whose_ends_have_different_charges(rng):
    tn, site = (
        random_network(rng, [(0, 1), (0, 2), (1, 3), (2, 3)], "U1", True),
        SITES["U1"],
    )
    t, legs = tn["I0"], sorted(tn.outer_inds())
    for sector in [s for s in t.data.sectors if s[t.inds.index("b02")] == 0]:
        t.data.del_block(sector)
    t.modify(data=t.data.sync_charges())
    info = {}
    out = fd.fast_disentangle(tn, ("b02", "b13"), "k0", "k1", seed=0, info=info)
    assert_close(vector(out, legs, site), vector(tn, legs, site))
    assert all(index.chargemap == site for index in info["unitary"].indices)


@pytest.mark.parametrize("max_bond", [1, 2, 3])
def test_max_bond_holds_within_a_multiplet(max_bond):
    singlets = np.einsum("ac,bd->abcd", *[np.array([[0.0, 1], [-1, 0]])] * 2)
    data = sr.utils.from_dense(singlets, "U1", [[0, 1]] * 4, duals=[False] * 4)
    tn, info = qtn.Tensor(data, "aijb").split(["a", "i"], cutoff=0.0), {}
    options = {"contract": "split", "max_bond": max_bond, "info": info}
    out = fd.fast_disentangle(tn, ("i", "j"), "a", "b", method="identity", **options)
    assert out.ind_size(*out.inner_inds()) == max_bond
    assert info["discarded"] == pytest.approx(1 - max_bond / 4)
    assert np.linalg.norm(vector(out, "aijb", SPINLESS)) ** 2 == pytest.approx(max_bond)


@pytest.mark.parametrize("contract", [True, "split"])
def test_a_norm_beyond_the_floats(rng, contract):
    psi, site = random_mps(rng, 3, "Z2", True), SITES["Z2"]
    huge = psi.copy()
    for n in 0, 1:
        huge[n].modify(data=psi[n].data * 1e200)
    legs, options = (("k0", "k1"), (), "k2"), {"contract": contract, "seed": 0}
    expected, out = (fd.fast_disentangle(tn, *legs, **options) for tn in (psi, huge))
    if contract == "split":
        for n in 0, 1:
            out[n].modify(data=out[n].data * 1e-200)
    else:
        out.exponent -= 400
    assert entropy(out, ["k0"], site) == pytest.approx(entropy(expected, ["k0"], site))
    assert out.norm() == pytest.approx(psi.norm())


def test_a_purification(rng):
    tn, site, info = (
        random_network(rng, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)], "Z2", True),
        SITES["Z2"],
        {},
    )
    pairs = [tn[f"I{2 * n}"] @ tn[f"I{2 * n + 1}"] for n in range(3)]
    for n, t in enumerate(pairs):
        t.modify(tags=[f"I{n}"])
        t.reindex_({f"k{2 * n}": f"u{n}", f"k{2 * n + 1}": f"l{n}"})
    names = {"site_tag_id": "I{}", "upper_ind_id": "u{}", "lower_ind_id": "l{}"}
    M = qtn.TensorNetwork(pairs).view_as(
        qtn.MatrixProductOperator, L=3, cyclic=False, **names
    )
    out, _ = fd.disentangle_mps(M, 2, seed=0, info=info)
    assert entropy(out, ["u0", "l0"], site) == pytest.approx(info["entropies"][-1, 0])
    assert info["entropies"][-1, 0] < info["entropies"][0, 0]
    before, after = (
        vector(x, M.upper_inds + M.lower_inds, site).reshape(27, 27) for x in (M, out)
    )
    assert_close(after @ after.conj().T, before @ before.conj().T)


@pytest.mark.parametrize("max_bond", [None, 3])
def test_a_peps_from_simple_update(max_bond):
    edges, site, info = qtn.edges_2d_square(2, 3), SPINLESS, {}
    peps = sr.PEPS_fermionic_rand(
        "Z2", 2, 3, 2, seed=0, site_charge=lambda x: sum(x) % 2
    )
    ham = qtn.LocalHamGen(sr.ham_fermi_hubbard_spinless_from_edges("Z2", edges, V=1.0))
    su = qtn.SimpleUpdateGen(peps, ham, D=4, progbar=False, compute_energy_final=False)
    su.evolve(10, 0.2)
    tn, gauges = su.get_state(absorb_gauges="return")
    tn.gauge_all_simple_(1000, 1e-12, gauges=gauges)

    def whole(tn, gauges):
        tn = tn.copy()
        tn.gauge_simple_insert(gauges)
        return vector(tn, peps.site_inds, site)

    where, ours, theirs = ((0, 1), (1, 1)), dict(gauges), dict(gauges)
    options = {
        "contract": "split",
        "max_bond": max_bond,
        "method": "converged",
        "seed": 0,
    }
    out = fd.fast_disentangle(
        tn, *legs_of(tn, *where), gauges=ours, info=info, **options
    )
    expected = tn.copy()
    expected.gate_simple_(
        info["unitary"], where, theirs, max_bond=max_bond, cutoff=0.0, renorm=False
    )
    assert_close(whole(out, ours), whole(expected, theirs), 1e-7)
    assert out.num_tensors == 6 and (info["discarded"] > 1e-12) == bool(max_bond)
    if max_bond is None:
        after, before = (
            shannon(ours[x.bond(*where)].to_dense() ** 2) for x in (out, tn)
        )
        assert after == pytest.approx(info["cost_history"][-1]) and after < before


def test_every_leg_of_a_long_chain():
    psi = sr.MPS_fermionic_rand("Z2", 40, 6, seed=0, site_charge=lambda n: n % 2)
    legs, info = psi.site_inds, {}
    out = fd.fast_disentangle(
        psi,
        legs[19:21],
        legs[:19],
        legs[21:],
        method="converged",
        seed=0,
        contract="split",
    )
    fd.disentangle_bond(psi, 19, method="converged", seed=0, info=info)
    assert fd.entanglement_entropy(out, legs[:20]) == pytest.approx(
        info["cost_history"][-1], abs=1e-5
    )


def on_backend(tn, backend):
    tn = tn.copy(deep=True)
    for t in tn:
        t.data.apply_to_arrays(lambda x: convert(x, backend))
    return tn


def on_host(tn):
    tn = tn.copy(deep=True)
    for t in tn:
        t.data.apply_to_arrays(host)
    return tn


@pytest.mark.parametrize("backend", ["torch", *GPUS])
def test_blocks_on_other_backends(rng, backend):
    psi, ours, expected = random_mps(rng, 4, "U1", True), {}, {}
    there = on_backend(psi, backend)
    fd.disentangle_mps(psi, 2, max_bond=4, seed=0, info=expected)
    out, gates = fd.disentangle_mps(there, 2, max_bond=4, seed=0, info=ours)
    assert ours["entropies"] == pytest.approx(expected["entropies"])
    assert gates[0][0].backend == out[0].data.backend == there[0].data.backend


@pytest.mark.parametrize("contract", [False, True, "split"])
@pytest.mark.parametrize("backend", ["torch", *GPUS])
def test_blocks_on_other_backends_with_gauges_from_numpy(rng, backend, contract):
    psi, gauges, found = random_mps(rng, 4, "U1", True), {}, []
    psi.gauge_all_simple_(gauges=gauges)
    for tn in psi, on_backend(psi, backend):
        options = {"contract": contract, "method": "polished", "seed": 0}
        new = dict(gauges)
        out = on_host(
            fd.fast_disentangle(tn, *legs_of(psi, 1, 2), gauges=new, **options)
        )
        for name in new:
            new[name] = new[name].copy()
            new[name].apply_to_arrays(host)
        out.gauge_simple_insert(new)
        found.append(entropy(out, ["k0", "k1"], SITES["U1"]))
    assert found[0] == pytest.approx(found[1])


def test_cupy_blocks_on_a_second_device(rng):
    psi = random_mps(rng, 4, "U1", True)
    with second_cupy_device():
        there = on_backend(psi, "cupy")
    out, _ = fd.disentangle_mps(there, 2, seed=0)
    assert {t.data.get_any_array().device.id for t in out} == {1}
    assert float(fd.entanglement_entropy(out, ["k0", "k1"])) == pytest.approx(
        fd.entanglement_entropy(fd.disentangle_mps(psi, 2, seed=0)[0], ["k0", "k1"])
    )


def test_torch_blocks_under_autocast_and_with_a_gradient(rng):
    torch = pytest.importorskip("torch")
    psi = on_backend(random_mps(rng, 4, "U1", True, "float32"), "torch")
    ours, expected = {}, {}
    fd.disentangle_mps(psi, 2, seed=0, info=expected)
    with torch.autocast("cpu"):
        fd.disentangle_mps(psi, 2, seed=0, info=ours)
    assert np.array_equal(ours["entropies"], expected["entropies"])
    psi[0].data.get_any_array().requires_grad_()
    with pytest.raises(TypeError, match="gradient"):
        fd.disentangle_mps(psi, 1)


@pytest.mark.parametrize("fermionic", [False, True])
@pytest.mark.parametrize("contract", [False, True, "split"])
def test_a_gate_has_the_class_of_its_network(rng, contract, fermionic):
    psi, info = random_mps(rng, 4, "Z2", fermionic), {}
    (generic,) = {type(t.data) for t in psi}
    assert generic in (sr.AbelianArray, sr.FermionicArray)
    legs = ("k1", "k2"), "k0", "k3"
    for _ in range(2):
        psi = fd.fast_disentangle(psi, *legs, contract=contract, seed=0, info=info)
        assert {type(t.data) for t in psi} == {type(info["unitary"])} == {generic}
        if contract is True:
            break
    assert fd.entanglement_entropy(psi, ["k0", "k1"]) == pytest.approx(
        entropy(psi, ["k0", "k1"], SITES["Z2"])
    )


def ghz_network(edges, amplitudes, fermionic):
    """``a|0...0> + b|1...1>``, each of whose bonds has two states of one charge."""
    sites, tensors = sorted({n for edge in edges for n in edge}), []
    for n in sites:
        bonds = [edge for edge in edges if n in edge]
        data = np.zeros([2] * (1 + len(bonds)))
        data.flat[[0, -1]] = np.power(amplitudes, 1 / len(sites))
        duals = [False, *(n == edge[0] for edge in bonds)]
        charges = [[0, 0]] * data.ndim
        data = sr.utils.from_dense(data, "Z2", charges, duals, fermionic)
        tensors.append(qtn.Tensor(data, [f"k{n}", *(f"b{a}{b}" for a, b in bonds)]))
    return qtn.TensorNetwork(tensors)


@cache
def gauged_ghz_network(edges, amplitudes, arrays):
    tn, gauges = ghz_network(edges, amplitudes, arrays == "fermions"), {}
    if arrays == "dense":
        for t in tn:
            t.modify(data=t.data.to_dense())
    tn.gauge_all_simple_(max_iterations=100, gauges=gauges)
    return tn, gauges


@pytest.mark.parametrize("arrays", ["dense", "bosons", "fermions"])
@pytest.mark.parametrize("method", ["identity", "polished"])
@pytest.mark.parametrize("contract", [True, "split"])
@pytest.mark.parametrize("amplitudes", [(0.8, 0.6), (0.6, 0.8)])
@pytest.mark.parametrize(
    "extra", [[], [(1, 4), (4, 5), (2, 5)]], ids=["ring", "ladder"]
)
def test_tiny_gauges_keep_the_state(extra, amplitudes, contract, method, arrays):
    edges = (0, 1), (1, 2), (2, 3), (0, 3), *extra
    tn, gauges = deepcopy(gauged_ghz_network(edges, amplitudes, arrays))
    legs, info = sorted(tn.outer_inds()), {}
    whole = dense if arrays == "dense" else partial(vector, legs=legs, site={0: 2})
    exact = tn.copy()
    exact.gauge_simple_insert(gauges)
    assert whole(exact).flat[[0, -1]] == pytest.approx(amplitudes)
    right = ["b12", *["b14"] * bool(extra)]
    options = {"contract": contract, "method": method, "seed": 0, "info": info}
    out = fd.fast_disentangle(tn, ("k0", "k1"), "b03", right, gauges=gauges, **options)
    out.gauge_simple_insert(gauges)
    expected = info["unitary"]
    if arrays == "dense":
        expected = expected.reshape(2, 2, 2, 2)
    assert_close(whole(out), whole(exact.gate_inds(expected, ("k0", "k1"))), 1e-9)


@settings(max_examples=30)
@given(st.sampled_from(KINDS), st.sampled_from([False, True, "split"]), st.integers(0))
def test_spectators_against_our_own_signs(kind, contract, seed):
    rng, site, info = np.random.default_rng(seed), SITES[kind[0]], {}
    tn = random_network(rng, [(0, 1), (1, 2), (2, 3), (3, 0), (2, 4), (4, 5)], *kind)
    i, j, a, b = (
        f"k{n}" for n in [*rng.permutation([1, 2]), *rng.permutation([0, 3, 4, 5])[:2]]
    )
    options = {"method": fd.Converged(max_iterations=3), "seed": seed, "info": info}
    out = fd.fast_disentangle(
        tn, (i, j), a, b, spectator_inds=..., contract=contract, **options
    )
    before, after = (
        (entropy(x, [i, a], site) + entropy(x, [j, b], site)) / 2 for x in (tn, out)
    )
    assert after == pytest.approx(info["cost_history"][-1], abs=1e-7)
    assert after <= before + 1e-9


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("absorb", ["left", "right"])
def test_a_split_that_leaves_an_isometry(rng, kind, absorb):
    psi, site = random_mps(rng, 4, *kind), SITES[kind[0]]
    legs, options = legs_of(psi, 1, 2), {"contract": "split", "seed": 0}
    both, out = (
        fd.fast_disentangle(psi, *legs, absorb=x, **options) for x in ("both", absorb)
    )
    assert_close(vector(out, psi.site_inds, site), vector(both, psi.site_inds, site))
    t, bond = out[1 if absorb == "right" else 2], out.bond(1, 2)
    M = t.transpose(*(name for name in t.inds if name != bond), bond).data.to_dense()
    assert_isometry(M.reshape(-1, M.shape[-1]))


def test_a_sweep_with_a_huge_norm_stays_local():
    psi, info = sr.MPS_fermionic_rand("Z2", 12, 4, seed=0), {}
    small = psi.copy()
    for t in psi:
        t.modify(data=t.data * 1e100)
    for i in range(11):
        before = [t.data for t in psi]
        fd.disentangle_bond_(psi, i, seed=0, info=info)
        fd.disentangle_bond_(small, i, seed=0)
        assert i == 0 or sum(t.data is not x for t, x in zip(psi, before)) == 2
    for t in psi:
        t.modify(data=t.data * 1e-100)
    assert psi.norm() == pytest.approx(small.norm())
    assert fd.entanglement_entropy(psi, psi.site_inds[:6]) == pytest.approx(
        fd.entanglement_entropy(small, psi.site_inds[:6])
    )


def test_wrong_calls(rng):
    psi, site = random_mps(rng, 4, "U1", True), SITES["U1"]
    before, legs = vector(psi, psi.site_inds, site), legs_of(psi, 1, 2)
    for options, match in [
        ({"dims": (2, 8), "out_inds": ("u", "v")}, "split legs with charges anew"),
        ({"method": "clifford"}, "cannot conserve"),
        ({"charges": [0, 1, 1, 2]}, "have charges already"),
        ({"gauges": {"b01": np.ones(4)}}, "BlockVector"),
        ({"max_size": 200}, "max_size"),
    ]:
        with pytest.raises(ValueError, match=match):
            fd.fast_disentangle_(psi, *legs, **options)
    with pytest.raises(ValueError, match="have charges already"):
        fd.disentangle_mps_(psi, 1, charges=[0, 1, 1, 2])
    for function in fd.mps_to_mera, fd.mps_to_circuit:
        with pytest.raises(TypeError, match="taken by fast_disentangle"):
            function(psi, 2)
    with pytest.raises(TypeError, match="taken by fast_disentangle"):
        fd.compress_mps_(psi, 2, 2)
    assert_close(vector(psi, psi.site_inds, site), before)
    psi[1].data.get_any_array()[...] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        fd.disentangle_bond_(psi, 1)


@pytest.mark.parametrize("layout", ["flat", "packed"])
def test_the_advice_for_other_layouts_works(layout):
    tn = sr.MPS_fermionic_rand("Z2", 4, 4, seed=0, layout=layout)
    with pytest.raises(TypeError, match="layout") as error:
        fd.disentangle_mps(tn, 1)
    exec(str(error.value).partition("them with: ")[2], {"tn": tn})
    assert len(fd.disentangle_mps(tn, 1)[1]) == 2


def test_dense_arrays_do_not_import_symmray():
    script = (
        "import sys, quimb.tensor as qtn, quimb_fastdis as fd;"
        "psi = qtn.MPS_rand_state(4, 2);"
        "fd.disentangle_mps(psi, 1, charges=[0, 1], method='fast');"
        "assert 'symmray' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
