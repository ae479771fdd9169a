"""The gate for a truncation: the weight beyond a rank, and the rank at a cutoff."""

import pickle
from functools import cache, partial
from unittest import mock

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import quimb_fastdis as fd
from benchmarks.reference import cut_matrix, gaussian, haar, table_tensor, weights
from benchmarks.truncation_cases import lowest
from quimb_fastdis.arrays import objectives
from quimb_fastdis.arrays.cuts.cut import DenseCut
from quimb_fastdis.arrays.objectives import Cost
from quimb_fastdis.arrays.refine import least_rank, solvers
from quimb_fastdis.numerics.lbfgs import Options

from ..helpers import GPUS, assert_unitary, convert, dense, host, kind, spectrum
from ..network.test_spectators import LEGS, mean_cost, network
from ..network.test_spectators import planted as planted_isometries
from .test_blocks import SPIN, blocked, symmetric  # noqa: F401
from .test_charges import assert_conserving
from .test_core import decaying
from .test_refine import awkward_tensors, cost


@cache
def ring(sites, jz):
    H = qu.ham_heis(sites, (1, 1, jz), cyclic=True, sparse=True)
    return lowest(H).reshape([2] * sites)


def with_spectrum(rng, values, chi, real=False):
    """A tensor of the shape (chi², chi, chi), with these Schmidt values."""
    T = haar(rng, chi * chi, real) * values @ haar(rng, chi * chi, real)
    return T.reshape([chi] * 4).swapaxes(1, 2).reshape(-1, chi, chi)


def needed(U, A, dims, cutoff):
    p = weights(np.asarray(host(U), complex), np.asarray(A, complex), dims)
    return max(1, (np.cumsum(p[::-1]) > cutoff).sum())


def test_the_identity_is_left_where_it_is_a_saddle_point():
    psi = qtn.TensorNetwork([qtn.Tensor(ring(12, 0), [f"k{i}" for i in range(12)])])
    method, sides = fd.Converged(rank=3, init="identity"), (("k4", "k5"), ("k6", "k7"))
    out = fd.fast_disentangle(
        psi, ("k5", "k6"), "k4", "k7", spectator_inds=..., method=method
    )
    assert mean_cost(psi, *sides, rank=3) == pytest.approx(3.17e-2, rel=3e-3)
    assert mean_cost(out, *sides, rank=3) == pytest.approx(1.54e-2, rel=3e-3)


@pytest.mark.parametrize("init", [None, "identity", "fast"])
@pytest.mark.parametrize(
    ("rank", "charges", "share"), [(32, None, 0.86), (64, SPIN, 0.5)]
)
def test_the_middle_bond_of_a_ring(init, rank, charges, share):
    A = ring(16, 1).reshape(128, 4, 128).swapaxes(0, 1)
    method = fd.Converged(rank=rank, init=init)
    U = fd.find_disentangler(A, (2, 2), charges=charges, method=method, seed=2)
    assert cost(U, A, (2, 2), rank=rank) < share * cost(np.eye(4), A, (2, 2), rank=rank)


@pytest.mark.parametrize(
    ("dtype", "tail"),
    [("float64", 1e-6), ("complex128", 1e-10), ("float32", 1e-3), ("complex64", 1e-5)],
)
def test_a_tiny_weight_still_falls(rng, dtype, tail):
    values, info = np.where(np.arange(16) < 8, 1, tail), {}
    A = with_spectrum(rng, values, 4, "float" in dtype).astype(dtype)
    method = fd.Converged(rank=8, init="identity", max_iterations=100)
    U = fd.find_disentangler(A, (4, 4), method=method, info=info)
    before = cost(np.eye(16), A, (4, 4), rank=8)
    assert U.dtype == dtype and cost(U, A, (4, 4), rank=8) < before / 100
    assert info["iterations"] <= 100


