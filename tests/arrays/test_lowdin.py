"""The fast algorithm with the weighted polar factor as its last step."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import polar

import quimb_fastdis as fd
from benchmarks.reference import entropy, gaussian, gradient_descent, haar, table_tensor
from quimb_fastdis.arrays import bases

from ..helpers import planted
from .test_fast import factor


def test_the_last_step_is_the_weighted_polar_factor(rng):
    B = gaussian(rng, 6, 6) * 0.5 ** np.arange(6)
    weights = rng.random(6)
    expected = polar(B * (weights * np.linalg.norm(B, axis=0)) ** 0.6)[0]
    assert bases.lowdin(B, weights, 1e-32) == pytest.approx(expected)


def test_rounding_errors_do_not_choose_the_factor_of_a_singular_matrix(rng):
    B = gaussian(rng, 6, 3) @ gaussian(rng, 3, 6)
    noisy = (B + 1e-16 * gaussian(rng, 6, 6) for _ in "12")
    first, second = (bases.lowdin(x, np.ones(6), 2e-16) for x in noisy)
    assert first == pytest.approx(second, abs=1e-10)


@settings(max_examples=200)
@given(
    st.lists(st.integers(1, 5), min_size=6, max_size=6),
    st.lists(st.integers(1, 5), min_size=3, max_size=3),
    st.booleans(),
    st.integers(0),
)
def test_a_product_of_three_matrices_of_any_shape_and_rank(sizes, ranks, real, seed):
    rng = np.random.default_rng(seed)
    factors = [
        gaussian(rng, rows, rank, real=real) @ gaussian(rng, rank, cols, real=real)
        for rows, cols, rank in zip(sizes[::2], sizes[1::2], ranks)
    ]
    A, least = planted(*factors, rng)
    dims = sizes[0], sizes[2]
    U = fd.find_disentangler(A, dims, method="lowdin", seed=rng)
    assert entropy(U, A, dims) == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize(("dtype", "tol"), [("complex128", 1e-8), ("complex64", 1e-4)])
@pytest.mark.parametrize("decay", [0.5, 0.1, 0.01])
@pytest.mark.parametrize("m3", [1, 4])
def test_a_product_with_graded_spectra(rng, dtype, tol, decay, m3):
    for _ in range(5):
        M1, M2 = (haar(rng, 4) * decay ** np.arange(4) @ haar(rng, 4) for _ in "12")
        A, least = planted(M1, M2, factor(rng, m3, m3, "generic", False), rng)
        U = fd.find_disentangler(A.astype(dtype), (4, 4), method="lowdin", seed=rng)
        assert entropy(U.astype(complex), A, (4, 4)) == pytest.approx(least, abs=tol)


@pytest.mark.parametrize("dtype", ["float64", "complex128", "complex64"])
@pytest.mark.parametrize("noise", [1e-5, 1e-4, 1e-3])
def test_a_product_of_low_rank_with_noise(rng, noise, dtype):
    real = dtype == "float64"
    for _ in range(60):
        sizes = [rng.integers(2, 5), rng.integers(2, 5), rng.integers(1, 4)]
        ranks = rng.integers(1, np.add(sizes, 1))
        factors = [
            gaussian(rng, n, rank, real=real) @ gaussian(rng, rank, n, real=real)
            for n, rank in zip(sizes, ranks)
        ]
        A, least = planted(*factors, rng)
        extra = gaussian(rng, *A.shape, real=real)
        A = A / np.linalg.norm(A) + noise * extra / np.linalg.norm(extra)
        U = fd.find_disentangler(A.astype(dtype), sizes[:2], method="lowdin", seed=rng)
        assert entropy(U.astype(A.dtype), A, sizes[:2]) < least + 1e-3


@pytest.mark.parametrize("family", ["random", "1/n", "2^-n"])
def test_near_the_minimum_that_gradient_descent_finds(rng, family):
    A = np.array([table_tensor(rng, family, 4, 4) for _ in range(12)])
    least = [entropy(gradient_descent(x, (4, 4), haar(rng, 16)), x, (4, 4)) for x in A]
    fast, lowdin = (
        np.mean(entropy(fd.find_disentangler(A, (4, 4), method=m, seed=0), A, (4, 4)))
        for m in ("fast", "lowdin")
    )
    assert lowdin < 1.055 * np.mean(least) < 0.9 * fast


def test_the_name_the_object_and_an_older_pickle(rng):
    A = gaussian(rng, 9, 3, 3)
    methods = "lowdin", fd.Fast(both_orders=True, orthogonalize="lowdin")
    named, built = (fd.find_disentangler(A, (3, 3), method=m, seed=0) for m in methods)
    assert np.array_equal(named, built)
    older = fd.Fast(2)
    del vars(older)["orthogonalize"]
    assert pickle.loads(pickle.dumps(older)) == fd.Fast(2, False, "gram-schmidt")
    with pytest.raises(ValueError, match=r"orthogonalize.*lowdin"):
        fd.Fast(orthogonalize="svd")
