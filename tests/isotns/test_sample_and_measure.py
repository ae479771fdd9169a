import math
from functools import partial

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

import quimb_fastdis as fd
from benchmarks.models import Z, ising_2d, ising_energy, plus_state, simple_update_state
from benchmarks.reference import gaussian
from quimb_fastdis.isotns import peps_grid, sample_peps

from ..helpers import (
    GPUS,
    assert_close,
    convert,
    host,
    kind,
    may_warn,
    refused,
    shuffled,
    state,
    unchanged,
    warns_of_loss,
)

ROOMY = {"max_bond": 64, "max_center_bond": 256, "method": "identity"}


def mixed_peps(rng, rows, columns, real=False):
    """With sites of dimension 2 and 3, in no gauge and of no particular norm."""

    def fill(shape):
        return 0.5 + gaussian(rng, *shape[:-1], rng.integers(2, 4), real=real)

    peps = qtn.PEPS.from_fill_fn(fill, rows, columns, 2)
    peps.exponent = 5.0
    return shuffled(peps, rng)


def probabilities(peps):
    weights = abs(state(peps)) ** 2
    return weights / weights.sum()


def flat_index(configs, shape):
    return np.ravel_multi_index(host(configs).reshape(len(configs), -1).T, shape)


def assert_drawn_from(index, p):
    """A chi-squared test, with the rare configurations in one bin."""
    counts, expected = np.bincount(index, minlength=len(p)), p * len(index)
    rare = expected <= max(5, expected.min())
    pooled = (np.append(x[~rare], x[rare].sum()) for x in (counts, expected))
    assert chisquare(*pooled).pvalue > 1e-3


@pytest.mark.parametrize("options", [{}, ROOMY], ids=["dense", "isometric"])
@pytest.mark.parametrize("shape", [(2, 3), (3, 2), (1, 4), (4, 1), (1, 1)])
def test_exact_samples(rng, shape, options):
    peps, info = mixed_peps(rng, *shape), {}
    with unchanged(peps):
        configs, log_probs = fd.sample_peps(peps, 4000, seed=0, info=info, **options)
    p = probabilities(peps)
    index = flat_index(configs, p.shape)
    assert configs.shape == (4000, *shape) and info["discarded"] < 1e-12
    assert log_probs == pytest.approx(np.log(p.ravel()[index]), abs=1e-7)
    assert_drawn_from(index, p.ravel())


def test_truncated_samples_follow_the_probabilities_that_they_report(rng, monkeypatch):
    peps, info = qtn.PEPS.rand(3, 3, 2, seed=0), {}
    options = {"max_bond": 2, "max_center_bond": 3, "seed": 0}
    with warns_of_loss():
        configs, log_probs = fd.sample_peps(peps, 20_000, info=info, **options)
    index, reported = flat_index(configs, [2] * 9), np.zeros(512)
    reported[index] = np.exp(log_probs)
    assert np.exp(log_probs) == pytest.approx(reported[index])
    assert 0.99 < reported.sum() < 1 + 1e-9
    assert_drawn_from(index, reported / reported.sum())
    assert info["discarded"] > 1e-3
    monkeypatch.setattr(sample_peps, "_CHUNK", 1)
    with warns_of_loss():
        few, their_logs = fd.sample_peps(peps, 20, **options)
    assert np.array_equal(few, configs[:20]) and their_logs == pytest.approx(
        log_probs[:20]
    )


@may_warn("The truncations discarded")
def test_the_disentangler_lowers_the_error_of_the_probabilities():
    peps, errors = simple_update_state(qtn.ham_2d_heis(4, 4)), []
    p = probabilities(peps)
    for options in {}, {"method": "fast"}, {"method": "identity"}:
        configs, log_probs = fd.sample_peps(
            peps, 200, max_bond=4, max_center_bond=8, seed=0, **options
        )
        errors.append(
            abs(log_probs - np.log(p.ravel()[flat_index(configs, p.shape)])).mean()
        )
    assert errors[0] < 0.02 and max(errors[:2]) < errors[2] / 2


def test_an_isometric_state_is_not_converted(monkeypatch):
    with warns_of_loss():
        iso = fd.peps_to_isotns(
            qtn.PEPS.rand(3, 4, 2, seed=0), max_bond=2, max_center_bond=4
        )
    monkeypatch.setattr(peps_grid.PepsGrid, "sweep", None)
    configs, log_probs = fd.sample_peps(iso, 50, max_bond=1, max_center_bond=64)
    p = probabilities(iso)
    assert log_probs == pytest.approx(np.log(p.ravel()[flat_index(configs, p.shape)]))