def test_the_smoother_costs_find_a_lower_minimum(monkeypatch):
    rng, info = np.random.default_rng(0), {}
    tensors = [table_tensor(rng, "2^-n", 4, 4) for _ in range(3)]
    find = partial(
        fd.find_disentangler, dims=(4, 4), method=fd.Converged(rank=4), seed=0
    )
    ours = [cost(find(A), A, (4, 4), rank=4) for A in tensors]
    A = tensors[0]
    U = find(A, info=info)
    monkeypatch.setattr(objectives, "_SOFT_EDGES", ())
    plain = [cost(find(A), A, (4, 4), rank=4) for A in tensors]
    assert np.prod(ours) < 0.7 * np.prod(plain)
    assert (np.diff(info["cost_history"]) < 1e-15).all() and info["iterations"] <= 500
    assert info["cost_history"][-1] == pytest.approx(cost(U, A, (4, 4), rank=4))
    p = np.arange(16.0)[::-1]
    smooth, _ = Cost(rank=8, width=5).objective(p)(p)
    assert smooth == pytest.approx(np.mean([p[n:].sum() for n in range(6, 11)]))


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("shape", [(4, 3, 5), (4, 5, 3)])
def test_the_random_gradients_have_the_gauss_newton_covariance(rng, shape, real):
    """At a cost of zero, the Gauss-Newton matrix is the exact second derivative."""
    _, a, b = shape
    T = gaussian(rng, 2 * a, 2, real=real) @ gaussian(rng, 2, 2 * b, real=real)
    A = T.reshape(2, a, 2, b).swapaxes(1, 2).reshape(shape) / np.linalg.norm(T)
    eye, objective = np.eye(4, dtype=A.dtype), Cost(rank=2).objective(A)
    samples = DenseCut(A, (2, 2)).random_gradients(eye, objective, 2000, rng)
    X = gaussian(rng, 4, 4, real=real)
    X -= X.conj().T
    variance = np.mean([np.vdot(G, X).real ** 2 for G in samples])
    expected = cost(expm(1e-4 * X), A, (2, 2), rank=2) / 1e-8
    assert variance == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("init", [None, "identity", "lowdin"])
@pytest.mark.parametrize("options", [{"rank": 3}, {"rank": 40}, {"cutoff": 1e-9}, {}])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_gate_that_gains_nothing_is_the_identity(rng, dtype, options, init):
    """The state of k is a product with the rest, so any entangling gate does harm."""
    i, j, M = gaussian(rng, 2, 1, real=True), gaussian(rng, 2), gaussian(rng, 5, 5)
    A = (
        np.einsum("i,j,ab->ijab", i[:, 0], j.real, M.real)
        .reshape(4, 5, 5)
        .astype(dtype)
    )
    U = fd.find_disentangler(
        A, (2, 2), method=fd.Converged(init=init, **options), seed=0
    )
    assert np.array_equal(U.reshape(4, 4), np.eye(4))


@pytest.mark.parametrize("options", [{"rank": 6}, {"cutoff": 1e-3}])
def test_no_iterations_only_compare(rng, options):
    A = with_spectrum(rng, 0.4 ** np.arange(16), 4)
    hidden = haar(rng, 16)
    for tensor, start in (A, hidden), (np.tensordot(hidden.conj().T, A, 1), hidden):
        method, info = fd.Converged(init=start, max_iterations=0, **options), {}
        U = fd.find_disentangler(tensor, (4, 4), method=method, info=info)
        assert np.array_equal(U.reshape(16, 16), np.eye(16) if tensor is A else start)
        assert (info["iterations"], info["stop_reason"]) == (0, "max_iterations")


