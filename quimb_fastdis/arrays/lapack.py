"""NumPy's own versions of two primitives, ``eigh`` and ``qr``.

``numpy.linalg`` spends far longer on checks than LAPACK does on a small matrix, and
its QR of a large one runs at a fraction of the speed of a matrix product.
"""

import numpy as np
from scipy.linalg import lapack

# SciPy has its own OpenBLAS, whose threads would fight NumPy's for the cores. Up to
# this size it starts none.
_SMALL = 16
# Householder panels pay from this many columns on.
_LARGE = 96

_EIGH = {"f": lapack.ssyev, "d": lapack.dsyev, "F": lapack.cheev, "D": lapack.zheev}
_QR = {
    "f": (lapack.sgeqrf, lapack.sorgqr),
    "d": (lapack.dgeqrf, lapack.dorgqr),
    "F": (lapack.cgeqrf, lapack.cungqr),
    "D": (lapack.zgeqrf, lapack.zungqr),
}


def eigh(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues in descending order, and eigenvectors."""
    if H.ndim == 2 and len(H) <= _SMALL:
        w, V, failed = _EIGH[H.dtype.char](H)
        if failed:
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
    elif H.shape[-1] == 2:
        return _eigh_2x2(H)
    else:
        w, V = np.linalg.eigh(H)
    return w[..., ::-1], V[..., ::-1]


def _eigh_2x2(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stack of 2 by 2 problems, each solved by one Jacobi rotation."""
    top, bottom, corner = H[..., 0, 0].real, H[..., 1, 1].real, H[..., 1, 0]
    mean, half, size = (top + bottom) / 2, (top - bottom) / 2, abs(corner)
    radius, angle = np.hypot(half, size), np.arctan2(size, half) / 2
    phase = np.ones_like(corner)
    np.divide(corner, size, out=phase, where=size > np.finfo(size.dtype).tiny)
    cos, sin = np.cos(angle), np.sin(angle) * phase
    V = np.stack([cos, -sin.conj(), sin, cos], axis=-1).reshape(H.shape)
    return np.stack([mean + radius, mean - radius], axis=-1), V


def qr_diagonal(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and the diagonal of R, for a matrix that is square or tall."""
    if M.ndim == 2 and len(M) <= _SMALL:
        factor, expand = _QR[M.dtype.char]
        packed, tau, _, _ = factor(M)
        return expand(packed, tau)[0], packed.diagonal()
    if M.ndim == 2 and M.shape[1] >= _LARGE:
        return _qr_by_panels(M)
    Q, R = np.linalg.qr(M)
    return Q, R.diagonal(0, -2, -1)


def _qr_by_panels(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Householder QR with each panel's reflections applied as ``1 - V T V†``."""
    rows, cols = M.shape
    width = 32 if cols <= 512 else 64
    panels, diagonal, rest = [], [], M
    for start in range(0, cols, width):
        packed, tau = np.linalg.qr(rest[:, :width], mode="raw")
        diagonal.append(packed.diagonal())
        V = np.tril(packed.T, -1)
        np.fill_diagonal(V, 1)
        Vh = V.conj().T
        # T^-1 = diag(1/tau) + triu(V†V, 1), in a form that allows tau = 0.
        unit = np.triu(Vh @ V, 1) * tau[:, None] + np.eye(len(tau), dtype=M.dtype)
        T = np.linalg.inv(unit) * tau
        panels.append((start, V, T, Vh))
        update = V[width:] @ (T.conj().T @ (Vh @ rest[:, width:]))
        rest = np.subtract(rest[width:, width:], update, out=update)
    Q = np.eye(rows, cols, dtype=M.dtype)
    for start, V, T, Vh in reversed(panels):
        corner = Q[start:, start:]
        corner -= V @ (T @ (Vh @ corner))
    return Q, np.concatenate(diagonal)
