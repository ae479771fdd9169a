"""The factorisations of the fast algorithm: singular vectors, and orthonormalisation.

Each factorisation has a quick path for a generic matrix. A degenerate or rank-deficient
matrix takes a careful path, since rounding errors would decide the result of the quick
path.
"""

import numpy as np
from autoray import get_namespace

from ..numerics.backend import Array, as_double, eps
from ..numerics.linalg import column_phases, eigh, qr, qr_diagonal, settle_ties, svd
from ..numerics.matrices import dagger, generic, identity, pad, phase
from ..numerics.tracing import known_to_hold

# Löwdin's step weighs a column by this power of its norm and its two singular values.
# Chosen on the paper's tensors, ground states, a quench and an isoTNS. At 0.5 the
# paper's tensors end a tenth further above the minimum. At 0.75 they end a tenth
# nearer, but ground states 40% further.
_SOFTNESS = 0.6


def leading_basis(M: Array, count: int) -> tuple[Array, Array]:
    """The ``count`` leading right singular vectors of M as columns, and their values.

    Their phases are the same on every backend. Beyond M's rank the vectors are
    arbitrary, and the values are exactly zero. Where M has fewer columns than
    ``count``, zero vectors make up the number.
    """
    V, s = leading_vectors(M, count)
    return V * column_phases(V).conj(), s


def leading_vectors(M: Array, count: int) -> tuple[Array, Array]:
    """The result of `leading_basis`, with any phases."""
    rows, cols = M.shape[-2:]
    Mh = dagger(M)
    weights, V = eigh(M @ Mh if rows < cols else Mh @ M)
    # Weights that differ by less than this floor are tied. Weights below it are zero.
    floor = weights[..., :1] * eps(M) ** 0.75
    padded = pad(weights, count + 1)
    gaps = padded[..., :count] - padded[..., 1 : count + 1]
    # On a GPU, the careful path costs less than waiting for the result of this test.
    is_generic = isinstance(M, np.ndarray) and known_to_hold(gaps > floor)
    if is_generic:
        weights = weights[..., :count]
        V = V[..., :count]
    if rows < cols:  # V holds the left singular vectors, and not yet the right ones
        nonzero = get_namespace(M).where(weights > floor, weights, 1)
        V = Mh @ (V * nonzero[..., None, :] ** -0.5)
    if not is_generic:
        V = settle_ties(V, weights, floor, min(count, cols))
        V = pad(V, count)
        padded = padded * (padded > floor)
    return V, abs(padded[..., :count]) ** 0.5


def sketch(M: Array, count: int) -> Array:
    """A few rows with about the same leading right singular vectors as the matrix M.

    The vectors are exact if M has low rank.
    """
    if min(M.shape[-2:]) <= max(64, 4 * count):
        return M
    Y = M @ (dagger(M) @ generic(M.shape[-2], 2 * count, M))
    return dagger(qr_diagonal(Y)[0]) @ M


def gram_schmidt(B: Array) -> Array:
    """The unitary made by orthonormalising the columns of ``B[..., k, (i, j)]``.

    This is QR with a positive diagonal: LAPACK's signs would be an entangling gate.
    """
    tolerance = eps(B) ** 0.5

    Q, pivots = qr_diagonal(B)
    sizes = abs(pivots)
    largest = get_namespace(B).max(sizes, axis=-1, keepdims=True)
    if not known_to_hold(sizes > largest * tolerance):
        return _gram_schmidt_deficient(B)
    return Q * (pivots / sizes)[..., None, :]


def _gram_schmidt_deficient(B: Array) -> Array:
    """Gram-Schmidt on ``B[..., k, (i, j)]`` that leaves dependent columns to the end.

    Householder QR would give a dependent column an arbitrary direction, which a later
    column may need.
    """
    xp = get_namespace(B)
    n = B.shape[-1]
    largest = xp.max(abs(B), axis=(-2, -1), keepdims=True)
    B = B / xp.where(largest > 0, largest, 1)
    # Stack √eps·I under B. A linearly dependent column then gets its Q vector in the
    # added rows, and leaves the other columns unchanged.
    spare = identity(n, B, B.shape[:-2]) * eps(B) ** 0.5
    Q = qr_diagonal(xp.concatenate([B, spare], axis=-2))[0]
    dependent = xp.sum(abs(Q[..., n:, :]) ** 2, axis=-2, keepdims=True) > 0.5
    order = _marked_last(dependent)
    B = xp.where(dependent, generic(n, n, B), B)
    Q, pivots = qr_diagonal(xp.take_along_axis(B, order, axis=-1))
    Q = Q * phase(pivots)[..., None, :]
    return xp.take_along_axis(Q, xp.argsort(order, -1), axis=-1)


def _marked_last(marked: Array) -> Array:
    """The order that moves the marked entries to the end, and keeps it otherwise."""
    xp = get_namespace(marked)
    position = xp.cumsum(xp.ones_like(marked), -1)
    return xp.argsort(position + marked.shape[-1] * marked, -1)


def lowdin(B: Array, weights: Array, precision: float) -> Array:
    """The unitary nearest to ``B[k, (i, j)]``, after each column gets a weight.

    This is Löwdin's symmetric orthonormalisation, with weights: a heavy column keeps
    its direction, and a light one gives way. ``weights[(i, j)]`` holds the products of
    the singular values of steps 3 and 4. ``precision`` is that of B's entries.

    Only the weights are this package's own. The polar factor of a projected tensor is
    the usual start in isoTNS codes (Zaletel and Pollmann, arXiv:1902.05100).
    """
    xp = get_namespace(B)
    B = as_double(B)  # the weights square the condition number of B
    # If A has low rank, some columns of V3 and V4 are arbitrary, and have weight zero.
    # Löwdin's step mixes all columns, so it needs those columns of B to be zero.
    B = B * (weights > 0)[..., None, :]
    weights = weights * (B * B.conj()).real.sum(-2) ** 0.5
    largest = xp.max(weights, axis=-1, keepdims=True)
    weights = (weights / xp.where(largest > 0, largest, 1)) ** _SOFTNESS
    # Without a least weight, a light column would sink below the rounding errors.
    U, s, Vh = svd(B * (weights + precision**0.4)[..., None, :])
    is_settled = s > s[..., :1] * max(eps(B) ** 0.75, 4 * precision)
    if known_to_hold(is_settled):
        return U @ Vh
    # The singular vectors of the zero singular values come from rounding errors. Fixed
    # vectors replace them.
    U = _completed(U, is_settled)
    V = _completed(dagger(Vh), is_settled)
    return U @ dagger(V)


def _completed(Q: Array, is_kept: Array) -> Array:
    """A unitary with the kept columns of Q first, and then fixed random columns."""
    size = Q.shape[-1]
    G = generic(size, size, Q)
    return qr(get_namespace(Q).where(is_kept[..., None, :], Q, G))[0]
