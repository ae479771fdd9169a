"""The iterative methods on a core, against the full tensor and planted optima."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import entropy, gaussian, haar
from quimb_fastdis.arrays import core, methods
from quimb_fastdis.arrays.cuts.cut import Cut
from quimb_fastdis.arrays.objectives import Cost

from ..helpers import GPUS, assert_unitary, convert, host, kind, planted, scramble
from .test_charges import assert_conserving
from .test_refine import OBJECTIVES, cost

HALF = fd.Converged(alpha=0.5, max_iterations=30, tol=1e-4)


@pytest.fixture
def cores(monkeypatch):
    """Whether each search for a core led to a result."""
    found, solve = [], core.solve_on_core

    def watched(*args, **options):
        result = solve(*args, **options)
        found.append(result is not None)
        return result

    monkeypatch.setattr(methods, "solve_on_core", watched)
    return found


def decaying(rng, k, a, b, rate, real=False):
    """The n-th states of a and of b have the amplitude ``rate**n``, in random bases."""
    A = gaussian(rng, k, a, b, real=real)
    A = A * rate ** np.arange(a)[:, None] * rate ** np.arange(b)
    return scramble(A / np.linalg.norm(A), rng)


def on_the_full_tensor(*args, **options):
    with mock.patch.object(methods, "may_have_core", lambda *_: False):
        return fd.find_disentangler(*args, **options)


@given(st.sampled_from(OBJECTIVES), st.floats(1e-8, 1e-1), st.integers(0))
def test_the_bounds_hold_for_every_unitary(options, allowed, seed):
    rng = np.random.default_rng(seed)
    A, goal = decaying(rng, 6, 24, 20, rng.uniform(0.2, 0.5)), Cost(**options)
    small = core._find_core(A, (2, 3), goal, allowed)
    assert small.tensor.size < A.size and small.missing <= 1.01 * allowed
    unitaries = [np.eye(6) + 0j, haar(rng, 6)]
    for U, lower, upper in core._bounds(
        unitaries, [small], [Cut(small.tensor, (2, 3))], goal
    ):
        assert lower - 1e-9 <= cost(U, A, (2, 3), **options) <= upper + 1e-9


@pytest.mark.parametrize("dtype", ["float64", "complex128", "complex64"])
@pytest.mark.parametrize(("chi", "leg"), [(2, 64), (4, 32)])
@pytest.mark.parametrize(
    ("method", "goal", "recorded", "excess"),
    [
        ("polished", {}, {"alpha": 2}, 1e-2),
        ("converged", {}, {}, 2e-3),
        (HALF, {"alpha": 0.5}, {"alpha": 0.5}, 2e-3),
        (fd.Converged(rank=3, tol=1e-5), {"rank": 3}, {"rank": 3}, 2e-3),
    ],
    ids=["polished", "converged", "half", "rank"],
)
def test_as_good_as_the_full_tensor(
    rng, cores, method, goal, recorded, excess, chi, leg, dtype
):
    A = decaying(rng, chi * chi, leg, leg + 3, 0.45, dtype == "float64")
    dims, info = (chi, chi), {}
    U = fd.find_disentangler(A.astype(dtype), dims, method=method, seed=0, info=info)
    assert cores == [True] and U.dtype == dtype
    assert_unitary(U, 100 * np.finfo(dtype).eps)
    full = on_the_full_tensor(A.astype(dtype), dims, method=method, seed=0)
    assert cost(U, A, dims, **goal) < (1 + excess) * cost(full, A, dims, **goal)
    assert info["cost_history"][-1] == pytest.approx(
        cost(U, A, dims, **recorded), rel=5e-3
    )
    assert np.array_equal(
        U, fd.find_disentangler(A.astype(dtype), dims, method=method, seed=0)
    )


@settings(max_examples=25)
@given(
    st.sampled_from(["polished", {}, {"alpha": 0.5}, {"alpha": 3}, {"rank": 4}]),
    st.sampled_from([0, 1e-4, 1e-2, 0.1]),
    st.integers(0),
)
def test_never_worse_than_an_identity_that_is_nearly_the_best(options, angle, seed):
    rng, info = np.random.default_rng(seed), {}
    method = "polished" if options == "polished" else fd.Converged(**options)
    options = {} if options == "polished" else options
    A = decaying(rng, 4, 56, 56, 0.5)
    best = fd.find_disentangler(A, (2, 2), method=fd.Converged(**options), seed=0)
    nudge = np.linalg.qr(np.eye(4) + angle * gaussian(rng, 4, 4))
    A = np.tensordot(nudge.Q * np.sign(nudge.R.diagonal()) @ best.reshape(4, 4), A, 1)
    U = fd.find_disentangler(A, (2, 2), method=method, seed=0, info=info)
    assert (
        cost(U, A, (2, 2), **options) <= cost(np.eye(4), A, (2, 2), **options) + 1e-12
    )
    recorded = {"alpha": 2} if method == "polished" else options
    assert info["cost_history"][-1] == pytest.approx(
        cost(U, A, (2, 2), **recorded), rel=5e-3
    )


@pytest.mark.parametrize("method", ["polished", "converged", HALF])
@pytest.mark.parametrize(
    ("chi", "rank", "rate"), [(2, 32, 0.4), (4, 8, 0.2), (2, 32, 0)]
)
def test_exact_on_a_product_of_three_matrices(rng, cores, method, chi, rank, rate):
    M3 = np.diag(float(rate) ** np.arange(rank)) + 0j
    A, least = planted(gaussian(rng, chi, chi), gaussian(rng, chi, chi), M3, rng)
    U = fd.find_disentangler(A, (chi, chi), method=method, seed=0)
    assert cores == [True]
    assert entropy(U, A, (chi, chi)) == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize("method", ["polished", "converged"])
def test_an_entropy_far_below_the_legs_own(rng, cores, method):
    """The first core is too coarse for it, so a second one must follow."""
    M3, info = np.diag(0.01 * 0.7 ** np.arange(32)) + 0j, {}
    M3[0, 0] = 1
    A, _ = planted(np.eye(2), np.eye(2), M3, rng)
    A = A / np.linalg.norm(A) + 0.003 * decaying(rng, 4, 64, 64, 0.5)
    U = fd.find_disentangler(A, (2, 2), method=method, seed=0, info=info)
    full = on_the_full_tensor(A, (2, 2), method=method, seed=0)
    assert cores == [True]
    assert entropy(U, A, (2, 2)) < 1.002 * entropy(full, A, (2, 2)) < 0.01
    alpha = 2 if method == "polished" else 1
    assert info["cost_history"][-1] == pytest.approx(
        cost(U, A, (2, 2), alpha), rel=5e-3
    )


@pytest.mark.parametrize("method", ["polished", "converged"])
@pytest.mark.parametrize("backend", ["torch", "jax", "guard", *GPUS])
def test_every_backend_with_charges(rng, cores, monkeypatch, backend, method):
    monkeypatch.setattr("quimb_fastdis.arrays.problem._numpy_view", lambda _: None)
    A = decaying(rng, 4, 56, 56, 0.4)
    method = fd.Converged(max_iterations=4) if method == "converged" else method
    options = {"charges": [0, 1], "method": method, "seed": 0}
    U = fd.find_disentangler(convert(A, backend), (2, 2), **options)
    expected = fd.find_disentangler(A, (2, 2), **options)
    assert cores == [True, True] and kind(U) == kind(convert(A, backend))
    assert_conserving(U, [0, 1], [0, 1], "U1")
    assert entropy(host(U), A, (2, 2)) == pytest.approx(
        entropy(expected, A, (2, 2)), abs=1e-9
    )


@pytest.mark.parametrize("method", ["polished", "converged"])
def test_flat_zero_huge_and_broken_tensors(rng, cores, method):
    fd.find_disentangler(gaussian(rng, 4, 56, 56), (2, 2), method=method)
    assert_unitary(fd.find_disentangler(np.zeros((4, 56, 56)), (2, 2), method=method))
    assert not cores
    A = decaying(rng, 4, 56, 56, 0.4)
    found = [
        fd.find_disentangler(A * x, (2, 2), method=method, seed=0)
        for x in (1, 1e200, 1e-200)
    ]
    assert cores == [True] * 3
    assert np.ptp([entropy(U, A, (2, 2)) for U in found]) < 1e-7
    A[1, 2, 3] = np.nan
    for broken in method, fd.Converged(init=np.eye(4)):
        with pytest.raises(ValueError, match="NaN"):
            fd.find_disentangler(A, (2, 2), method=broken)
