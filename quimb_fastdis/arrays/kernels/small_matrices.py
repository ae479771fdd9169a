"""Products and factorisations of small matrices, real or complex.

Each function writes into arrays that its caller owns. No function calls BLAS: Numba
would use SciPy's BLAS, whose threads compete with the threads of NumPy's BLAS.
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
def combine(weights: Matrix, rows: Matrix, out: Matrix, spare: Matrix) -> None:
    """``out = weights @ rows``, in real arithmetic and four rows at a time.

    ``spare`` is real, and twice as long as a row. It sums the rows with the imaginary
    parts of the weights.
    """
    is_complex = out.itemsize == 16
    X = rows.view(np.float64)
    total = out.view(np.float64)
    for n in range(len(total)):
        total[n] = 0.0
        spare[n] = 0.0
    last = len(X) - 1
    for m0 in range(0, len(X), 4):
        # A block that passes the edge repeats the last row, with the weight zero.
        m1 = min(m0 + 1, last)
        m2 = min(m0 + 2, last)
        m3 = min(m0 + 3, last)
        w0 = weights[m0]
        w1 = weights[m1] * (m1 > m0)
        w2 = weights[m2] * (m2 > m1)
        w3 = weights[m3] * (m3 > m2)
        for n in range(len(total)):
            x0 = X[m0, n]
            x1 = X[m1, n]
            x2 = X[m2, n]
            x3 = X[m3, n]
            total[n] += w0.real * x0 + w1.real * x1 + w2.real * x2 + w3.real * x3
            if is_complex:
                spare[n] += w0.imag * x0 + w1.imag * x1 + w2.imag * x2 + w3.imag * x3
    if is_complex:  # add i times the second sum
        for n in range(len(out)):
            total[2 * n] -= spare[2 * n + 1]
            total[2 * n + 1] += spare[2 * n]


@helper
def overlaps(X: Matrix, Y: Matrix, out: Matrix, spare: Matrix) -> None:
    """``out = X Y†``. If X is Y, only half of it is computed.

    ``spare`` is real, and has twice as many entries as Y.
    """
    is_gram = X is Y
    if X.shape[1] >= 8:
        x = X.view(np.float64)
        y = Y.view(np.float64)
        _long_overlaps(x, y, out.view(np.float64), spare, X.itemsize // 8, is_gram)
    else:
        for i in range(len(X)):
            for j in range(i + 1 if is_gram else len(Y)):
                total = X[i, 0] * Y[j, 0].conjugate()
                for n in range(1, X.shape[1]):
                    total += X[i, n] * Y[j, n].conjugate()
                out[i, j] = total
    if is_gram:
        for i in range(len(X)):
            for j in range(i):
                out[j, i] = out[i, j].conjugate()


@helper
def _long_overlaps(
    X: Matrix, Y: Matrix, out: Matrix, turned: Matrix, parts: int, lower: bool
) -> None:
    """`overlaps` in real arithmetic, in blocks of 4 by 2 that stay in registers.

    The real and imaginary parts of ``x·conj(y)`` are the real products of x with y and
    with ``i y``. ``parts`` is 2 for complex numbers, and 1 for real ones.
    """
    last = len(X) - 1
    length = X.shape[1]
    if parts == 2:
        for j in range(len(Y)):
            z = turned[j * length : (j + 1) * length]
            for n in range(length // 2):
                z[2 * n] = -Y[j, 2 * n + 1]
                z[2 * n + 1] = Y[j, 2 * n]
    # X may be far larger than the cache, so it is read only once.
    for i0 in range(0, len(X), 4):
        # A block that passes the edge repeats the last row or column.
        i1 = min(i0 + 1, last)
        i2 = min(i0 + 2, last)
        i3 = min(i0 + 3, last)
        columns = parts * (i3 + 1 if lower else len(Y))
        for j0 in range(0, columns, 2):
            j1 = min(j0 + 1, columns - 1)
            j = j0 // parts
            y = Y[j]
            z = turned[j * length : (j + 1) * length] if parts == 2 else Y[j1]
            y0 = y1 = y2 = y3 = z0 = z1 = z2 = z3 = 0.0
            for n in range(length):
                y0 += X[i0, n] * y[n]
                y1 += X[i1, n] * y[n]
                y2 += X[i2, n] * y[n]
                y3 += X[i3, n] * y[n]
                z0 += X[i0, n] * z[n]
                z1 += X[i1, n] * z[n]
                z2 += X[i2, n] * z[n]
                z3 += X[i3, n] * z[n]
            out[i0, j0] = y0
            out[i1, j0] = y1
            out[i2, j0] = y2
            out[i3, j0] = y3
            out[i0, j1] = z0
            out[i1, j1] = z1
            out[i2, j1] = z2
            out[i3, j1] = z3


@helper
def tridiagonalize(H: Matrix, size: int, bands: Matrix, work: Matrix) -> None:
    """Householder's reduction of ``H[:size, :size]``, from its lower triangle.

    ``bands`` gets the diagonal and the real subdiagonal. Row m of H keeps the vector v
    of the reflection ``1 - v v†`` on the first m entries, and ``work[1]`` the phases
    that make the subdiagonal real.
    """
    work[1, size - 1] = 1
    for m in range(size - 1, 0, -1):
        bands[0, m] = H[m, m].real

        # The reflection that leaves one entry of row m below the diagonal.
        norm2 = 0.0
        for j in range(m):
            norm2 += square(H[m, j])
        norm = math.sqrt(norm2)
        corner = math.sqrt(square(H[m, m - 1]))
        sign = H[m, m - 1].conjugate() * (1 / corner) if corner > 1e-140 else 1
        bands[1, m - 1] = norm
        work[1, m - 1] = -sign * work[1, m]
        scale = 1 / math.sqrt(norm * (norm + corner)) if norm > 1e-120 else 0.0
        for j in range(m):
            H[m, j] = H[m, j].conjugate() * scale
            work[0, j] = 0
        H[m, m - 1] += sign * (norm * scale)

        # p = H v - (v† H v / 2) v, in work[0].
        for i in range(m):
            v = H[m, i]
            total = H[i, i].real * v
            for j in range(i):
                total += H[i, j] * H[m, j]
                work[0, j] += H[i, j].conjugate() * v
            work[0, i] += total
        half = 0.0
        for j in range(m):
            half += (H[m, j].conjugate() * work[0, j]).real / 2
        for j in range(m):
            work[0, j] -= half * H[m, j]

        # H -= v p† + p v†
        for i in range(m):
            v = H[m, i]
            p = work[0, i]
            for j in range(i + 1):
                H[i, j] -= v * work[0, j].conjugate() + p * H[m, j].conjugate()
    bands[0, 0] = H[0, 0].real
    bands[1, size - 1] = 0.0


@helper
def _end_of_block(bands: Matrix, top: int, size: int, floor: float) -> int:
    """The first row from ``top`` on whose subdiagonal entry counts as zero."""
    for end in range(top, size - 1):
        if not abs(bands[1, end]) > floor:
            return end
    return size - 1


@helper
def _wilkinson_shift(first: float, second: float, between: float) -> float:
    """The eigenvalue of a symmetric 2 by 2 matrix that is nearer its first entry."""
    g = (second - first) / (2 * between)
    return first - between / (g + math.copysign(math.sqrt(g * g + 1), g))


@helper
def eigenvalues_of_bands(bands: Matrix, size: int) -> bool:
    """The eigenvalues of `diagonalize_bands` alone, for a matrix of norm about 1.

    This is the QL iteration of Pal, Walker and Kahan. It works on the squares of the
    sines, the cosines and the subdiagonal, and so saves a root in each rotation.
    """
    floor = 0.0
    for i in range(size):
        floor = max(floor, (4e-16 * bands[0, i]) ** 2)
        bands[1, i] *= bands[1, i]
    for top in range(size):
        for iteration in range(61):
            end = _end_of_block(bands, top, size, floor)
            if end == top:
                break
            if iteration == 60:
                return False
            between = math.sqrt(bands[1, top])
            shift = _wilkinson_shift(bands[0, top], bands[0, top + 1], between)
            sin2 = 0.0
            cos2 = 1.0
            gamma = bands[0, end] - shift
            pivot2 = gamma * gamma
            for i in range(end - 1, top - 1, -1):
                below2 = bands[1, i]
                radius2 = pivot2 + below2
                bands[1, i + 1] = sin2 * radius2
                old_cos2 = cos2
                old_gamma = gamma
                cos2 = pivot2 / radius2
                sin2 = below2 / radius2
                gamma = cos2 * (bands[0, i] - shift) - sin2 * old_gamma
                bands[0, i + 1] = old_gamma + bands[0, i] - gamma
                if cos2 > 1e-200:
                    pivot2 = gamma * gamma * (radius2 / pivot2)
                else:
                    pivot2 = old_cos2 * below2
            bands[0, top] = shift + gamma
            bands[1, top] = sin2 * pivot2
    return True


@helper
def diagonalize_bands(bands: Matrix, size: int, vectors: Matrix) -> bool:
    """The implicit QL iteration. False if it does not converge.

    ``bands[0]`` gets the eigenvalues, and the rows of ``vectors`` the eigenvectors.
    """
    floor = 0.0  # a subdiagonal entry below this counts as zero
    for i in range(size):
        floor = max(floor, 4e-16 * abs(bands[0, i]))
        for j in range(size):
            vectors[i, j] = 1.0 if i == j else 0.0
    for top in range(size):
        for iteration in range(61):
            end = _end_of_block(bands, top, size, floor)
            if end == top:
                break
            if iteration == 60:
                return False
            shift = _wilkinson_shift(bands[0, top], bands[0, top + 1], bands[1, top])

            # Rotations from the end to the top restore the tridiagonal form.
            g = bands[0, end] - shift
            sin = 1.0
            cos = 1.0
            moved = 0.0
            for i in range(end - 1, top - 1, -1):
                f = sin * bands[1, i]
                b = cos * bands[1, i]
                radius = math.sqrt(f * f + g * g)
                if radius == 0:
                    return False
                bands[1, i + 1] = radius
                sin = f / radius
                cos = g / radius
                g = bands[0, i + 1] - moved
                mixed = (bands[0, i] - g) * sin + 2 * cos * b
                moved = sin * mixed
                bands[0, i + 1] = g + moved
                g = cos * mixed - b
                for j in range(size):
                    x = vectors[i, j]
                    y = vectors[i + 1, j]
                    vectors[i, j] = cos * x - sin * y
                    vectors[i + 1, j] = sin * x + cos * y
            bands[0, top] -= moved
            bands[1, top] = g
            bands[1, end] = 0.0
    return True


@helper
def orthonormalize_rows(re: Matrix, im: Matrix, eps: float) -> bool:
    """Gram-Schmidt on the rows of ``re + i im``. False if they are dependent."""
    k = len(re)
    least = math.inf
    most = 0.0
    for n in range(k):
        for _ in range(2):
            size = removed = 0.0
            for m in range(n):
                x = y = 0.0  # the overlap x + i y of rows m and n
                for j in range(k):
                    x += re[m, j] * re[n, j] + im[m, j] * im[n, j]
                    y += re[m, j] * im[n, j] - im[m, j] * re[n, j]
                for j in range(k):
                    u = re[m, j]
                    v = im[m, j]
                    re[n, j] -= x * u - y * v
                    im[n, j] -= x * v + y * u
                removed += x * x + y * y
            for j in range(k):
                size += re[n, j] * re[n, j] + im[n, j] * im[n, j]
            if 3 * size > removed:  # no digits were lost, so one pass is enough
                break
        least = min(size, least)
        most = max(size, most)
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
            rotation[p, x] = 1.0 if p == x else 0.0
            U[p, x] = 0.0
    for _ in range(40):
        is_done = True
        for p in range(k):
            for q in range(p):
                # The squared norms of rows p and q, and their overlap.
                first = 0.0
                second = 0.0
                overlap = 0 * E[0, 0]
                for x in range(k):
                    first += square(E[p, x])
                    second += square(E[q, x])
                    overlap += E[p, x] * E[q, x].conjugate()
                size = square(overlap)
                if size <= 1e-30 * first * second:
                    continue
                is_done = False

                # The rotation that makes rows p and q orthogonal.
                half = (first - second) / 2
                ratio = 1 / (half + math.copysign(math.sqrt(half * half + size), half))
                cos = 1 / math.sqrt(1 + size * ratio * ratio)
                sin = overlap * (ratio * cos)
                for x in range(k):
                    a = E[p, x]
                    b = E[q, x]
                    E[p, x] = a * cos + b * sin
                    E[q, x] = b * cos - a * sin.conjugate()
                    a = rotation[p, x]
                    b = rotation[q, x]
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
