"""Faster versions of a few primitives, for NumPy arrays.

On a small matrix, ``numpy.linalg`` spends far longer on checks than LAPACK spends on
the work. On a large matrix, NumPy's QR runs at a fraction of the speed of a matrix
product.
"""

from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import lapack

# SciPy has its own OpenBLAS, whose threads would compete with NumPy's for the cores. Up
# to this size of a matrix, it starts no threads.
_SMALL = 16
# SciPy also starts no threads for the QR of a tall matrix with up to this many
# elements.
_FEW_ELEMENTS = 8192
# From this many columns on, Gram-Schmidt in blocks is faster than LAPACK's QR.
_LARGE = 96
# One pass over a block magnifies rounding errors by the square of its growth factor.
# Beyond this factor, the block gets a second pass.
_MOST_GROWTH = 8


@cache
def _routine(name: str, dtype: np.dtype) -> Any:
    name = "heev" if name == "syev" and dtype.kind == "c" else name
    return lapack.get_lapack_funcs(name, dtype=dtype)


def is_small(M: object) -> bool:
    """Whether M is one NumPy matrix, with a side short enough for LAPACK directly."""
    return type(M) is np.ndarray and M.ndim == 2 and min(M.shape) <= _SMALL


def inverse(M: np.ndarray) -> np.ndarray:
    """The inverse of a small, well-conditioned matrix."""
    return _routine("gesv", M.dtype)(M, _identity(len(M), M.dtype))[2]


@cache
def _identity(n: int, dtype: np.dtype) -> np.ndarray:
    return np.eye(n, dtype=dtype)


def eigh(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues in descending order, and eigenvectors."""
    if is_small(H):
        w, V, failed = _routine("syev", H.dtype)(H)
        if failed:
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
    else:
        w, V = np.linalg.eigh(H)
    return w[..., ::-1], V[..., ::-1].copy()  # BLAS takes no negative strides


def svd(M: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin singular value decomposition."""
    if M.ndim > 2 or max(M.shape) > _SMALL:
        return np.linalg.svd(M, full_matrices=False)
    U, s, Vh, failed = _routine("gesdd", M.dtype)(M, full_matrices=False)
    if failed:
        raise np.linalg.LinAlgError("SVD did not converge")
    return U, s, Vh


def r_factor(M: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition, with any phases on its diagonal."""
    if not is_small(M) or M.size > _FEW_ELEMENTS:
        return np.asarray(np.linalg.qr(M, mode="r"))
    factors = _routine("geqrf", M.dtype)(M)[0][: M.shape[1]]
    return factors * _upper_triangle(factors.shape)


def qr(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The thin QR decomposition, with any phases on the diagonal of R."""
    if not is_small(M) or M.size > _FEW_ELEMENTS:
        return np.linalg.qr(M)
    factors, tau, _, _ = _routine("geqrf", M.dtype)(M)
    Q = _routine("orgqr", M.dtype)(factors[:, : len(tau)], tau)[0]
    R = factors[: len(tau)]
    return Q, R * _upper_triangle(R.shape)


@lru_cache(maxsize=256)
def _upper_triangle(shape: tuple[int, int]) -> np.ndarray:
    return np.triu(np.ones(shape, bool))


def gram(M: np.ndarray) -> np.ndarray:
    """``M M†`` in about half the arithmetic, which NumPy saves only for a real M."""
    if M.dtype.kind != "c" or M.ndim > 2 or min(M.shape) < 64:
        return M @ M.conj().swapaxes(-1, -2)
    size = len(M)
    width = max(32, size // 8)
    result = np.empty((size, size), M.dtype)
    for start in range(0, size, width):  # the lower triangle, and then its adjoint
        stop = start + width
        np.matmul(M[start:], M[start:stop].conj().T, out=result[start:, start:stop])
        np.conjugate(result[stop:, start:stop].T, out=result[start:stop, stop:])
    return result


def qr_diagonal(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and the diagonal of R, for a matrix that is square or tall."""
    if M.ndim == 2 and M.shape[1] >= _LARGE:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            return _gram_schmidt_by_blocks(M)
    if is_small(M) and M.size <= _FEW_ELEMENTS and len(M) >= M.shape[1]:
        factors, tau, _, _ = _routine("geqrf", M.dtype)(M)
        return _routine("orgqr", M.dtype)(factors, tau)[0], factors.diagonal()
    Q, R = np.linalg.qr(M)
    return Q, R.diagonal(0, -2, -1)


def _gram_schmidt_by_blocks(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """QR in matrix products alone. Raises LinAlgError if Q is not orthonormal.

    Each block is orthonormalised through a Cholesky factor, and then projected out of
    the later blocks. A block that lost digits to cancellation gets a second pass.
    """
    rows = np.array(M.T, order="C")
    width = 32 if len(rows) <= 512 else 64
    norms = np.sqrt(np.vecdot(rows, rows).real)
    pivots = []
    for start in range(0, len(rows), width):
        stop = start + width
        done = rows[:start]
        block = rows[start:stop]
        later = rows[stop:]
        pivot, inverse = _orthonormalize(block)
        if abs(inverse * norms[start:stop]).max() > _MOST_GROWTH:
            block -= (done @ block.conj().T).conj().T @ done
            pivot = pivot * _orthonormalize(block)[0]
        later -= (later @ block.conj().T) @ block
        pivots.append(pivot)
    # One vector tests the result, for far less than the whole product Q†Q.
    probe = np.cos(np.arange(len(rows)) ** 2.0).astype(M.dtype)
    error = abs(rows @ (probe @ rows).conj() - probe).max()
    if not error < 500 * np.finfo(M.dtype).eps:
        raise np.linalg.LinAlgError("The columns are too close to dependent")
    return rows.T, np.concatenate(pivots)


def _orthonormalize(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalise the rows in place. Returns the pivots and the matrix applied."""
    factor = np.linalg.cholesky(rows @ rows.conj().T)
    inverse = np.linalg.inv(factor)
    rows[:] = inverse @ rows
    return factor.diagonal(), inverse
