import inspect

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import quimb_fastdis as fd
from benchmarks.models import simple_update_state
from benchmarks.reference import (
    entropy,
    gaussian,
    gradient_descent,
    haar,
    shannon,
    table_tensor,
    weights,
)
from quimb_fastdis.arrays import dispatch, fast, fast_conserving
from quimb_fastdis.arrays.cuts.cut import DenseCut, compact
from quimb_fastdis.arrays.cuts.quartic_cut import QuarticCut
from quimb_fastdis.arrays.objectives import discarded_weight, renyi

from ..helpers import DTYPES, assert_close, assert_unitary, planted, scramble

OBJECTIVES = [{"alpha": a} for a in (0.25, 0.5, 1, 2, 3.5, np.inf)] + [{"rank": 2}]


def cost(U, A, dims, alpha=1, rank=None):
    p = weights(np.asarray(U, complex), np.asarray(A, complex), dims)
    if rank is not None:
        return p[rank:].sum()
    if alpha == np.inf:
        return -np.log(p[0])
    p = p[p > 1e-28]
    return shannon(p) if alpha == 1 else np.log((p**alpha).sum()) / (1 - alpha)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("shape", [(6, 2, 4), (6, 5, 2)])
@pytest.mark.parametrize("options", OBJECTIVES, ids=str)
@pytest.mark.parametrize("by_svd", [False, True])
def test_gradients_match_finite_differences(rng, options, shape, real, by_svd):
    A, U, dims = gaussian(rng, *shape, real=real), haar(rng, 6, real), (2, 3)
    A /= np.linalg.norm(A)
    X = gaussian(rng, 6, 6, real=real)
    X -= X.conj().T
    objective = discarded_weight(2) if "rank" in options else renyi(options["alpha"], A)
    _, value, G = DenseCut(A, dims).evaluate(U, objective, by_svd)
    ahead, behind = (cost(U @ expm(h * X), A, dims, **options) for h in (1e-6, -1e-6))
    assert value == pytest.approx(cost(U, A, dims, **options), abs=1e-7)
    assert np.vdot(G, U @ X).real == pytest.approx((ahead - behind) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    ("m1", "m2", "m3", "ghz"),
    [
        (1, 2, 1, 2),
        (2, 2, 1, 2),
        (2, 2, 2, 2),
        (1, 3, 2, 3),
        (2, 3, 1, 2),
        (2, 2, 1, 3),
    ],
)
def test_equation_1_times_a_ghz_state(rng, m1, m2, m3, ghz, real):
    factors = [gaussian(rng, n, n, real=real) for n in (m1, m2, m3)]
    A, least = planted(*factors, rng, ghz)
    dims = m1 * ghz, m2
    U = fd.find_disentangler(A, dims, method="converged", seed=rng)
    assert entropy(U, A, dims) == pytest.approx(least, abs=1e-6)


def test_real_optimisations_escape_the_minima_that_reflections_cause(rng):
    misses = 0
    for _ in range(40):
        A, least = planted(*(gaussian(rng, n, n, real=True) for n in (2, 2, 1)), rng, 3)
        U = fd.find_disentangler(A, (6, 2), method="converged", seed=rng)
        misses += entropy(U, A, (6, 2)) > least + 1e-6
    assert misses <= 4  # about 2% are missed, and 30% without polar steps


@st.composite
def awkward_tensors(draw):
    chi1, chi2, a, b = (draw(st.integers(1, 4)) for _ in range(4))
    dtype, rng = (
        draw(st.sampled_from(DTYPES)),
        np.random.default_rng(draw(st.integers(0))),
    )
    T = gaussian(rng, chi1 * a, chi2 * b, real="float" in dtype)
    u, s, vh = np.linalg.svd(T, full_matrices=False)
    s = draw(st.sampled_from([s, s**0, 30.0 ** -np.arange(len(s))]))
    s[draw(st.integers(1, len(s))) :] = 0
    A = ((u * s) @ vh).reshape(chi1, a, chi2, b).swapaxes(1, 2).reshape(-1, a, b)
    return (scramble(A, rng) if draw(st.booleans()) else A).astype(dtype), (chi1, chi2)


@given(awkward_tensors())
def test_polished_is_never_worse(case):
    A, dims = case
    tol = 300 * np.finfo(A.dtype).eps
    fast, U = (
        fd.find_disentangler(A, dims, method=m, seed=0) for m in ("fast", "polished")
    )
    assert U.dtype == A.dtype
    assert_unitary(U, tol)
    assert (
        cost(U, A, dims) <= min(cost(x, A, dims) for x in (fast, np.eye(len(A)))) + tol
    )


