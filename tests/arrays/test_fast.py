import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import (
    baseline,
    entropy,
    gaussian,
    haar,
    table_tensor,
    weights,
)

from ..helpers import METHODS, assert_unitary, planted, scramble


def factor(rng, rows, cols, form, real):
    M = gaussian(rng, rows, cols, real=real)
    u, s, vh = np.linalg.svd(M, full_matrices=False)
    if form == "deficient":
        s[max(1, len(s) - 1) :] = 0
    elif form == "degenerate":
        s[:] = 1
    return (u * s) @ vh


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("form", ["generic", "deficient", "degenerate"])
@pytest.mark.parametrize(
    ("chi1", "a", "chi2", "b", "m3"),
    [
        (2, 2, 2, 2, 1),
        (2, 2, 2, 2, 3),
        (2, 3, 3, 3, 2),
        (4, 4, 2, 3, 2),
        (5, 5, 5, 5, 2),
        (3, 2, 3, 3, 1),  # Appendix B
        (2, 3, 4, 2, 1),
        (2, 2, 2, 2, 60),  # power steps
        (3, 4, 2, 2, 30),
        (6, 6, 7, 7, 8),
        (10, 10, 10, 10, 1),  # QR by panels
    ],
)
def test_equation_1_is_solved_exactly(rng, chi1, a, chi2, b, m3, form, real):
    for method in ["fast"] * 4 + ["lowdin"] * 2:
        M1, M2 = factor(rng, chi1, a, form, real), factor(rng, chi2, b, form, real)
        A, least = planted(M1, M2, factor(rng, m3, m3, form, real), rng)
        U = fd.find_disentangler(A, (chi1, chi2), method=method, seed=rng)
        assert entropy(U, A, (chi1, chi2)) == pytest.approx(least, abs=1e-8)


@given(
    st.lists(st.integers(1, 5), min_size=6, max_size=6), st.booleans(), st.integers(0)
)
def test_equation_1_of_any_shape(sizes, real, seed):
    rng = np.random.default_rng(seed)
    factors = [gaussian(rng, *sizes[n : n + 2], real=real) for n in (0, 2, 4)]
    A, least = planted(*factors, rng)
    dims = sizes[0], sizes[2]
    U = fd.find_disentangler(A, dims, seed=rng)
    assert entropy(U, A, dims) == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize(
    "sizes", [(2, 2, 2, 2), (4, 4, 4, 4), (3, 4, 3, 4), (4, 4, 5, 5), (12, 12, 12, 12)]
)
@pytest.mark.parametrize("mirrored", [False, True])
def test_zero_singular_values(rng, sizes, mirrored):
    chi1, chi2, chi3, chi4 = sizes
    zeros = chi1 * (chi1 - 1) // 2 - max(chi1 * chi3, chi2 * chi4) + chi2**2
    A, dims = gaussian(rng, chi1 * chi2, chi3, chi4), (chi1, chi2)
    if mirrored:
        A, dims = A.swapaxes(1, 2), dims[::-1]
    p = weights(fd.find_disentangler(A, dims, seed=rng), A, dims)
    assert (p < 1e-24).sum() >= zeros
    assert p[-1] < 1e-24 or zeros <= 0


# Means of the author's code: entropy, and percent discarded at the rank chi1.
@pytest.mark.parametrize(
    ("family", "chi1", "chi3", "mean_entropy", "mean_error"),
    [
        ("random", 2, 2, 0.528, 2.8),
        ("random", 2, 4, 1.470, 31.7),
        ("random", 4, 4, 1.378, 12.5),
        ("1/n", 2, 2, 0.468, 2.4),
        ("1/n", 4, 4, 0.933, 6.5),
        ("2^-n", 2, 2, 0.430, 2.0),
        ("2^-n", 4, 4, 0.690, 3.0),
        ("products", 2, 2, 0.315, 1.0),
        ("products", 4, 4, 0.831, 3.0),
    ],
)
def test_table_1(rng, family, chi1, chi3, mean_entropy, mean_error):
    A = np.array([table_tensor(rng, family, chi1, chi3) for _ in range(400)])
    dims = chi1, chi1
    U = fd.find_disentangler(A, dims, seed=rng)
    for values, mean, rounding in (
        (entropy(U, A, dims), mean_entropy, 0.0005),
        (100 * weights(U, A, dims)[:, chi1:].sum(1), mean_error, 0.05),
    ):
        # Three standard errors of a difference of two such means.
        error = 3 * values.std() * (2 / len(values)) ** 0.5
        assert abs(values.mean() - mean) < error + rounding


@pytest.mark.parametrize(
    ("chi1", "chi3", "count"), [(3, 5, 200), (2, 40, 30), (5, 40, 9)]
)
def test_as_good_as_the_plain_transcription(rng, chi1, chi3, count):
    dims, decay = (chi1, chi1), 0.8 ** np.arange(chi3)
    A = gaussian(rng, count, chi1 * chi1, chi3, chi3) * decay * decay[:, None]
    gaps = [
        entropy(fd.find_disentangler(x, dims, seed=rng), x, dims)
        - entropy(baseline(x, dims, rng), x, dims)
        for x in A
    ]
    assert abs(np.mean(gaps)) < 4 * np.std(gaps) / count**0.5


