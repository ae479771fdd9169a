"""The blocked cut and its core, against the dense matrix."""

from unittest import mock

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import quimb_fastdis as fd
from benchmarks.reference import entropy, gaussian, haar, weights
from quimb_fastdis.arrays.charges import as_symmetry, read_charges, sectors_of
from quimb_fastdis.arrays.cuts import choice
from quimb_fastdis.arrays.cuts.blocked_cut import BlockedCut
from quimb_fastdis.arrays.cuts.blocks import find_blocks
from quimb_fastdis.arrays.objectives import Cost
from quimb_fastdis.arrays.refine import core

from ..helpers import GPUS, convert, host, kind, may_warn
from ..network.test_spectators import mean_cost
from .test_charges import MODULI, allowed, assert_conserving, block_diagonal, legs
from .test_refine import OBJECTIVES, cost

SPIN = [0, 1]
METHODS = ["polished", "converged", "truncating", fd.Converged(rank=20, tol=1e-4)]
GOALS = [{}, {}, {"alpha": 0.5}, {"rank": 20}]


def symmetric(rng, left, right, symmetry, a, b, real=False, rate=1.0):
    """A tensor of definite charge, with the charges of a and b in a random order."""
    moduli = np.array([n or 10**6 for n in MODULI[symmetry]])
    on_a, on_b = (rng.integers(-2, 3, (n, len(moduli))) for n in (a, b))
    on_k = np.array([np.atleast_1d(np.add(p, q)) for p in left for q in right])
    totals = on_k[:, None, None] + on_a[:, None] + on_b
    A = gaussian(rng, len(on_k), a, b, real=real) * (totals % moduli == 0).all(-1)
    return A * rate ** rng.permutation(a)[:, None] * rate ** rng.permutation(b), on_b


def sectors_for(left, right, symmetry):
    group = as_symmetry(symmetry)
    read = read_charges({0: left, 1: right}, group, {0: len(left), 1: len(right)})
    return sectors_of(read[0], read[1], group)


@pytest.fixture
def blocked(monkeypatch):
    """The shape of each tensor that gets a blocked cut."""
    shapes = []

    def watched(A, *args):
        shapes.append(A.shape)
        return BlockedCut(A, *args)

    monkeypatch.setattr(choice, "BlockedCut", watched)
    return shapes


def on_the_dense_matrix(*args, **options):
    with (
        mock.patch.object(choice, "may_have_blocks", lambda *_: False),
        mock.patch.object(core, "may_have_blocks", lambda *_: False),
    ):
        return fd.find_disentangler(*args, **options)


@may_warn("The charges .* modulo")
@settings(max_examples=100)
@given(
    legs(),
    st.integers(1, 9),
    st.integers(1, 9),
    st.sampled_from(["blocks", "stray", "holes"]),
    st.sampled_from(OBJECTIVES[1:]),
    st.booleans(),
    st.integers(0),
)
def test_weights_and_gradients(case, a, b, pattern, options, real, seed):
    rng, dims = np.random.default_rng(seed), (len(case[0]), len(case[1]))
    A, _ = symmetric(rng, *case, a, b, real)
    if pattern == "holes":
        A *= rng.random(A.shape) < 0.3
    if pattern == "stray" or not A.any():
        A[tuple(rng.integers(A.shape))] = 1
    sectors, mask = sectors_for(*case), allowed(*case)
    cut, goal = BlockedCut(A, dims, sectors, find_blocks(A, sectors)), Cost(**options)
    U = block_diagonal(mask, lambda n: haar(rng, n, real))
    ours, expected = cut.weights(U, goal), weights(U, A, dims)
    assert ours == pytest.approx(expected[: len(ours)], abs=1e-12)
    assert ours.sum() == pytest.approx(1)

    X = gaussian(rng, *mask.shape, real=real) * mask
    X -= X.conj().T
    purity, saved = cut.purity(U)
    assert purity == pytest.approx(expected @ expected)
    smooth = Cost(3.0)
    for alpha, G in [
        (2, -4 * cut.purity_gradient(saved) / purity),
        (3, cut.evaluate(U, smooth.objective(A), False)[2]),
        (3, cut.evaluate(U, smooth.objective(A), True)[2]),
    ]:
        ahead, behind = (cost(U @ expm(h * X), A, dims, alpha) for h in (1e-6, -1e-6))
        slope = np.vdot(G, U @ X).real
        assert slope == pytest.approx((ahead - behind) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "complex128", "complex64"])
