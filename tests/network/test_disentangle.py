import pickle
import tracemalloc

import numpy as np
import pytest
import quimb.tensor as qtn
import symmray
from hypothesis import given
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import entropy, gaussian, shannon

from ..helpers import (
    METHODS,
    apply_gate,
    assert_close,
    assert_isometric_in,
    cut_entropy,
    dense,
    planted,
    random_mps,
    refused,
    spectrum,
    state,
    unchanged,
)


def network(rng, **tensors):
    """One tensor for each tag, with one-letter legs: capitals have size 3, others 2."""
    return qtn.TensorNetwork(
        [
            qtn.Tensor(gaussian(rng, *(2 + n.isupper() for n in legs)), list(legs), tag)
            for tag, legs in tensors.items()
        ]
    )


@pytest.fixture
def pair(rng):
    return network(rng, L="iAx", R="xBJ")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("contract", [False, True])
def test_outer_legs_give_the_unitary_times_the_network(pair, method, contract):
    pair.exponent, info = 1.5, {}
    options = {"method": method, "seed": 0}
    with unchanged(pair):
        out = fd.fast_disentangle(
            pair,
            ("i", "J"),
            "A",
            "B",
            contract=contract,
            tags="G",
            info=info,
            **options,
        )
    A = dense(pair, "iJAB").reshape(6, 3, 3)
    assert_close(dense(out, "iJAB"), np.tensordot(info["unitary"], A, 1))
    expected = entropy(fd.find_disentangler(A, (2, 3), **options), A, (2, 3))
    assert fd.entanglement_entropy(out, ("i", "A")) == pytest.approx(expected, abs=1e-6)
    assert out.exponent == 1.5
    assert out.num_tensors == (1 if contract else 3)
    assert set(out.tags) == {"L", "R", "G"} | (set() if contract else {"DISENTANGLER"})


@pytest.mark.parametrize("contract", [False, True])
@pytest.mark.parametrize("dims", [None, (2, 3), (3, 2), (6, 1)])
@pytest.mark.parametrize("top", [{"T": "iJz"}, {"T": "izw", "S": "wJy"}])
def test_inner_legs_keep_the_value(rng, contract, dims, top):
    tn, info = network(rng, L="iAx", R="xBJ", **top), {}
    out = fd.fast_disentangle(
        tn, ("i", "J"), "A", "B", dims=dims, contract=contract, info=info
    )
    assert_close(dense(out), dense(tn))
    A = dense(tn.select_any(["L", "R"]), "iJAB").reshape(6, 3, 3)
    region = out.select_any(["L", "R"] + ["DISENTANGLER"] * (not contract))
    assert_close(
        dense(region, [*info["out_inds"], "A", "B"]),
        np.tensordot(info["unitary"], A, 1),
    )
    if contract:
        assert out.num_tensors == 2
    else:
        for tag in "DISENTANGLER", "DISENTANGLER_DAG":
            assert_isometric_in(out[tag], out[tag].left_inds)


def test_groups_are_fused_in_order(rng):
    factors = gaussian(rng, 6, 6), gaussian(rng, 2, 2), gaussian(rng, 2, 2)
    A, least = planted(*factors, rng)
    t = qtn.Tensor(A.reshape(3, 2, 2, 4, 3, 4), "pqrabc").transpose(*"cbrpaq")
    out = fd.fast_disentangle(t, (["p", "q"], ["r"]), iter("ab"), {"c"})
    assert isinstance(out, qtn.TensorNetwork)
    assert cut_entropy(dense(out, "pqabrc"), 4) == pytest.approx(least)


@pytest.mark.parametrize("out_inds", [("u", "v"), ("k", "v")])
def test_a_fused_leg_is_split_anew(rng, out_inds):
    A, least = planted(*(gaussian(rng, n, n) for n in (2, 3, 2)), rng)
    t = qtn.Tensor(A, "kab", "T")
    out = fd.fast_disentangle(
        t, "k", "a", "b", dims=(2, 3), out_inds=out_inds, contract=True
    )
    assert isinstance(out, qtn.Tensor)
    assert set(out.tags) == {"T"}
    u, v = out_inds
    assert (out.ind_size(u), out.ind_size(v)) == (2, 3)
    assert cut_entropy(dense(out, [u, "a", v, "b"]), 2) == pytest.approx(least)


def test_empty_sides_give_a_product_state(rng):
    out = fd.fast_disentangle(network(rng, T="IJ"), ("I", "J"), (), [])
    assert cut_entropy(dense(out), 1) < 1e-12


