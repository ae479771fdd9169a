"""`fast.algorithm_1` for small tensors, as plain loops that Numba compiles.

It takes the generic case only, and declines any tensor with tied weights, dependent
columns or an extreme norm. Real input stays exactly real in its complex arithmetic.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
_helper = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def _cached(function: Callable[..., int]) -> Callable[..., int]:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written to
        return numba.njit(**_OPTIONS)(function)


@_helper
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@_helper
def _diagonalize(H: np.ndarray, V: np.ndarray) -> None:
    """Jacobi rotations. H's diagonal gets the eigenvalues, and V's rows the vectors."""
    n, trace = len(H), 0.0
    for p in range(n):
        trace += H[p, p].real
        for q in range(n):
            V[p, q] = 1.0 if p == q else 0.0
    for _ in range(30):
        rotated = False
        for p in range(n):
            for q in range(p + 1, n):
                corner, top, bottom = H[p, q], H[p, p].real, H[q, q].real
                size = _square(corner)
                if size <= 1e-32 * trace * trace:
                    continue
                rotated, half = True, (top - bottom) / 2
                ratio = 1 / (half + math.copysign(math.sqrt(half * half + size), half))
                cos = 1 / math.sqrt(1 + size * ratio * ratio)
                sin = corner * (ratio * cos)
                for m in range(n):
                    x, y = H[m, p], H[m, q]
                    x, y = x * cos + y * sin.conjugate(), y * cos - x * sin
                    H[m, p], H[m, q] = x, y
                    H[p, m], H[q, m] = x.conjugate(), y.conjugate()
                    x, y = V[p, m], V[q, m]
                    V[p, m], V[q, m] = x * cos + y * sin.conjugate(), y * cos - x * sin
                H[p, p], H[q, q] = top + size * ratio, bottom - size * ratio
                H[p, q] = H[q, p] = 0.0
        if not rotated:
            break


@_helper
def _leading_basis(
    M: np.ndarray, basis: np.ndarray, work: np.ndarray, probe: np.ndarray, eps: float
) -> bool:
    """`bases.leading_basis`, into the rows of ``basis``. False if weights are tied."""
    H, V, n = work[0], work[1], M.shape[1]
    for p in range(n):
        for q in range(p, n):
            total = 0j
            for row in range(len(M)):
                total += M[row, p].conjugate() * M[row, q]
            H[p, q], H[q, p] = total, total.conjugate()
    _diagonalize(H, V)
    floor = previous = 0.0
    for rank in range(len(basis) + 1):
        best, weight = 0, 0.0
        for p in range(n):
            if H[p, p].real > weight:
                best, weight = p, H[p, p].real
        if rank == 0:
            floor = weight * math.sqrt(eps * math.sqrt(eps))
        elif previous - weight <= floor:
            return False
        previous, H[best, best] = weight, 0.0
        if rank < len(basis):
            phase = 1e-30 + 0j
            for p in range(n):
                phase += V[best, p] * probe[p]
            phase = phase.conjugate() * (1 / math.sqrt(_square(phase)))
            for p in range(n):
                basis[rank, p] = V[best, p] * phase
    return True


@_helper
def _gram_schmidt(rows: np.ndarray, eps: float) -> bool:
    """Orthonormalise ``rows[n, real or imaginary, k]``. False if they are dependent."""
    k, least, most = len(rows), math.inf, 0.0
    for n in range(k):
        before = 0.0
        for x in range(k):
            before += rows[n, 0, x] * rows[n, 0, x] + rows[n, 1, x] * rows[n, 1, x]
        size = before
        for _ in range(2):
            for m in range(n):
                real = imag = 0.0
                for x in range(k):
                    real += (
                        rows[m, 0, x] * rows[n, 0, x] + rows[m, 1, x] * rows[n, 1, x]
                    )
                    imag += (
                        rows[m, 0, x] * rows[n, 1, x] - rows[m, 1, x] * rows[n, 0, x]
                    )
                for x in range(k):
                    re, im = rows[m, 0, x], rows[m, 1, x]
                    rows[n, 0, x] -= real * re - imag * im
                    rows[n, 1, x] -= real * im + imag * re
            size = 0.0
            for x in range(k):
                size += rows[n, 0, x] * rows[n, 0, x] + rows[n, 1, x] * rows[n, 1, x]
            if size > before / 4:  # no digits were lost, so one pass is enough
                break
        least, most = (size if size < least else least), (size if size > most else most)
        if not least > most * eps:
            return False
        scale = 1 / math.sqrt(size)
        for x in range(k):
            rows[n, 0, x] *= scale
            rows[n, 1, x] *= scale
    return True


@_cached
def fast_unitaries(
    tensors: np.ndarray,
    vectors: np.ndarray,
    U: np.ndarray,
    declined: np.ndarray,
    chi1: int,
    chi2: int,
    i_major: bool,
    probe: np.ndarray,
    eps: float,
) -> int:
    """Fill in U for a stack of tensors, or mark them as declined and count those."""
    _, k, na, nb = tensors.shape
    M, v = np.empty((na, nb), np.complex128), np.empty((1, nb), np.complex128)
    u, half = np.empty((1, na), np.complex128), np.empty((1, nb), np.complex128)
    closed_b, closed_a = (
        np.empty((k, na), np.complex128),
        np.empty((k, nb), np.complex128),
    )
    V3, V4 = np.empty((chi1, na), np.complex128), np.empty((chi2, nb), np.complex128)
    work_a, work_b = (
        np.empty((2, na, na), np.complex128),
        np.empty((2, nb, nb), np.complex128),
    )
    rows, count = np.empty((k, 2, k), np.float64), 0
    for n in range(len(tensors)):
        A, size = tensors[n], 0.0
        declined[n] = True
        count += 1
        for a in range(na):  # step 1
            for b in range(nb):
                total = 0j
                for x in range(k):
                    total += vectors[n, x] * A[x, a, b]
                M[a, b] = total
                size += _square(total)
        if not 1e-40 < size < 1e40:  # NaN too
            continue
        if not _leading_basis(M, v, work_b, probe, eps):  # step 2
            continue
        for a in range(na):
            total = 0j
            for b in range(nb):
                total += M[a, b] * v[0, b]
            u[0, a] = total.conjugate()
        for x in range(k):
            for b in range(nb):
                closed_a[x, b] = 0.0
            for a in range(na):
                total = 0j
                for b in range(nb):
                    total += A[x, a, b] * v[0, b]
                    closed_a[x, b] += A[x, a, b] * u[0, a]
                closed_b[x, a] = total
        if not _leading_basis(closed_b, V3, work_a, probe, eps):  # step 3
            continue
        if not _leading_basis(closed_a, V4, work_b, probe, eps):  # step 4
            continue
        for x in range(k):  # step 5
            for i in range(chi1):
                for b in range(nb):
                    total = 0j
                    for a in range(na):
                        total += V3[i, a] * A[x, a, b]
                    half[0, b] = total
                for j in range(chi2):
                    total = 0j
                    for b in range(nb):
                        total += half[0, b] * V4[j, b]
                    row = i * chi2 + j if i_major else j * chi1 + i
                    rows[row, 0, x], rows[row, 1, x] = total.real, -total.imag
        if not _gram_schmidt(rows, eps):  # step 6
            continue
        for i in range(chi1):
            for j in range(chi2):
                row = i * chi2 + j if i_major else j * chi1 + i
                for x in range(k):
                    U[n, i * chi2 + j, x] = complex(rows[row, 0, x], rows[row, 1, x])
        declined[n] = False
        count -= 1
    return count