@pytest.mark.parametrize(("method", "goal"), list(zip(METHODS, GOALS)))
def test_as_good_as_the_dense_matrix(rng, blocked, method, goal, dtype):
    left, right, info = [0, 1, 1, 2], [0, 1, 2], {}
    A, _ = symmetric(rng, left, right, "U1", 40, 50, dtype == "float64")
    options = {"charges": {0: left, 1: right}, "method": method, "seed": 0}
    U = fd.find_disentangler(A.astype(dtype), (4, 3), info=info, **options)
    assert blocked == [A.shape] and U.dtype == dtype
    assert_conserving(U, left, right, "U1", 100 * np.finfo(dtype).eps)
    dense = on_the_dense_matrix(A.astype(dtype), (4, 3), **options)
    assert cost(U, A, (4, 3), **goal) < 1.001 * cost(dense, A, (4, 3), **goal)
    recorded = {"alpha": 2} if method == "polished" else goal
    expected = cost(U, A, (4, 3), **recorded)
    assert info["cost_history"][-1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("gauge", ["Schmidt", "mixed"])
@pytest.mark.parametrize(("method", "goal"), list(zip(METHODS, GOALS)))
def test_the_core_keeps_the_zeros(rng, monkeypatch, method, goal, gauge):
    A, on_b = symmetric(rng, SPIN, SPIN, "U1", 150, 140, rate=0.85)
    for charge in np.unique(on_b):
        states = on_b[:, 0] == charge
        M = A[:, :, states].reshape(600, -1)
        V = np.linalg.eigh(M.conj().T @ M)[1]
        A[:, :, states] = A[:, :, states] @ (
            V if gauge == "Schmidt" else haar(rng, len(V))
        )
    found, find = [], core._find_core
    monkeypatch.setattr(
        core, "_find_core", lambda *x: found.append(find(*x)) or found[-1]
    )
    options = {"charges": SPIN, "method": method, "seed": 0}
    U = fd.find_disentangler(A, (2, 2), **options)
    small = found[-1].tensor
    assert small.size < A.size / 2 and np.count_nonzero(small) < small.size / 3
    dense = on_the_dense_matrix(A, (2, 2), **options)
    assert cost(U, A, (2, 2), **goal) < 1.005 * cost(dense, A, (2, 2), **goal)


def test_the_missing_weight_of_a_blocked_core_is_exact(rng):
    A, _ = symmetric(rng, SPIN, SPIN, "U1", 60, 50, rate=0.7)
    sectors = sectors_for(SPIN, SPIN, "U1")
    small = core._find_core(7 * A, (2, 2), sectors, Cost(), 1e-4)
    assert 1e-6 < small.missing <= 1e-4
    kept = weights(np.eye(4), small.tensor, (2, 2)) * (1 - small.missing)
    assert (kept <= weights(np.eye(4), A, (2, 2))[: len(kept)] + 1e-14).all()


def test_a_batch_and_spectators(rng, blocked):
    A = np.array([symmetric(rng, SPIN, SPIN, "U1", 70, 70)[0] for _ in range(2)])
    U = fd.find_disentangler(A, (2, 2), charges=SPIN, method="polished", seed=0)
    dense = on_the_dense_matrix(A, (2, 2), charges=SPIN, method="polished", seed=0)
    assert len(blocked) == 2
    assert entropy(U, A, (2, 2)) == pytest.approx(entropy(dense, A, (2, 2)))

    on_a, on_b, on_s = (rng.integers(-2, 3, n) for n in (50, 50, 3))
    totals = sum(np.ix_(SPIN, SPIN, on_a, on_b, on_s))
    tn = qtn.TensorNetwork(
        [qtn.Tensor(gaussian(rng, *totals.shape) * (totals == 0), "ijabs")]
    )
    options = {"spectator_inds": "s", "charges": SPIN, "seed": 0, "info": (info := {})}
    out = fd.fast_disentangle(tn, ("i", "j"), "a", "b", method="converged", **options)
    assert len(blocked) == 4
    assert info["cost_history"][-1] == pytest.approx(mean_cost(out, "ia", "jb"))
    assert info["cost_history"][-1] < mean_cost(tn, "ia", "jb")


@pytest.mark.parametrize("backend", ["torch", "jax", "guard", *GPUS])
def test_only_views_of_numpy_get_blocks(rng, blocked, backend):
    A, _ = symmetric(rng, SPIN, SPIN, "U1", 70, 70)
    options = {"charges": SPIN, "method": "polished", "seed": 0}
    U = fd.find_disentangler(convert(A, backend), (2, 2), **options)
    assert len(blocked) == (backend in ("torch", "jax"))
    assert kind(U) == kind(convert(A, backend))
    expected = entropy(fd.find_disentangler(A, (2, 2), **options), A, (2, 2))
    assert entropy(host(U), A, (2, 2)) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["polished", fd.Converged(init=np.eye(4))])