def test_a_large_product_state_needs_no_limits():
    peps = qtn.PEPS.product_state(
        [[np.eye(2)[(x + y) % 2] for y in range(9)] for x in range(8)]
    )
    configs, log_probs = fd.sample_peps(peps, 3)
    assert (configs == np.indices((8, 9)).sum(0) % 2).all() and abs(
        log_probs
    ).max() < 1e-12
    assert fd.measure_peps(peps, {(0, 1): Z}) == {(0, 1): pytest.approx(-1)}
    assert [x.shape for x in fd.sample_peps(peps, 0)] == [(0, 8, 9), (0,)]


def random_terms(rng, peps):
    keys = [(site,) for site in peps.sites]
    keys += [pair[::step] for pair in peps.gen_bond_coos() for step in (1, -1)]
    sizes = [math.prod(peps.ind_size(peps.site_ind(x)) for x in key) for key in keys]
    return {key: gaussian(rng, size, size) for key, size in zip(keys, sizes)}


def exact_values(peps, terms):
    psi, values = state(peps), {}
    for key, h in terms.items():
        axes = [peps.sites.index(site) for site in key]
        M = np.moveaxis(psi, axes, range(len(key))).reshape(len(h), -1)
        values[key] = np.vdot(M, h @ M) / np.vdot(M, M)
    return values


@settings(max_examples=30)
@given(st.integers(1, 3), st.integers(1, 2), *[st.booleans()] * 3, st.integers(0))
def test_exact_expectation_values(long, short, is_wide, real, is_dense, seed):
    rng = np.random.default_rng(seed)
    peps = mixed_peps(rng, *(long, short)[:: -1 if is_wide else 1], real)
    terms = random_terms(rng, peps)
    with unchanged(peps):
        values = fd.measure_peps(peps, terms, **{} if is_dense else ROOMY)
    assert list(values) == list(terms)
    assert values == pytest.approx(exact_values(peps, terms), abs=1e-9)


def test_expectation_values_converge_with_the_bond_dimensions():
    ham, errors, losses = ising_2d(4, 3), [], []
    peps = fd.tebd2(
        plus_state(4, 3), ham, 0.1, 4, max_bond=2, max_center_bond=4, seed=0
    )
    for bond, center in (2, 4), (4, 16):
        info, sizes = {}, {"max_bond": bond, "max_center_bond": center}
        values = fd.measure_peps(peps, ham.terms, seed=0, info=info, **sizes)
        assert {type(value) for value in values.values()} == {float}
        errors.append(abs(sum(values.values()) / ising_energy(peps) - 1))
        losses.append(info["discarded"])
    assert errors[1] < min(2e-6, errors[0] / 10) and losses[1] < losses[0] / 10


@pytest.mark.parametrize("limits", [{}, {"max_bond": 2, "max_center_bond": 3}])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("backend", ["torch", "guard", *GPUS])
@may_warn("The truncations discarded")
def test_other_backends(rng, backend, dtype, limits):
    peps = mixed_peps(rng, 3, 2, "float" in dtype).astype(dtype)
    terms, options = random_terms(rng, peps), {"method": "fast", "seed": 0, **limits}
    there = convert(peps, backend)
    ours, expected = (fd.sample_peps(tn, 5, **options) for tn in (there, peps))
    assert type(ours[1]) is kind(there)[0] and np.array_equal(
        host(ours[0]), expected[0]
    )
    assert_close(ours[1], expected[1], 1e-3)
    ours, expected = (fd.measure_peps(tn, terms, **options) for tn in (there, peps))
    assert ours == pytest.approx(expected, abs=1e-2)


def test_wrong_calls():
    peps, ZZ = qtn.PEPS.rand(2, 3, 2, seed=0), np.kron(Z, Z)
    with refused(peps, "shots must be at least 0"):
        fd.sample_peps(peps, -1)
    for terms, match in [
        ({((0, 0), (1, 1)): ZZ}, "one row or column"),
        ({((0, 0), (0, 0)): ZZ}, "twice"),
        ({((0, 0), (0, 1)): Z}, "4 by 4"),
        ({((2, 0),): Z}, "2 by 3 lattice"),
        ({((0, 0),): Z * np.nan}, "NaN"),
        (ising_2d(2, 3), "ham.terms"),
    ]:
        with refused(peps, match, (TypeError, ValueError)):
            fd.measure_peps(peps, terms)
    for call in (
        partial(fd.sample_peps, shots=1),
        partial(fd.measure_peps, terms={(0, 0): Z}),
    ):
        with pytest.raises(ValueError, match="periodic"):
            call(qtn.PEPS.rand(3, 3, 2, cyclic=True))
        with pytest.raises(ValueError, match="Set max_bond and max_center_bond"):
            call(qtn.PEPS.rand(8, 8, 2, seed=0))
