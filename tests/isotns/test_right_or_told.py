"""A truncated PEPS gives the right values, or a warning, or an error that helps."""

import re
import warnings
from functools import partial
from itertools import permutations

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd
from benchmarks.models import X, Z
from benchmarks.reference import gaussian, haar, infidelity

from ..helpers import assert_close, convert, state
from .test_sample_and_measure import (
    ROOMY,
    exact_values,
    flat_index,
    mixed_peps,
    probabilities,
)

LIMITS = {"max_bond": 8, "max_center_bond": 32, "seed": 0}


def gauged(peps, matrix):
    """The same state, with a matrix and its inverse on every bond."""
    peps = peps.copy()
    for a, b in peps.gen_bond_coos():
        G = matrix()
        peps[a].gate_(G, peps.bond(a, b))
        peps[b].gate_(np.linalg.inv(G).T, peps.bond(a, b))
    return peps


def ghz(size):
    def fill(shape):
        data = np.zeros(shape)
        data.flat[[0, -1]] = 1
        return data

    return qtn.PEPS.from_fill_fn(fill, size, size, 2)


def cluster(size):
    peps = ghz(size)
    for a, b in peps.gen_bond_coos():
        peps[a].gate_(X + Z, peps.bond(a, b))
    return peps


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("limits", [{}, LIMITS], ids=["dense", "isometric"])
@pytest.mark.parametrize(
    ("dtype", "factor"),
    [("float64", 1e8), ("float64", 1e-30), ("float32", 1e8)],
)
@pytest.mark.parametrize("name", ["random", "ghz"])
def test_a_diagonal_gauge_changes_nothing(name, dtype, factor, limits):
    peps = qtn.PEPS.rand(3, 3, 2, seed=0) if name == "random" else ghz(3)
    skewed = gauged(peps, lambda: np.diag([1, factor])).astype(dtype)
    terms = {(site,): Z for site in peps.sites} | {((0, 0), (2, 0)): np.kron(Z, Z)}
    values = fd.measure_peps(skewed, terms, **limits)
    assert values == pytest.approx(exact_values(peps, terms), abs=1e-4)
    configs, log_probs = fd.sample_peps(skewed, 20, **limits)
    p = probabilities(peps)
    expected = p.ravel()[flat_index(configs, p.shape)]
    assert np.exp(log_probs) == pytest.approx(expected, abs=1e-4)
    iso = fd.peps_to_isotns(skewed, **limits)
    assert_close(state(iso), state(peps), 1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_large_ghz_state_keeps_both_branches(dtype):
    skewed = gauged(ghz(8), lambda: np.diag([1, 1e6])).astype(dtype)
    assert fd.measure_peps(skewed, {(3, 4): Z}, **LIMITS)[3, 4] == pytest.approx(
        0, abs=1e-3
    )


@pytest.mark.parametrize("limits", [{}, LIMITS], ids=["dense", "isometric"])
@pytest.mark.parametrize("factor", [1e2, 1e3, 1e5, 1e7])
def test_any_other_gauge_changes_little_or_warns(rng, factor, limits):
    peps = qtn.PEPS.rand(3, 3, 2, seed=0)
    skewed = gauged(peps, lambda: haar(rng, 2, True) * [1, factor] @ haar(rng, 2, True))
    terms = {(site,): Z for site in peps.sites}
    if factor > 1e4:
        with pytest.warns(UserWarning, match="ill-conditioned"):
            fd.measure_peps(skewed, terms, **limits)
    else:
        with warnings.catch_warnings(action="error"):
            values = fd.measure_peps(skewed, terms, **limits)
        assert values == pytest.approx(exact_values(peps, terms), abs=1e-3)


CALLS = [
    partial(fd.sample_peps, shots=5),
    partial(fd.measure_peps, terms={(1, 1): Z}),
    fd.peps_to_isotns,
]


@pytest.mark.parametrize("call", CALLS)
def test_a_large_loss_warns_and_a_small_one_does_not(call):
    info = {}
    with pytest.warns(UserWarning, match="max_bond from 2.*max_center_bond from 4"):
        call(cluster(4), max_bond=2, max_center_bond=4, seed=0, info=info)
    assert info["discarded"] > 1e-2
    peps = qtn.PEPS.rand(3, 3, 2, seed=0, dist="uniform")
    with warnings.catch_warnings(action="error"):
        call(peps, max_bond=2, max_center_bond=3, seed=0, info=info)
    assert 0 < info["discarded"] < 1e-2


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("limit", "missing"),
    [({"max_bond": 4}, "max_center_bond"), ({"max_center_bond": 64}, "max_bond")],
)
def test_a_missing_limit_is_refused_and_named(call, limit, missing):
    with pytest.raises(ValueError, match=f"Set {missing}"):
        call(qtn.PEPS.rand(6, 6, 2, seed=0), **limit)