@pytest.mark.parametrize("lone", [False, True])
def test_in_place(pair, lone):
    tn = pair.contract() if lone else pair
    arguments = ("i", "J"), "A", "B"
    expected = fd.fast_disentangle(tn, *arguments, contract=lone, seed=0)
    assert fd.fast_disentangle_(tn, *arguments, contract=lone, seed=0) is tn
    assert_close(dense(tn), dense(expected))


def test_in_place_on_a_view_leaves_the_parent_whole(rng):
    tn = network(rng, L="iAx", R="xBJ", T="Az")
    with unchanged(tn):
        fd.fast_disentangle_(tn.select_any(["L", "R"]), ("i", "J"), "A", "B")


def test_a_stale_isometry_flag_is_dropped(rng):
    t = qtn.Tensor(np.eye(4).reshape(2, 2, 2, 2), "iajb", left_inds="ia")
    assert (
        fd.fast_disentangle_(t, ("i", "j"), "a", "b", contract=True).left_inds is None
    )


def test_the_smaller_region_is_chosen_unless_which_says_otherwise(rng):
    tn = network(rng, S="ijAB", T="iAx", U="xjB")
    for which, tags in (None, ["S"]), ("T", ["T", "U"]):
        info, A = {}, dense(tn.select_any(tags), "ijAB").reshape(4, 3, 3)
        out = fd.fast_disentangle(
            tn, ("i", "j"), "A", "B", which=which, method="fast", seed=0, info=info
        )
        assert_close(dense(out), dense(tn))
        assert_close(info["unitary"], fd.find_disentangler(A, (2, 2), seed=0))


def test_every_leg_of_a_long_mps_is_cheap_and_exact(rng):
    psi = random_mps(rng, [2] * 100, bond=6)
    for t in psi:
        t.modify(data=t.data * 1e10)  # a norm far beyond the floats
    names = psi.site_inds
    out = fd.fast_disentangle(
        psi,
        names[49:51],
        names[:49],
        names[51:],
        method="converged",
        seed=0,
        max_size=10**4,
    )
    assert type(out) is qtn.MatrixProductState
    assert pickle.loads(pickle.dumps(out)).site_inds == names
    for t in psi:
        t.modify(data=t.data / 5e10)
    psi.canonicalize_(49)
    legs = [*names[49:51], psi.bond(48, 49), psi.bond(50, 51)]
    A = dense(psi[49] @ psi[50], legs).reshape(4, 6, 6)
    U = dense(out["DISENTANGLER"], out["DISENTANGLER"].inds)
    reached = fd.entanglement_entropy(out, names[:50])
    assert reached == pytest.approx(entropy(U, A, (2, 2)), abs=1e-9)
    polished = fd.find_disentangler(
        A, (2, 2), method=fd.Converged(init=U.reshape(4, 4))
    )
    assert reached == pytest.approx(entropy(polished, A, (2, 2)), abs=1e-5)


@given(st.integers(4, 8), st.integers(0))
def test_any_graph_against_its_dense_vector(sites, seed):
    rng = np.random.default_rng(seed)
    edges = [(i, int(rng.integers(i))) for i in range(1, sites)] + [(0, sites - 1)]
    tn = qtn.TN_from_edges_rand(
        edges, 2, phys_dim=2, seed=seed % 2**32, dtype="complex128"
    )
    names, split, info = (
        list(map(str, rng.permutation(tn.site_inds))),
        rng.integers(2, sites),
        {},
    )
    method = fd.Converged(init="identity", max_iterations=3)
    out = fd.fast_disentangle(
        tn, names[:2], names[2:split], names[split:], method=method, info=info
    )
    expected = apply_gate(dense(tn, names), info["unitary"].reshape([2] * 4), (0, 1))
    assert_close(dense(out, names), expected)
    reached = shannon(spectrum(expected, [0, *range(2, split)]))
    assert info["cost_history"][-1] == pytest.approx(reached, abs=1e-8)


def test_parametrized_and_mixed_dtype_tensors(rng):
    tn = network(rng, R="xBJ")
    tn &= qtn.PTensor(np.tanh, gaussian(rng, 2, 3, 2, real=True), "iAx")
    for contract in False, True:
        info = {}
        out = fd.fast_disentangle(
            tn, ("i", "J"), "A", "B", contract=contract, info=info
        )
        A = dense_of_parametrized(tn).reshape(6, 3, 3)
        assert_close(dense_of_parametrized(out), np.tensordot(info["unitary"], A, 1))


def dense_of_parametrized(tn):
    return tn.contract(output_inds="iJAB").data


def test_an_mps_with_a_lazy_gate_still_contracts_by_sites(rng):
    psi = random_mps(rng, [2] * 6)
    names = psi.site_inds
    out = fd.fast_disentangle(psi, names[2:4], names[:2], names[4:])
    assert set(out["DISENTANGLER"].tags) == {"DISENTANGLER", "I2", "I3"}
    assert out.norm() == pytest.approx(np.linalg.norm(state(psi)))