@settings(max_examples=40)
@given(awkward_tensors(), st.sampled_from([0, 1e-10, 1e-4, 0.1]), st.booleans())
def test_a_cutoff_never_needs_more_than_the_identity_or_the_start(
    case, cutoff, has_init
):
    A, dims = case
    name, info = "polished" if has_init else "truncating", {}
    start = fd.find_disentangler(A, dims, method=name, seed=0)
    method = fd.Converged(
        init=start if has_init else None, max_iterations=30, cutoff=cutoff
    )
    U = fd.find_disentangler(A, dims, method=method, seed=0, info=info)
    assert U.dtype == A.dtype
    assert_unitary(U, 300 * np.finfo(A.dtype).eps)
    limit = max(cutoff, (16 * np.finfo(A.dtype).eps) ** 2)
    rank, history = info["rank"], info["cost_history"]
    assert rank == needed(U, A, dims, limit)
    assert rank <= min(needed(V, A, dims, limit) for V in (start, np.eye(len(A))))
    assert len(history) == info["iterations"] + 1 and (np.diff(history) <= 0).all()
    assert history[-1] == pytest.approx(
        cost(U, A, dims, rank=rank), abs=float(limit) / 100
    )


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_a_planted_rank_is_found_by_its_cutoff(rng, dtype):
    """The search is local, so some draws miss it."""
    real, info, ranks = "float" in dtype, {}, []
    for _ in range(4):
        T = gaussian(rng, 32, 8, real=real) @ gaussian(rng, 8, 32, real=real)
        A = T.reshape(4, 8, 4, 8).swapaxes(1, 2).reshape(16, 8, 8)
        A = np.tensordot(haar(rng, 16, real), A, 1).astype(dtype)
        method = fd.Converged(cutoff=1e-9)
        U = fd.find_disentangler(A, (4, 4), method=method, seed=0, info=info)
        assert info["rank"] == needed(U, A, (4, 4), 1e-9)
        ranks.append(info["rank"])
    assert ranks.count(8) >= 2


def test_a_gaussian_tensor_needs_fewer_states_than_with_the_papers_gate(rng):
    A = gaussian(rng, 36, 6, 6, real=True)
    ranks = [
        np.linalg.matrix_rank(cut_matrix(U, A, (6, 6)), 1e-6 * np.linalg.norm(A))
        for U in (
            fd.find_disentangler(A, (6, 6), method=method, seed=0)
            for method in ("fast", fd.Converged(cutoff=1e-12))
        )
    ]
    assert ranks[0] == 21 and ranks[1] <= 17


def test_a_rank_limits_the_search(rng):
    A, reports = with_spectrum(rng, 0.5 ** np.arange(16), 4), [{}, {}, {}]
    found = [
        fd.find_disentangler(A, (4, 4), method=fd.Converged(**x), seed=0, info=info)
        for x, info in zip(
            [{"rank": 2, "cutoff": 1e-8}, {"rank": 2}, {"rank": 12, "cutoff": 1e-8}],
            reports,
        )
    ]
    assert np.array_equal(found[0], found[1]) and reports[0]["rank"] == 2
    assert "rank" not in reports[1]
    assert 2 < reports[2]["rank"] == needed(found[2], A, (4, 4), 1e-8) < 12


def test_both_sides_meet_the_cutoff(rng):
    tn, info = planted_isometries(rng), {}
    method = fd.Converged(cutoff=1e-9, init="identity")
    out = fd.fast_disentangle(tn, *LEGS, spectator_inds="s", method=method, info=info)
    assert info["rank"] == 2 and mean_cost(out, "ia", "jb", rank=2) < 1e-9
    uneven = network(gaussian(rng, 2, 2, 1, 6, 9))
    out = fd.fast_disentangle(
        uneven, *LEGS, spectator_inds="s", method=method, info=info
    )
    ranks = [(spectrum(dense(out), axes) > 1e-9).sum() for axes in ([0, 2], [1, 3])]
    assert info["rank"] == max(ranks) > min(ranks)


def test_a_cutoff_on_a_core_and_on_blocks(rng, monkeypatch, blocked):  # noqa: F811
    A, _ = symmetric(rng, SPIN, SPIN, "U1", 300, 300, real=True, rate=0.9)
    method, info = fd.Converged(cutoff=1e-4), {}
    U = fd.find_disentangler(A, (2, 2), charges=SPIN, method=method, seed=0, info=info)
    assert_conserving(U, SPIN, SPIN, "U1")
    assert min(map(np.prod, blocked)) < A.size / 4
    assert info["rank"] == needed(U, A, (2, 2), 1e-4)
    monkeypatch.setattr(least_rank, "may_have_core", lambda *_: False)
    full = fd.find_disentangler(A, (2, 2), charges=SPIN, method=method, seed=0)
    assert info["rank"] <= needed(full, A, (2, 2), 1e-4) + 1


