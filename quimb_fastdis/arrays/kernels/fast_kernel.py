"""`arrays.fast.algorithm_1`, compiled.

It declines a tensor with degenerate singular values, dependent rows or an extreme norm.
"""

import math
from typing import Any

import numpy as np

from .compiling import Kernel, helper
from .small_matrices import (
    Matrix,
    combine,
    diagonalize_bands,
    orthonormalize_rows,
    overlaps,
    square,
    squared_norm,
    tridiagonalize,
)


@helper
def _leading_basis(
    M: Matrix,
    adjoint: Matrix,
    basis: Matrix,
    values: Matrix,
    space: Any,
    probe: Matrix,
    gap: float,
) -> bool:
    """`bases.leading_basis` of the matrix M, conjugated, into ``basis`` and ``values``.

    The vectors become the rows of ``basis``. They come from the Gram matrix of M's
    shorter side. Returns False if two eigenvalues differ by less than the share ``gap``
    of the largest. ``adjoint`` is work space for M†.
    """
    H, work, bands, vectors, spare = space
    rows, cols = M.shape
    size = min(rows, cols)
    if rows < cols:
        overlaps(M, M, H, spare)
    else:
        for row in range(rows):
            for p in range(cols):
                adjoint[p, row] = M[row, p].conjugate()
        overlaps(adjoint, adjoint, H, spare)
    tridiagonalize(H, size, bands, work)
    if not diagonalize_bands(bands, size, vectors):
        return False
    floor = 0.0
    previous = 0.0
    for rank in range(len(basis) + 1):
        best = 0
        weight = 0.0
        for p in range(size):  # the largest eigenvalue that is left
            if bands[0, p] > weight:
                best = p
                weight = bands[0, p]
        if rank == 0:
            floor = weight * gap
        elif not previous - weight > floor:
            return False
        if rank == len(basis):
            break
        previous = weight
        values[rank] = math.sqrt(weight)
        bands[0, best] = 0.0
        for p in range(size):
            work[0, p] = (vectors[best, p] * work[1, p]).conjugate()
        for m in range(1, size):  # undo the reflections
            total = 0 * M[0, 0]
            for p in range(m):
                total += H[m, p] * work[0, p]
            for p in range(m):
                work[0, p] -= total * H[m, p].conjugate()
        if rows < cols:  # from the left singular vector to the right one
            combine(work[0], M, basis[rank], spare)
        else:
            for p in range(cols):
                basis[rank, p] = work[0, p]
        phase = 0 * M[0, 0] + 1e-30  # as in `column_phases`
        for p in range(cols):
            phase += basis[rank, p] * probe[p]
        norm2 = square(phase) * (weight if rows < cols else 1.0)
        phase = phase.conjugate() * (1 / math.sqrt(norm2))
        for p in range(cols):
            basis[rank, p] *= phase
    return True