@given(awkward_tensors(), st.sampled_from(OBJECTIVES[1:]))
def test_converged_is_never_worse(case, options):
    A, dims = case
    tol, info = 300 * np.finfo(A.dtype).eps, {}
    method = fd.Converged(max_iterations=20, **options)
    U = fd.find_disentangler(A, dims, method=method, seed=0, info=info)
    assert U.dtype == A.dtype
    assert_unitary(U, tol)
    assert np.isfinite(info["cost_history"]).all()
    assert cost(U, A, dims, **options) <= cost(np.eye(len(A)), A, dims, **options) + tol


@pytest.mark.parametrize("family", ["random", "1/n", "2^-n", "products"])
def test_close_to_what_plain_gradient_descent_finds(rng, family):
    A, dims = np.array([table_tensor(rng, family, 3, 3) for _ in range(10)]), (3, 3)
    least = [entropy(gradient_descent(x, dims, haar(rng, 9)), x, dims) for x in A]
    for method, excess in ("polished", 0.05), ("converged", 0.01):
        U = fd.find_disentangler(A, dims, method=method, seed=rng)
        assert np.mean(entropy(U, A, dims) / least) < 1 + excess


@pytest.mark.parametrize(
    "options", [{"alpha": 0.5}, {"alpha": 2}, {"rank": 3}], ids=str
)
def test_each_objective_is_best_at_its_own_cost(rng, options):
    A, dims = gaussian(rng, 9, 3, 3), (3, 3)
    start = fd.find_disentangler(A, dims, method="converged", seed=0)
    U = fd.find_disentangler(A, dims, method=fd.Converged(init=start, **options))
    assert cost(U, A, dims, **options) < cost(start, A, dims, **options) - 1e-4


def test_a_planted_rank_is_found(rng):
    T = gaussian(rng, 12, 3) @ gaussian(rng, 3, 12)
    A = scramble(T.reshape(3, 4, 3, 4).swapaxes(1, 2).reshape(9, 4, 4), rng)
    U = fd.find_disentangler(A, (3, 3), method=fd.Converged(rank=3), seed=0)
    assert cost(U, A, (3, 3), rank=3) < 1e-12


@pytest.mark.parametrize(("method", "alpha"), [("polished", 2), ("converged", 1)])
def test_info(rng, method, alpha):
    A, info = gaussian(rng, 2, 9, 3, 3), {}
    U = fd.find_disentangler(A, (3, 3), method=method, seed=0, info=info)
    assert info["unitary"] is U
    assert info["stop_reason"] == ["converged"] * 2
    for n, costs in enumerate(info["cost_history"]):
        assert len(costs) == info["iterations"][n] + 1
        assert (np.diff(costs) < 0).all()
        assert costs[-1] == pytest.approx(cost(U[n], A[n], (3, 3), alpha))


@pytest.mark.parametrize("method", [fd.Polished(1), fd.Converged(max_iterations=1)])
def test_running_out_of_iterations_is_reported(rng, method):
    info = {}
    fd.find_disentangler(gaussian(rng, 16, 4, 4), (4, 4), method=method, info=info)
    assert (info["iterations"], info["stop_reason"]) == (1, "max_iterations")


def test_a_warm_start_goes_on_from_there(rng):
    A, cold, warm = gaussian(rng, 16, 4, 4), {}, {}
    U = fd.find_disentangler(A, (4, 4), method="converged", seed=0, info=cold)
    fd.find_disentangler(A, (4, 4), method=fd.Converged(init=U), info=warm)
    assert warm["cost_history"][0] == pytest.approx(cold["cost_history"][-1])
    assert warm["iterations"] < cold["iterations"] / 2


@pytest.mark.parametrize(
    ("shape", "small"), [((4, 2, 500), (4, 2, 8)), ((4, 99, 1), (4, 4, 1))]
)
def test_a_long_leg_is_reduced_without_loss(rng, shape, small):
    A, U = gaussian(rng, *shape), haar(rng, 4)
    assert compact(A).shape == small
    assert entropy(U, compact(A), (2, 2)) == pytest.approx(entropy(U, A, (2, 2)))


@pytest.mark.parametrize("options", OBJECTIVES, ids=str)
def test_a_zero_tensor_warns_of_nothing(options):
    info, method = {}, fd.Converged(**options)
    assert_unitary(
        fd.find_disentangler(np.zeros((4, 2, 2)), (2, 2), method=method, info=info)
    )
    assert np.isfinite(info["cost_history"]).all()


