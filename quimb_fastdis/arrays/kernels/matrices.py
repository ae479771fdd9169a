"""Products and factorisations of small matrices, real or complex.

Each function writes into arrays that its caller owns. None calls BLAS: Numba would use
SciPy's copy, whose threads compete with those of NumPy's.
"""

import math
from typing import TypeAlias

import numpy as np

from .compiling import helper

Matrix: TypeAlias = np.ndarray


@helper
def square(z: complex) -> float:
    """``|z|²``."""
    return z.real * z.real + z.imag * z.imag


@helper
def squared_norm(M: Matrix) -> float:
    """The squared Frobenius norm."""
    total = 0.0
    for i in range(len(M)):
        for j in range(M.shape[1]):
            total += square(M[i, j])
    return total


@helper
def combine(weights: Matrix, rows: Matrix, out: Matrix) -> None:
    """``out = weights @ rows``, for one vector of weights."""
    for n in range(len(out)):
        out[n] = 0
    for m in range(len(rows) // 2):  # two rows at a time, for fewer loads and stores
        x, y = weights[2 * m], weights[2 * m + 1]
        for n in range(len(out)):
            out[n] += x * rows[2 * m, n] + y * rows[2 * m + 1, n]
    if len(rows) % 2:
        x = weights[len(rows) - 1]
        for n in range(len(out)):
            out[n] += x * rows[len(rows) - 1, n]


@helper
def overlaps(X: Matrix, Y: Matrix, out: Matrix, spare: Matrix) -> None:
    """``out = X Y†``. If X is Y, only half of it is computed.

    ``spare`` is real, and twice as long as a row.
    """
    is_gram = X is Y
    if X.shape[1] >= 8:
        real = np.float64
        _long_overlaps(
            X.view(real), Y.view(real), out.view(real), spare, X.itemsize // 8, is_gram
        )
    else:
        for i in range(len(X)):
            for j in range(i + 1 if is_gram else len(Y)):
                total = X[i, 0] * Y[j, 0].conjugate()
                for n in range(1, X.shape[1]):
                    total += X[i, n] * Y[j, n].conjugate()
                out[i, j] = total
    for i in range(len(X) if is_gram else 0):
        for j in range(i):
            out[j, i] = out[i, j].conjugate()


@helper
def _long_overlaps(
    X: Matrix, Y: Matrix, out: Matrix, turned: Matrix, parts: int, lower: bool
) -> None:
    """`overlaps` in real arithmetic, in blocks of 4 by 2 that stay in registers.

    The real and imaginary parts of ``x·conj(y)`` are the real products of x with y and
    with ``i y``.
    """
    last, length = len(X) - 1, X.shape[1]
    for pair in range((out.shape[1] + 1) // 2):
        j, j1 = 2 * pair, min(2 * pair + 1, out.shape[1] - 1)
        y, z = Y[j // parts], Y[j1 // parts]
        if parts == 2:
            for n in range(length // 2):
                turned[2 * n], turned[2 * n + 1] = -y[2 * n + 1], y[2 * n]
            z = turned
        for i in range(j // parts if lower else 0, len(X), 4):
            i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            y0 = y1 = y2 = y3 = z0 = z1 = z2 = z3 = 0.0
            for n in range(length):
                x0, x1, x2, x3, yn, zn = (
                    X[i, n],
                    X[i1, n],
                    X[i2, n],
                    X[i3, n],
                    y[n],
                    z[n],
                )
                y0, y1, y2, y3 = y0 + x0 * yn, y1 + x1 * yn, y2 + x2 * yn, y3 + x3 * yn
                z0, z1, z2, z3 = z0 + x0 * zn, z1 + x1 * zn, z2 + x2 * zn, z3 + x3 * zn
            out[i, j], out[i1, j], out[i2, j], out[i3, j] = y0, y1, y2, y3
            out[i, j1], out[i1, j1], out[i2, j1], out[i3, j1] = z0, z1, z2, z3


@helper
def tridiagonalize(H: Matrix, size: int, bands: Matrix, work: Matrix) -> None:
    """Householder's reduction of ``H[:size, :size]``, from its lower triangle.

    ``bands`` gets the diagonal and the real subdiagonal. Row m of H keeps the vector v
    of the reflection ``1 - v v†`` on the first m entries, and ``work[1]`` the phases
    that make the subdiagonal real.
    """
    work[1, size - 1] = 1
    for m in range(size - 1, 0, -1):
        bands[0, m], norm2 = H[m, m].real, 0.0
        for j in range(m):
            norm2 += square(H[m, j])
        norm, corner = math.sqrt(norm2), math.sqrt(square(H[m, m - 1]))
        sign = H[m, m - 1].conjugate() * (1 / corner) if corner > 1e-140 else 1
        bands[1, m - 1], work[1, m - 1] = norm, -sign * work[1, m]
        scale = 1 / math.sqrt(norm * (norm + corner)) if norm > 1e-120 else 0.0
        for j in range(m):
            H[m, j], work[0, j] = H[m, j].conjugate() * scale, 0
        H[m, m - 1] += sign * (norm * scale)
        for i in range(m):  # p = H v
            v, total = H[m, i], H[i, i].real * H[m, i]
            for j in range(i):
                total += H[i, j] * H[m, j]
                work[0, j] += H[i, j].conjugate() * v
            work[0, i] += total
        half = 0.0
        for j in range(m):
            half += (H[m, j].conjugate() * work[0, j]).real / 2
        for j in range(m):
            work[0, j] -= half * H[m, j]
        for i in range(m):  # H -= v p† + p v†
            v, p = H[m, i], work[0, i]
            for j in range(i + 1):
                H[i, j] -= v * work[0, j].conjugate() + p * H[m, j].conjugate()
    bands[0, 0], bands[1, size - 1] = H[0, 0].real, 0.0


@helper
def diagonalize_bands(bands: Matrix, size: int, vectors: Matrix) -> bool:
    """The implicit QL iteration. False if it does not converge.

    ``bands[0]`` gets the eigenvalues. The rows of ``vectors``, which may have no
    columns, get the eigenvectors.
    """
    width, floor = min(size, vectors.shape[1]), 0.0
    for i in range(size):
        floor = max(floor, 4e-16 * abs(bands[0, i]))
        for j in range(width):
            vectors[i, j] = 1.0 if i == j else 0.0
    for top in range(size):
        for iteration in range(61):
            end = top
            while abs(bands[1, end]) > floor:
                end += 1
            if end == top:
                break
            if iteration == 60:
                return False
            g = (bands[0, top + 1] - bands[0, top]) / (2 * bands[1, top])
            shift = bands[0, top] - bands[1, top] / (
                g + math.copysign(math.sqrt(g * g + 1), g)
            )
            g, sin, cos, moved = bands[0, end] - shift, 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                f, b = sin * bands[1, i], cos * bands[1, i]
                bands[1, i + 1] = radius = math.sqrt(f * f + g * g)
                if radius == 0:
                    return False
                sin, cos, g = f / radius, g / radius, bands[0, i + 1] - moved
                radius = (bands[0, i] - g) * sin + 2 * cos * b
                moved = sin * radius
                bands[0, i + 1], g = g + moved, cos * radius - b
                for j in range(width):
                    x, y = vectors[i, j], vectors[i + 1, j]
                    vectors[i, j], vectors[i + 1, j] = (
                        cos * x - sin * y,
                        sin * x + cos * y,
                    )
            bands[0, top] -= moved
            bands[1, top], bands[1, end] = g, 0.0
    return True


@helper
def orthonormalize_rows(re: Matrix, im: Matrix, eps: float) -> bool:
    """Gram-Schmidt on the rows of ``re + i im``. False if they are dependent."""
    k, least, most = len(re), math.inf, 0.0
    for n in range(k):
        for _ in range(2):
            size = removed = 0.0
            for m in range(n):
                x = y = 0.0
                for j in range(k):
                    x += re[m, j] * re[n, j] + im[m, j] * im[n, j]
                    y += re[m, j] * im[n, j] - im[m, j] * re[n, j]
                for j in range(k):
                    u, v = re[m, j], im[m, j]
                    re[n, j] -= x * u - y * v
                    im[n, j] -= x * v + y * u
                removed += x * x + y * y
            for j in range(k):
                size += re[n, j] * re[n, j] + im[n, j] * im[n, j]
            if 3 * size > removed:  # no digits were lost, so one pass is enough
                break
        least, most = min(size, least), max(size, most)
        if not (least > most * eps and size > 0):
            return False
        scale = 1 / math.sqrt(size)
        for j in range(k):
            re[n, j] *= scale
            im[n, j] *= scale
    return True


@helper
def polar(E: Matrix, rotation: Matrix, U: Matrix) -> bool:
    """The unitary U nearest to E, which is overwritten. False if E is singular.

    Jacobi rotations J make the rows of ``J E`` orthogonal, and ``U = J† V`` for those
    rows V with norm 1. This resolves singular values far below the largest.
    """
    k = len(E)
    for p in range(k):
        for x in range(k):
            rotation[p, x], U[p, x] = (1.0 if p == x else 0.0), 0.0
    for _ in range(40):
        is_done = True
        for p in range(k):
            for q in range(p):
                first, second, overlap = 0.0, 0.0, 0 * E[0, 0]
                for x in range(k):
                    first, second = first + square(E[p, x]), second + square(E[q, x])
                    overlap += E[p, x] * E[q, x].conjugate()
                size, half = square(overlap), (first - second) / 2
                if size <= 1e-30 * first * second:
                    continue
                is_done = False
                ratio = 1 / (half + math.copysign(math.sqrt(half * half + size), half))
                cos = 1 / math.sqrt(1 + size * ratio * ratio)
                sin = overlap * (ratio * cos)
                for x in range(k):
                    a, b = E[p, x], E[q, x]
                    E[p, x], E[q, x] = a * cos + b * sin, b * cos - a * sin.conjugate()
                    a, b = rotation[p, x], rotation[q, x]
                    rotation[p, x] = a * cos + b * sin
                    rotation[q, x] = b * cos - a * sin.conjugate()
        if is_done:
            break
    for p in range(k):
        size = 0.0
        for x in range(k):
            size += square(E[p, x])
        if not (is_done and size > 1e-100):
            return False
        for q in range(k):
            factor = rotation[p, q].conjugate() * (1 / math.sqrt(size))
            for x in range(k):
                U[q, x] += factor * E[p, x]
    return True