@Kernel
def fast_unitaries(
    tensors: Matrix,
    random_vectors: Matrix,
    U: Matrix,
    rows: Matrix,
    weights: Matrix,
    chi1: int,
    chi2: int,
    i_major: bool,
    has_step_6: bool,
    keeps_rows: bool,
    power_steps: int,
    low_rank_share: float,
    probe: Matrix,
    eps: float,
    imaginary_unit: complex,
) -> int:
    """Fill in ``U[n, (i, j), k]`` for the stack ``tensors[n, k, a, b]``.

    Returns the number of declined tensors, whose unitaries are marked by NaN.
    ``imaginary_unit`` is 1j, or 0 for real tensors. With no ``power_steps``, step 2 is
    exact. Without step 6, U gets B†. With ``keeps_rows``, ``rows`` gets B† and
    ``weights`` gets the `column_weights`, for Löwdin's step. Every basis is held
    conjugated, in rows.
    """
    count, k, a, b = tensors.shape
    dtype = U.dtype
    gap = math.sqrt(eps * math.sqrt(eps))

    # The work space of `_leading_basis`.
    most = max(min(k, max(a, b)), 0 if power_steps else min(a, b))
    spare = np.empty(2 * max(a * b, k * a, k * b), np.float64)
    space = (
        np.empty((most, most), dtype),
        np.empty((2, most), dtype),
        np.empty((2, most), np.float64),
        np.empty((most, most), np.float64),
        spare,
    )
    # The arrays of the six steps.
    M = np.empty((a, b), dtype)
    alpha3 = np.empty((a, 1), dtype)
    alpha4 = np.empty((1, b), dtype)
    closed_a = np.empty((k, b), dtype)
    closed_b = np.empty((k, a), dtype)
    V3 = np.empty((chi1, a), dtype)
    V4 = np.empty((chi2, b), dtype)
    s3 = np.empty(chi1, np.float64)
    s4 = np.empty(chi2, np.float64)
    half = np.empty((k * a, chi2), dtype)  # A, with b projected on V4
    by_row = np.empty((chi2, a), dtype)  # `half` for one k, as [j, a]
    projected = np.empty((chi1, chi2), dtype)  # conj(B) for one k
    kept = np.empty((k, chi1), dtype)  # closed_b, with a projected on V3
    re = np.empty((k, k), np.float64)  # the real part of B†
    im = np.empty((k, k), np.float64)
    # Work space for the adjoints that `_leading_basis` needs.
    M_h = np.empty((0, 0) if power_steps else (b, a), dtype)
    closed_a_h = np.empty((b, k), dtype)
    closed_b_h = np.empty((a, k), dtype)
    # Other views of the same memory.
    flat = tensors.reshape(count, k, a * b)
    stacked = tensors.reshape(count, k * a, b)
    M_flat = M.reshape(a * b)
    alpha = alpha3.reshape(a)
    column = closed_b.reshape(k * a, 1)

    declined = count
    for n in range(count):
        U[n, 0, 0] = math.nan

        # Step 1.
        combine(random_vectors[n], flat[n], M_flat, spare)
        size = squared_norm(M)
        if not 1e-30 < size < 1e30:  # also true for NaN
            continue

        # Step 2.
        for x in range(a):
            alpha[x] = probe[x]
        if not (power_steps or _leading_basis(M, M_h, alpha4, s4, space, probe, gap)):
            continue
        for _ in range(max(power_steps, 1)):
            if power_steps:
                combine(alpha, M, alpha4[0], spare)
            overlaps(M, alpha4, alpha3, spare)
            for x in range(a):
                alpha[x] = alpha[x].conjugate() * (1 / size)

        # Steps 4 and 3. At low rank step 4 runs again, as in `project_large`.
        is_generic = True
        for attempt in range(2):
            for x in range(k - 1, -1, -1):  # the end of A is still in the cache
                combine(alpha, tensors[n, x], closed_a[x], spare)
            is_generic = _leading_basis(closed_a, closed_a_h, V4, s4, space, probe, gap)
            overlaps(stacked[n], V4, half, spare)
            if attempt or not is_generic:
                break
            if power_steps:
                for x in range(k * a):
                    column[x, 0] = half[x, 0]
            else:
                overlaps(stacked[n], alpha4, column, spare)
            is_generic = _leading_basis(closed_b, closed_b_h, V3, s3, space, probe, gap)
            if not (power_steps and is_generic):
                break
            overlaps(closed_b, V3, kept, spare)
            if squared_norm(kept) <= low_rank_share * squared_norm(closed_b):
                break
            for x in range(a):
                alpha[x] = V3[0, x].conjugate()
        if not is_generic:
            continue

        # Step 5.
        for x in range(k):
            for y in range(a):
                for j in range(chi2):
                    by_row[j, y] = half[x * a + y, j]
            overlaps(V3, by_row, projected, spare)
            for i in range(chi1):
                for j in range(chi2):
                    overlap = projected[i, j]
                    row = i * chi2 + j if i_major else j * chi1 + i
                    re[row, x] = overlap.real
                    im[row, x] = overlap.imag
                    if keeps_rows:
                        rows[n, i * chi2 + j, x] = overlap
                        weights[n, i * chi2 + j] = s3[i] / s3[0] * s4[j] / s4[0]

        # Step 6.
        if has_step_6 and not orthonormalize_rows(re, im, eps):
            continue
        for i in range(chi1):
            for j in range(chi2):
                row = i * chi2 + j if i_major else j * chi1 + i
                for x in range(k):
                    U[n, i * chi2 + j, x] = re[row, x] + imaginary_unit * im[row, x]
        declined -= 1
    return declined
