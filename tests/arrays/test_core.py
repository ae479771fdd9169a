"""The iterative methods on a core, against the full tensor and planted optima."""

from functools import reduce
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import entropy, gaussian, haar
from quimb_fastdis.arrays.cuts.cut import DenseCut
from quimb_fastdis.arrays.objectives import Cost
from quimb_fastdis.arrays.problem import Problem
from quimb_fastdis.arrays.refine import converge, core, solvers
from quimb_fastdis.numerics.lbfgs import Run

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

    for module in solvers, converge:
        monkeypatch.setattr(module, "solve_on_core", watched)
    return found


def decaying(rng, k, a, b, rate, real=False):
    """The n-th states of a and of b have the amplitude ``rate**n``, in random bases."""
    A = gaussian(rng, k, a, b, real=real)
    A = A * rate ** np.arange(a)[:, None] * rate ** np.arange(b)
    return scramble(A / np.linalg.norm(A), rng)


def on_the_full_tensor(*args, **options):
    with (
        mock.patch.object(solvers, "may_have_core", lambda *_: False),
        mock.patch.object(converge, "may_have_core", lambda *_: False),
    ):
        return fd.find_disentangler(*args, **options)


@given(st.sampled_from(OBJECTIVES), st.floats(1e-8, 1e-1), st.integers(0))
def test_the_bounds_hold_for_every_unitary(options, allowed, seed):
    rng = np.random.default_rng(seed)
    A, goal = decaying(rng, 6, 24, 20, rng.uniform(0.2, 0.5)), Cost(**options)
    small = core._find_core(A, (2, 3), None, goal, allowed)
    assert small.tensor.size < A.size and small.missing <= 1.01 * allowed
    unitaries = [np.eye(6) + 0j, haar(rng, 6)]
    for U, lower, upper in core._bounds(
        unitaries, [small], [DenseCut(small.tensor, (2, 3))], goal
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
        (fd.Converged(rank=3, init="lowdin", tol=1e-5), {"rank": 3}, {"rank": 3}, 2e-3),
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
    # JAX would compile for each new shape, so it has no core except through NumPy.
    assert cores == [True] * (1 if backend == "jax" else 2)
    assert kind(U) == kind(convert(A, backend))
    assert_conserving(U, [0, 1], [0, 1], "U1")
    assert entropy(host(U), A, (2, 2)) == pytest.approx(
        entropy(expected, A, (2, 2)), abs=1e-2 if backend == "jax" else 1e-9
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


def test_the_bounds_hold_for_the_mean_of_two_tensors(rng):
    tensors = [decaying(rng, 4, 24, 24, rate) for rate in (0.1, 0.5)]
    small = [core._find_core(A, (2, 2), None, Cost(), 1e-5) for A in tensors]
    cuts, U = [DenseCut(x.tensor, (2, 2)) for x in small], haar(rng, 4)
    ((_, lower, upper),) = core._bounds([U], small, cuts, Cost())
    assert lower <= np.mean([cost(U, A, (2, 2)) for A in tensors]) <= upper


def test_a_start_stays_if_the_result_on_the_core_is_worse(rng):
    A = decaying(rng, 4, 56, 56, 0.5)
    best = fd.find_disentangler(A, (2, 2), method="converged", seed=0).reshape(4, 4)

    def spoils(_):
        return np.eye(4) + 0j, Run([0.0], "converged")

    U, _ = core.solve_on_core(Problem((A,), (2, 2)), spoils, Cost(), [best], 1e-7, None)
    assert np.array_equal(U, best)


def test_a_core_that_is_fine_only_for_the_start_is_refined(rng):
    """The gate removes nearly all the entropy. The rest lies beyond the first core."""
    M3, sizes = np.diag(1e-3 * 0.3 ** np.arange(32)) + 0j, []
    M3[0, 0] = 1
    A, least = planted(np.eye(2), np.eye(2), M3, rng)
    best = fd.find_disentangler(A, (2, 2), seed=0).reshape(4, 4)

    def solve(problem):
        tensors = problem.tensors
        sizes.append(tensors[0].size)
        return best, Run([cost(best, tensors[0], (2, 2))], "converged")

    eye = np.eye(4) + 0j
    core.solve_on_core(Problem((A,), (2, 2)), solve, Cost(), [eye], 1e-7, Cost())
    assert len(sizes) > 1 and sizes == sorted(sizes)
    assert cost(best, A, (2, 2)) == pytest.approx(least)


@pytest.mark.parametrize("method", ["polished", "converged", fd.Converged(rank=1)])
def test_product_states_end(method):
    """Their missing weight is a rounding error, and their cost is zero."""
    for angle in [0.8, *np.random.default_rng(0).uniform(0, 1.5, 12)]:
        vector = reduce(np.kron, [[np.cos(angle), np.sin(angle)]] * 16)
        A = vector.reshape(128, 4, 128).swapaxes(0, 1)
        U = fd.find_disentangler(A, (2, 2), method=method, seed=0)
        assert entropy(U, A, (2, 2)) < 1e-12
        assert method == "polished" or np.array_equal(U.reshape(4, 4), np.eye(4))


def test_rounding_cannot_hold_up_the_search(rng, monkeypatch):
    find = core._find_core
    monkeypatch.setattr(core, "_find_core", lambda *x: find(*x)._replace(missing=0.01))
    A = decaying(rng, 4, 56, 56, 0.4)
    U = fd.find_disentangler(A, (2, 2), method="converged", seed=0)
    full = on_the_full_tensor(A, (2, 2), method="converged", seed=0)
    assert entropy(U, A, (2, 2)) < 1.002 * entropy(full, A, (2, 2))


@pytest.mark.parametrize("method", ["polished", "converged"])
def test_each_member_of_a_batch_gets_its_core(rng, cores, method):
    A, info = np.array([[decaying(rng, 4, 56, 56, x)] for x in (0.4, 1, 0.5)]), {}
    U = fd.find_disentangler(A, (2, 2), method=method, seed=0, info=info)
    assert cores.count(True) == 2 and len(info["cost_history"]) == 3
    full = on_the_full_tensor(A, (2, 2), method=method, seed=0)
    assert (entropy(U, A, (2, 2)) < 1.01 * entropy(full, A, (2, 2))).all()


@pytest.mark.parametrize("method", [fd.Polished(0), fd.Converged(max_iterations=0)])
@pytest.mark.parametrize("is_best", [False, True])
def test_no_iterations_are_not_reported_as_converged(rng, cores, method, is_best):
    A, info = decaying(rng, 4, 56, 56, 0.4), {}
    if is_best:
        U = fd.find_disentangler(A, (2, 2), method="converged", seed=0)
        A = np.tensordot(U.reshape(4, 4), A, 1)
    fd.find_disentangler(A, (2, 2), method=method, seed=0, info=info)
    assert all(cores) and info["stop_reason"] == "max_iterations"


@pytest.mark.parametrize("method", ["polished", fd.Converged(rank=8, tol=1e-3)])
def test_jax_in_single_precision_gets_the_core_of_numpy(rng, cores, method):
    jax = pytest.importorskip("jax")
    A = decaying(rng, 16, 300, 64, 0.3, real=True).astype("float32", order="C")
    expected = fd.find_disentangler(A, (4, 4), method=method, seed=0)
    with jax.enable_x64(False):
        U = fd.find_disentangler(jax.numpy.asarray(A), (4, 4), method=method, seed=0)
    assert cores == [True, True] and np.array_equal(U, expected)


def test_a_core_keeps_multiplets_whole(rng):
    """Every state of a and of b is one of a triplet."""
    A = scramble(np.kron(decaying(rng, 4, 12, 12, 0.3), np.eye(3)), rng)
    sizes = set()
    for allowed in np.geomspace(1e-2, 1e-7, 12):
        sizes.update(core._find_core(A, (2, 2), None, Cost(), allowed).tensor.shape[1:])
    assert len(sizes) > 3 and all(size % 3 == 0 for size in sizes)
