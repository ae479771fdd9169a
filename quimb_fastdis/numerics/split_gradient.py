"""Derivatives through a split of a matrix.

The SVD's own derivative is infinite wherever two singular values meet. A split needs
only the space of the kept vectors, which is smooth unless a kept and a discarded value
meet.
"""

import math

from autoray import get_namespace

from .backend import Array, eps
from .derivative_order import right_to_order
from .linalg import column_phases, inverse
from .matrices import dagger, identity
from .scale import squared_norms
from .tracing import requires_grad, stop_gradient


def pseudo_inverse(s: Array) -> Array:
    """One over each singular value, or zero where the value is a rounding error."""
    return 1 / get_namespace(s).where(s > 16 * eps(s) * s[0], s, math.inf)


def moving_vectors(
    M: Array, factors: tuple[Array, Array, Array], rank: int, each_alone: bool
) -> Array:
    """The first ``rank`` columns of the constant U, with their first derivative by M.

    This is first-order perturbation theory. Unless ``each_alone``, it leaves out the
    rotations among the kept vectors.
    """
    U, s, Vh = factors
    xp = get_namespace(s)
    reason = "a split truncates, or a bond has low rank."
    change = (right_to_order(M, 1, reason) - stop_gradient(M)) @ dagger(Vh)
    C = dagger(U) @ change
    kept = s[:rank]
    rotation = C[:, :rank] * kept + s[:, None] * dagger(C[:rank])  # [other, kept]
    # Where two values meet there is no derivative, and the term is left out.
    counts = abs(kept - s[:, None]) > eps(s) ** 0.5 * kept + 16 * eps(s) * s[0]
    if not each_alone:
        counts = counts & (xp.cumsum(xp.ones_like(s), 0) > rank)[:, None]
    rotation = rotation / xp.where(counts, kept**2 - s[:, None] ** 2, 1) * counts
    beyond = (change[:, :rank] - U @ C[:, :rank]) * pseudo_inverse(kept)
    Q = U[:, :rank] + U @ rotation + beyond
    return Q / column_phases(Q) if each_alone else Q


def with_restored_norm(rest: Array, M: Array) -> Array:
    """``rest``, with the derivatives of a factor that would give it the norm of M."""
    if not requires_grad(M):
        return rest
    ratio = squared_norms(M.reshape(1, -1)) / (
        squared_norms(rest.reshape(1, -1)) + 1e-30
    )
    return rest * (ratio / stop_gradient(ratio)) ** 0.5 if ratio > 0 else rest


def inverse_of_isometry(M: Array) -> Array:
    """``M†``, with the derivatives of the pseudo-inverse of M."""
    if not requires_grad(M):
        return dagger(M)
    overlaps = dagger(M) @ M
    change = overlaps - stop_gradient(overlaps)
    return inverse(identity(len(change), change) + change) @ dagger(M)