def test_the_split_keeps_the_reported_rank(rng):
    psi, info = qtn.MPS_rand_state(4, 16, phys_dim=4, seed=0), {}
    options = {"cutoff": 1e-2, "seed": 0, "info": info}
    plain, _ = fd.disentangle_bond(psi, 1, method="identity", **options)
    out, _ = fd.disentangle_bond(psi, 1, method=fd.Converged(cutoff=1e-2), **options)
    assert out.bond_size(1, 2) == info["rank"] < plain.bond_size(1, 2)
    fd.disentangle_bond(psi, 1, **options)
    assert "rank" not in info
    batch = gaussian(rng, 2, 4, 2, 2)
    fd.find_disentangler(
        batch, (2, 2), method=fd.Converged(cutoff=1e-9), seed=0, info=info
    )
    assert len(info["rank"]) == 2


@pytest.mark.parametrize("backend", ["torch", "guard", *GPUS])
@pytest.mark.parametrize("options", [{"rank": 3}, {"cutoff": 1e-3}], ids=str)
def test_one_seed_gives_one_result_on_every_backend(rng, monkeypatch, backend, options):
    monkeypatch.setattr("quimb_fastdis.arrays.problem._numpy_view", lambda _: None)
    A = decaying(rng, 6, 4, 5, 0.4)
    arguments = {"method": fd.Converged(**options), "seed": 0}
    U = fd.find_disentangler(convert(A, backend), (2, 3), **arguments)
    expected = fd.find_disentangler(A, (2, 3), **arguments)
    assert kind(U) == kind(convert(A, backend))
    assert weights(host(U), A, (2, 3)) == pytest.approx(
        weights(expected, A, (2, 3)), abs=1e-6
    )


def test_the_method_object():
    method = fd.Converged(cutoff=1e-8)
    assert method == pickle.loads(pickle.dumps(method)) != fd.Converged()
    assert eval(repr(method), vars(fd)) == method
    for wrong, error in (1, ValueError), (-1e-3, ValueError), ("1e-8", TypeError):
        with pytest.raises(error, match="cutoff"):
            fd.Converged(cutoff=wrong)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("tail", [0.0, 1e-5])
def test_no_search_if_nothing_is_discarded(rng, monkeypatch, dtype, tail):
    real = dtype == "float32"
    T = gaussian(rng, 16, 8, real=real) @ gaussian(rng, 8, 24, real=real)
    T += 10 * tail * gaussian(rng, 16, 24, real=real)
    A = T.reshape(2, 8, 3, 8).swapaxes(1, 2).reshape(6, 8, 8).astype(dtype)
    evaluations, info = mock.Mock(wraps=DenseCut.density), {}
    monkeypatch.setattr(DenseCut, "density", lambda *args: evaluations(*args))
    method = fd.Converged(rank=8, max_iterations=5)
    U = fd.find_disentangler(A, (2, 3), method=method, seed=0, info=info)
    assert evaluations.called == (tail > 0)
    if not tail:
        assert U.dtype == A.dtype and (U.reshape(6, 6) == np.eye(6)).all()
        assert info["cost_history"] == [0] and info["stop_reason"] == "converged"


def test_the_rank_search_says_why_it_stopped(rng):
    A, reasons = gaussian(rng, 16, 4, 4, real=True), []
    for iterations in 5, 500:
        method, info = fd.Converged(cutoff=1e-10, max_iterations=iterations), {}
        fd.find_disentangler(A, (4, 4), method=method, seed=0, info=info)
        reasons.append(info["stop_reason"])
    assert reasons == ["max_iterations", "converged"]


def test_a_second_search_follows_if_the_rank_was_enough(rng, monkeypatch):
    """The first search is made to fail, as it does on some hard tensors."""
    A, info, calls = with_spectrum(rng, np.repeat([1.0, 0], [3, 13]), 4), {}, []
    G = haar(rng, 16)
    A = np.tensordot(G, A, 1)

    def search(problem, start, cutoff, options):
        calls.append(start)
        if len(calls) == 1:
            start, options = np.eye(16) + 0 * start, Options(0, options.tol)
        return least_rank.least_rank(problem, start, cutoff, options)

    monkeypatch.setattr(solvers, "least_rank", search)
    method = fd.Converged(rank=6, cutoff=1e-9, init=G.conj().T)
    U = fd.find_disentangler(A, (4, 4), method=method, seed=0, info=info)
    assert info["rank"] == needed(U, A, (4, 4), 1e-9) == 3