def test_zero_huge_dense_and_broken_tensors(rng, blocked, method):
    options = {"charges": SPIN, "method": method, "seed": 0}
    A, _ = symmetric(rng, SPIN, SPIN, "U1", 70, 70)
    for other in 0 * A, A + 1e-30:
        assert_conserving(
            fd.find_disentangler(other, (2, 2), **options), SPIN, SPIN, "U1"
        )
    assert not blocked
    found = [fd.find_disentangler(A * x, (2, 2), **options) for x in (1, 1e200, 1e-200)]
    assert len(blocked) == 3 and np.ptp([entropy(U, A, (2, 2)) for U in found]) < 1e-7
    A[A.nonzero()[0][0], 3, 3] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        fd.find_disentangler(A, (2, 2), **options)


def test_the_density_on_k(rng):
    A, _ = symmetric(rng, SPIN, SPIN, "U1", 9, 8)
    sectors = sectors_for(SPIN, SPIN, "U1")
    cut = BlockedCut(A, (2, 2), sectors, find_blocks(A, sectors))
    expected = np.einsum("kab,lab->kl", A, A.conj()) / np.vdot(A, A)
    assert abs(expected.imag).max() > 1e-3
    assert cut.density_on_k() == pytest.approx(expected)


@pytest.mark.parametrize("gauge", ["imaginary", "mixed"])
def test_the_core_does_not_depend_on_the_basis_of_b(rng, gauge):
    """Each state of b is a Schmidt vector, until a gauge mixes the states."""
    A, on_b = symmetric(rng, SPIN, SPIN, "U1", 60, 60, real=True, rate=0.7)
    other = A + 0j
    for charge in np.unique(on_b):
        states = on_b[:, 0] == charge
        M = A[:, :, states].reshape(240, -1)
        A[:, :, states] = A[:, :, states] @ np.linalg.eigh(M.T @ M)[1]
        count = states.sum()
        V = haar(rng, count) if gauge == "mixed" else np.diag(1j ** np.arange(count))
        other[:, :, states] = A[:, :, states] @ V
    sectors = sectors_for(SPIN, SPIN, "U1")
    expected, found = (
        core._find_core(x, (2, 2), sectors, Cost(), 1e-8) for x in (A, other)
    )
    assert 0 < found.missing <= 1e-8
    assert found.tensor.shape[2] <= expected.tensor.shape[2] + 1 < 40