def test_polished_is_near_the_minimum_of_the_hardest_family(rng):
    A, dims = np.array([table_tensor(rng, "products", 6, 6) for _ in range(8)]), (6, 6)
    polished, least = (
        entropy(fd.find_disentangler(A, dims, method=m, seed=0), A, dims)
        for m in ("polished", "converged")
    )
    assert np.mean(polished / least) < 1.025


def test_polished_is_near_the_minimum_on_mps_tensors(rng):
    A = gaussian(rng, 40, 4, 8, 8)
    polished, least = (
        entropy(fd.find_disentangler(A, (2, 2), method=m, seed=0), A, (2, 2))
        for m in ("polished", "converged")
    )
    assert np.mean(polished / least) < 1.018


@given(awkward_tensors(), st.sampled_from(["polished", *OBJECTIVES[1:]]))
def test_the_record_ends_with_the_cost_of_the_result(case, options):
    A, dims = case
    method, info = "polished", {}
    if options == "polished":
        options = {"alpha": 2}
    else:
        method = fd.Converged(max_iterations=5, **options)
    U = fd.find_disentangler(A, dims, method=method, seed=0, info=info)
    tol = 30 * float(np.finfo(A.dtype).eps) ** 0.75
    assert info["cost_history"][-1] == pytest.approx(
        cost(U, A, dims, **options), abs=tol
    )


def test_a_large_polished_gate_gains_from_lowdins_start():
    """From the fast unitary alone, some of these end 20% or more above the minimum."""
    found = []

    def method(A, dims, rng):
        U = fd.find_disentangler(A, dims, method="polished", seed=rng)
        if min(dims) > 3 and min(A.shape[1:]) >= max(dims):
            least = fd.find_disentangler(A, dims, method=fd.Converged(tol=1e-4), seed=0)
            found.append(entropy(U, A, dims) / entropy(least, A, dims))
        return U

    peps = simple_update_state(qtn.ham_2d_heis(4, 5))
    fd.peps_to_isotns(peps, max_bond=6, max_center_bond=16, method=method, seed=0)
    assert len(found) >= 3 and max(found) < 1.08


@pytest.mark.parametrize("charges", [None, [0, 1, 1, 2]])
@pytest.mark.parametrize("method", ["polished", "converged"])
def test_both_starts_come_from_one_projection(rng, monkeypatch, method, charges):
    calls = []
    monkeypatch.setattr(dispatch, "fast_kernel", lambda *_: None)
    for module in fast, fast_conserving:
        real = module.project
        monkeypatch.setattr(
            module, "project", lambda *x, f=real: calls.append(1) or f(*x)
        )
    fd.find_disentangler(
        gaussian(rng, 16, 4, 4), (4, 4), charges=charges, method=method
    )
    assert len(calls) == 1


def test_truncating_is_the_workflows_default(rng):
    A, method = gaussian(rng, 9, 3, 3), fd.Converged(0.5, max_iterations=30, tol=1e-4)
    named, built = (
        fd.find_disentangler(A, (3, 3), method=m, seed=0)
        for m in ("truncating", method)
    )
    assert np.array_equal(named, built)
    assert inspect.signature(fd.tebd2).parameters["method"].default == method


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("shape", [(4, 8, 32), (4, 32, 8), (4, 8, 8)])
def test_a_small_discarded_weight_in_single_precision(rng, shape, dtype):
    _, a, b = shape
    real, values = dtype == "float32", np.where(np.arange(16) < 12, 1, 1e-5)
    for seed in range(4):
        T = haar(rng, 2 * a, real)[:, :16] * values @ haar(rng, 2 * b, real)[:16]
        A, info = T.reshape(2, a, 2, b).swapaxes(1, 2).reshape(shape).astype(dtype), {}
        method = fd.Converged(rank=12)
        U = fd.find_disentangler(A, (2, 2), method=method, seed=seed, info=info)
        reached = cost(U, A, (2, 2), rank=12)
        assert reached < 1.01 * cost(np.eye(4), A, (2, 2), rank=12)
        assert info["cost_history"][-1] == pytest.approx(reached, rel=0.02, abs=0)


@pytest.mark.parametrize("shape", [(6, 12, 14), (6, 64, 50), (2, 6, 20, 12)])
def test_the_quartic_form_is_the_purity(rng, shape):
    A = gaussian(rng, *shape)
    U = np.broadcast_to(haar(rng, 6), (*shape[:-2], 6))
    found = []
    for cut in QuarticCut(A, (2, 3)), DenseCut(A, (2, 3)):
        purity, saved = cut.purity(U)
        weights = cut.eigenvalues(cut.saved_density(saved))
        found.append([purity, cut.purity_gradient(saved), weights])
    for ours, plain in zip(*found):
        assert_close(ours, plain)