def test_quimbs_own_mera():
    mera = qtn.MERA.rand(8, seed=0)
    names = mera.site_inds
    info = {}
    out = fd.fast_disentangle(mera, names[3:5], names[:3], names[5:], info=info)
    assert type(out) is qtn.MERA
    gate = info["unitary"].reshape([2] * 4)
    assert_close(state(out), apply_gate(state(mera), gate, (3, 4)))


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"left_inds": "nope"}, ValueError, "left_inds.*unknown.*'nope'"),
        ({"left_inds": ("A", "i")}, ValueError, "'i' is repeated"),
        ({"k_inds": ("i", "i")}, ValueError, "'i' is repeated"),
        ({"right_inds": ()}, ValueError, "Left over: 'B'"),
        ({"right_inds": ("B", "x")}, ValueError, "'x'"),
        ({"left_inds": [0]}, TypeError, "left_inds"),
        ({"k_inds": "i"}, ValueError, "dims="),
        ({"k_inds": {"i", "J"}}, TypeError, "set"),
        ({"k_inds": ("i", "x"), "right_inds": ()}, ValueError, "mixes"),
        ({"dims": (2, 2)}, ValueError, r"\(2, 2\).*4.*6"),
        ({"out_inds": ("A", "v")}, ValueError, "'A'.*in use"),
        ({"out_inds": "u"}, ValueError, "two different"),
        ({"which": "nope"}, ValueError, "unknown tag"),
        ({"tags": [1]}, TypeError, "tags"),
        ({"max_size": 40}, ValueError, "max_size=40"),
        ({"method": lambda *_: np.zeros((6, 6))}, ValueError, "not unitary"),
    ],
)
def test_wrong_calls(pair, arguments, error, match):
    good = {"k_inds": ("i", "J"), "left_inds": "A", "right_inds": "B"}
    with refused(pair, match, error):
        fd.fast_disentangle_(pair, **good | arguments)


@pytest.mark.parametrize(
    ("tensors", "match"),
    [
        ({"L": "iAx", "R": "xBj", "S": "x"}, "'x' is a hyper-index"),
        ({"L": "ijAB", "R": "iz", "S": "iy"}, "'i' is a hyper-index"),
        ({"L": "ijAB", "R": "ijAB"}, "ambiguous.*which"),
    ],
)
def test_wrong_networks(rng, tensors, match):
    tn = network(rng, **tensors)
    with refused(tn, match):
        fd.fast_disentangle_(tn, ("i", "j"), "A", "B")


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nan_and_infinity_are_refused(pair, value):
    pair["R"].data[0, 0, 0] = value
    with refused(pair, "NaN or infinity"):
        fd.fast_disentangle_(pair, ("i", "J"), "A", "B")


def test_a_lone_tensor_cannot_hold_a_lazy_gate(pair):
    t = pair.contract()
    with refused(t, "contract=True"):
        fd.fast_disentangle_(t, ("i", "J"), "A", "B")


@pytest.mark.parametrize("fermionic", [False, True])
def test_block_sparse_arrays_are_refused_by_other_functions(fermionic):
    x = symmray.utils.get_rand("Z2", (2, 2, 4, 4), fermionic=fermionic, seed=0)
    t = qtn.Tensor(x, "ijab")
    for call in (
        lambda: fd.split_tripartite(t, ("i", "j"), "a", "b"),
        lambda: fd.find_disentangler(x.fuse((0, 1)), (2, 2)),
    ):
        with pytest.raises(TypeError, match="block-sparse or fermionic"):
            call()
    assert t.data is x


def test_a_huge_region_is_refused_before_it_is_allocated():
    peps = qtn.PEPS.rand(12, 12, 4, seed=0)
    names = peps.site_inds
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"region.*max_size=268435456"):
        fd.fast_disentangle_(peps, names[71:73], names[:71], names[73:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_contraction_beyond_the_floats_goes_to_the_exponent(rng, scale):
    arrays = [
        (scale * gaussian(rng, 2, 3, 3, real=True)).astype("float32") for _ in "ab"
    ]
    tn, info = qtn.Tensor(arrays[0], "iax") & qtn.Tensor(arrays[1], "jbx"), {}
    out = fd.fast_disentangle(tn, ("i", "j"), "a", "b", contract=True, info=info)
    expected = np.einsum(
        "klij,iax,jbx->abkl", info["unitary"].reshape([2] * 4), *np.array(arrays, float)
    )
    assert_close(dense(out.astype("float64")), expected, 1e-5)