def hard_tensors(rng, chi, real):
    k = chi * chi
    plain = gaussian(rng, k, chi, chi, real=real)
    zero, product, ghz, w = np.zeros((4, *plain.shape), plain.dtype)
    product[0, 0, 0] = ghz[0, 0, 0] = ghz[-1, -1, -1] = 1
    w[1, 0, 0] = w[chi, 0, 0] = w[0, 1, 0] = w[0, 0, 1] = 1
    faint = (haar(rng, k, real) * np.logspace(0, -15, k)) @ haar(rng, k, real)
    return [
        *(zero, product, ghz, w, scramble(product, rng), scramble(ghz, rng)),
        *(plain * scale for scale in (1e-200, 1e200, 1e-310, 1e-22, 1e300)),
        faint.reshape(plain.shape),
        faint.reshape((chi,) * 4).swapaxes(1, 2).reshape(plain.shape),
        gaussian(rng, 2 * chi, chi, k, real=real)[::-2].T,
        np.broadcast_to(plain[0], plain.shape),
    ]


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    ("method", "chi"),
    [(m, chi) for m in (*METHODS, fd.Fast(2, True)) for chi in (2, 3)]
    + [("fast", 10), ("fast", 18)],
)
def test_hard_tensors_give_unitaries(rng, method, chi, real):
    tensors = hard_tensors(rng, chi, real)
    for A in [*tensors, np.array(tensors)]:
        before = A.copy()
        assert_unitary(fd.find_disentangler(A, (chi, chi), method=method, seed=rng))
        assert np.array_equal(A, before)


@pytest.mark.parametrize("shape", [(4, 3, 3), (4, 40, 40), (6, 1, 5), (100, 10, 10)])
@pytest.mark.parametrize("scale", [1e-200, 1e-20, 1e20, 1e200])
@pytest.mark.parametrize("method", ["fast", "lowdin"])
def test_the_scale_changes_nothing(rng, shape, scale, method):
    A, dims = gaussian(rng, *shape), (2, shape[0] // 2)
    plain, scaled = (
        fd.find_disentangler(x, dims, method=method, seed=1) for x in (A, A * scale)
    )
    assert entropy(scaled, A, dims) == pytest.approx(entropy(plain, A, dims), abs=1e-9)


@given(
    st.lists(st.integers(1, 6), min_size=4, max_size=4), st.booleans(), st.integers(0)
)
def test_any_sizes_give_a_unitary(sizes, real, seed):
    chi1, chi2, a, b = sizes
    A = gaussian(np.random.default_rng(seed), chi1 * chi2, a, b, real=real)
    U = fd.find_disentangler(A, (chi1, chi2), seed=seed)
    assert (U.shape, U.dtype) == ((chi1, chi2, chi1 * chi2), A.dtype)
    assert_unitary(U)


@pytest.mark.parametrize(
    "shape", [(2, 2, 1, 8), (2, 2, 8, 1), (4, 2, 2, 8), (4, 3, 3, 4)]
)
def test_odd_shapes_beat_a_random_unitary(rng, shape):
    chi1, chi2, a, b = shape
    A, dims = gaussian(rng, 200, chi1 * chi2, a, b), (chi1, chi2)
    ours = entropy(fd.find_disentangler(A, dims, seed=rng), A, dims)
    gain = (
        entropy(
            np.broadcast_to(np.eye(chi1 * chi2), (200, *[chi1 * chi2] * 2)), A, dims
        )
        - ours
    )
    assert gain.mean() > 5 * gain.std() / 200**0.5


@pytest.mark.parametrize("shape", [(2, 3, 4, 3), (2, 2, 30, 20), (3, 2, 1, 8)])
def test_a_batch_is_its_members_in_turn(rng, shape):
    chi1, chi2, a, b = shape
    A, dims = gaussian(rng, 2, 3, chi1 * chi2, a, b), (chi1, chi2)
    together = entropy(fd.find_disentangler(A, dims, seed=5), A, dims)
    shared = np.random.default_rng(5)
    for n in np.ndindex(2, 3):
        alone = entropy(fd.find_disentangler(A[n], dims, seed=shared), A[n], dims)
        assert together[n] == pytest.approx(alone, abs=1e-9)


@pytest.mark.parametrize("method", [fd.Fast(tries=4), fd.Fast(both_orders=True)])
def test_more_runs_keep_the_best(rng, method):
    A = gaussian(rng, 100, 6, 3, 3)
    one, best = (
        entropy(fd.find_disentangler(A, (2, 3), method=m, seed=0), A, (2, 3))
        for m in ("fast", method)
    )
    assert (best <= one + 1e-12).all()
    assert (best < one - 1e-6).mean() > 0.1