@pytest.mark.parametrize("options", [{}, ROOMY], ids=["dense", "isometric"])
@pytest.mark.parametrize("shape", [(4, 2), (2, 4), (1, 5)])
def test_any_two_sites_of_a_row_or_column(rng, shape, options):
    peps = mixed_peps(rng, *shape)
    terms = {}
    for a, b in permutations(peps.sites, 2):
        if a[0] == b[0] or a[1] == b[1]:
            size = peps.ind_size(peps.site_ind(a)) * peps.ind_size(peps.site_ind(b))
            terms[a, b] = gaussian(rng, size, size)
    values = fd.measure_peps(peps, terms, **options)
    assert values == pytest.approx(exact_values(peps, terms), abs=1e-9)


@pytest.mark.parametrize(
    "key", [((0, 0), (2, 1)), ((2, 0), (1, 2)), ((0, 0), (2, 1), (1, 1))]
)
def test_the_advice_for_other_pairs_works(rng, key):
    peps = qtn.PEPS.rand(3, 3, 2, seed=0, dtype=complex)
    terms = {key: gaussian(rng, 2 ** len(key), 2 ** len(key))}
    with pytest.raises(ValueError, match="one row or column") as error:
        fd.measure_peps(peps, terms)
    advice = str(error.value).partition("quimb: ")[2]
    value = eval(advice, {"qtn": qtn, "peps": peps, "terms": terms, "key": key})
    assert value == pytest.approx(exact_values(peps, terms)[key], abs=1e-8)


def lattices(rng):
    """States on 2 by 3 sites, with other names than (x, y) counted from 0."""
    edges = qtn.edges_2d_square(2, 3)
    numbered = [tuple(3 * x + y for x, y in edge) for edge in edges]
    from_one = [tuple((x + 1, y + 1) for x, y in edge) for edge in edges]
    yield qtn.TN_from_edges_rand(numbered, 2, 2, seed=0)
    yield qtn.TN_from_edges_rand(from_one, 2, 2, seed=0)
    if hasattr(qtn, "CircuitPEPSSimpleUpdate"):
        circuit = qtn.CircuitPEPSSimpleUpdate(edges=numbered, max_bond=4)
        for edge in numbered:
            circuit.apply_gate_raw(haar(rng, 4), edge)
        yield circuit.psi


def test_the_cure_for_other_names_of_sites_works(rng):
    for peps in lattices(rng):
        with pytest.raises(TypeError, match="sites are named") as error:
            fd.sample_peps(peps, 1)
        scope = {"fd": fd, "peps": peps, "Ly": 3}
        exec(re.search("peps = fd.*", str(error.value))[0], scope)
        expected = peps.to_dense([peps.site_ind(site) for site in sorted(peps.sites)])
        assert infidelity(state(scope["peps"]), expected) < 1e-12
        assert fd.sample_peps(scope["peps"], 1)[0].shape == (1, 2, 3)
        with pytest.raises(ValueError, match="fill a rectangle"):
            fd.as_peps(peps, coordinates=dict.fromkeys(peps.sites, (0, 0)))


def test_torch_has_nothing_to_warn_of():
    torch = pytest.importorskip("torch")
    peps = convert(qtn.PEPS.rand(2, 2, 2, seed=0), "torch")
    torch.set_warn_always(True)
    try:
        with warnings.catch_warnings(action="error"):
            fd.measure_peps(peps, {(0, 0): Z})
    finally:
        torch.set_warn_always(False)
