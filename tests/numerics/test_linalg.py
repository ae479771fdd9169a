from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import quimb_fastdis as fd
from benchmarks.reference import entropy, gaussian, haar
from quimb_fastdis.arrays.bases import gram_schmidt
from quimb_fastdis.numerics import linalg

from ..helpers import assert_close, assert_isometry, convert, host


@pytest.mark.parametrize("n", [3, 20, 130])
@pytest.mark.parametrize("condition", [1, 1e3, 1e6])
@pytest.mark.parametrize("real", [False, True])
def test_gram_schmidt_leaves_a_positive_triangle(rng, n, condition, real):
    B = (haar(rng, n, real) * np.geomspace(1, 1 / condition, n)) @ haar(rng, n, real)
    Q = gram_schmidt(B)
    R = Q.conj().T @ B
    assert_isometry(Q)
    assert abs(np.tril(R, -1)).max() < 1e-12
    assert abs(np.angle(R.diagonal())).max() < 1e-6


@pytest.mark.parametrize("backend", ["numpy", "torch", "jax"])
@pytest.mark.parametrize("density", [1, 0.4])
def test_a_graded_qr_is_accurate_in_tiny_rows_and_columns(rng, backend, density):
    scales = np.outer(*(rng.permutation(np.geomspace(1, 1e-20, n)) for n in (12, 5)))
    M = scales * gaussian(rng, 12, 5) * (rng.random((12, 5)) < density)
    Q, R = map(host, linalg.graded_qr(convert(M, backend)))
    assert_isometry(Q)
    if density < 1:  # zeros hide the scales, and leave the size of a row and a column
        scales = np.minimum.outer(abs(M).max(axis=1), abs(M).max(axis=0))
    assert (abs(Q @ R - M) <= 1e-10 * scales).all()


def test_a_dependent_column_leaves_the_later_ones_as_they_are(rng):
    Q = haar(rng, 5)
    assert_close(gram_schmidt(Q[:, [0, 0, 1, 2, 3]])[:, [0, 2, 3, 4]], Q[:, :4])


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("shape", [(4, 4), (7, 3), (3, 7), (1, 1)])
def test_the_qr_of_a_stack_on_a_device(rng, shape, real):
    M = gaussian(rng, 2, 3, *shape, real=real)
    M[0, 0], M[0, 1, :, 0], M[1, 0, :, -1] = 0, 0, M[1, 0, :, 0]
    Q, R = map(host, linalg.qr(convert(M, "guard")))
    assert_isometry(Q)
    assert_close(Q @ R, M)
    assert not np.tril(R, -1).any()


@pytest.fixture
def failing(monkeypatch):
    """Makes some of NumPy's factorisations fail on every n-th call."""
    failures = []

    def flaky(factorise, every):
        calls = count()

        def call(*args, **kwargs):
            if next(calls) % every == 0:
                failures.append(factorise)
                raise np.linalg.LinAlgError("did not converge")
            return factorise(*args, **kwargs)

        return call

    def install(names, every):
        # autoray keeps references of its own.
        for library in linalg.get_namespace(np.ones(1, complex)).linalg, np.linalg:
            for name in names:
                monkeypatch.setattr(library, name, flaky(getattr(library, name), every))
        return failures

    return install


@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.parametrize("shape", [(20, 30), (30, 20)])
def test_svd_falls_back(rng, failing, shape, every):
    M, failures = gaussian(rng, *shape), failing(["svd"], every)
    U, s, Vh = linalg.svd(M)
    assert failures
    assert_close((U * s) @ Vh, M)
    assert_isometry(U)
    assert_isometry(Vh.conj().T)


@pytest.mark.parametrize("method", ["polished", fd.Converged(max_iterations=30)])
def test_a_run_survives_failures(rng, failing, monkeypatch, method):
    A, dims = gaussian(rng, 25, 5, 5), (5, 5)
    expected = fd.find_disentangler(A, dims, method=method, seed=0)
    failures = failing(["svd", "eigh", "eigvalsh"], 3)
    U = fd.find_disentangler(A, dims, method=method, seed=0)
    monkeypatch.undo()
    assert len(failures) > 1
    assert entropy(U, A, dims) == pytest.approx(entropy(expected, A, dims), abs=1e-6)


def test_failure_signalled_by_nan_falls_back(rng, monkeypatch):
    M = convert(gaussian(rng, 6, 4), "guard")
    namespace = linalg.get_namespace(M).linalg
    real, calls = namespace.svd, count()

    def nan_at_first(*args, **kwargs):
        factors = real(*args, **kwargs)
        return factors if next(calls) else tuple(x * np.nan for x in factors)

    monkeypatch.setattr(namespace, "svd", nan_at_first)
    U, s, Vh = map(host, linalg.svd(M))
    assert next(calls) == 2
    assert_close((U * s) @ Vh, M)


def test_cupy_is_asked_to_raise_when_it_fails(rng, monkeypatch):
    cupyx = pytest.importorskip("cupyx")
    M = convert(gaussian(rng, 6, 4), "guard")
    namespace = linalg.get_namespace(M).linalg
    real, calls = namespace.svd, count()

    def fails_as_cupy_does(*args, **kwargs):
        factors = real(*args, **kwargs)
        if next(calls):
            return factors
        if cupyx.geterr()["linalg"] == "raise":
            raise np.linalg.LinAlgError("did not converge")
        return tuple(x * 0.5 for x in factors)

    monkeypatch.setattr(namespace, "svd", fails_as_cupy_does)
    monkeypatch.setattr(linalg, "ar", SimpleNamespace(infer_backend=lambda _: "cupy"))
    U, s, Vh = map(host, linalg.svd(M))
    assert_close((U * s) @ Vh, M)
