"""Contractions of one or two sites ``(l, q, p, r)`` of a chain."""

from autoray import get_namespace

from ..numerics.backend import Array, Dims
from ..numerics.jit import jit_compiled
from ..numerics.linalg import qr
from ..numerics.matrices import dagger
from ..numerics.tracing import requires_grad


@jit_compiled
def site_matrix(site: Array, rightward: bool) -> Array:
    """A site as a matrix, whose columns are its right or its left bond."""
    if rightward:
        return site.reshape(-1, site.shape[3])  # [(l, q, p), r]
    return site.reshape(len(site), -1).T  # [(q, p, r), l]


@jit_compiled
def shifted(
    site: Array, ahead: Array, Q: Array, R: Array, rightward: bool
) -> tuple[Array, Array]:
    """Two neighbours, after ``site`` is split as ``Q R`` and R goes to ``ahead``."""
    if rightward:
        product = R @ ahead.reshape(len(ahead), -1)
        return Q.reshape(*site.shape[:3], -1), product.reshape(-1, *ahead.shape[1:])
    product = ahead.reshape(-1, len(site)) @ R.T
    return Q.T.reshape(-1, *site.shape[1:]), product.reshape(*ahead.shape[:3], -1)


def two_sites(left: Array, right: Array) -> Array:
    """Two neighbours as ``theta[l, q, p, q', p', r]``."""
    theta = left.reshape(-1, len(right)) @ right.reshape(len(right), -1)
    return theta.reshape(*left.shape[:3], *right.shape[1:])


@jit_compiled
def joined(left: Array, right: Array) -> Array:
    """Two neighbours as ``A[(q, q'), (l, p), (p', r)]``."""
    a, q1, p1, bond = left.shape
    _, q2, p2, b = right.shape
    theta = left.reshape(-1, bond) @ right.reshape(bond, -1)
    theta = theta.reshape(a, q1, p1, q2, p2 * b)
    theta = get_namespace(theta).transpose(theta, (1, 3, 0, 2, 4))
    return theta.reshape(q1 * q2, a * p1, p2 * b)


@jit_compiled
def gated_matrix(gate: Array, A: Array, dims: Dims, p: int) -> Array:
    """``gate·A`` as a matrix ``(l, q, p)`` by ``(q', p', r)``, for A from `joined`."""
    theta = gate @ A.reshape(len(A), -1)
    theta = theta.reshape(*dims, -1, p, A.shape[2])  # [q, q', l, p, (p', r)]
    theta = get_namespace(theta).transpose(theta, (2, 0, 3, 1, 4))
    return theta.reshape(dims[0] * A.shape[1], -1)


def carried_density(density: Array | None, site: Array) -> Array:
    """The overlaps of the left states on a site's right bond, from its left bond's."""
    M = site_matrix(site, True)
    if density is not None:
        site = density @ site.reshape(len(site), -1)
    return dagger(M) @ site.reshape(M.shape)


def mirrored(site: Array) -> Array:
    """The site with its two bonds exchanged."""
    return site.swapaxes(0, 3)


def has_wide_sides(site: Array, outer: int, inner: int) -> bool:
    """Whether `without_sides` saves time, given the site's two bond dimensions."""
    _, q, p, _ = site.shape
    return outer * p >= max(1.5 * q * inner, 16) and not requires_grad(site)


def without_sides(site: Array) -> tuple[Array, Array]:
    """By QR, an isometry ``[l, p, n]`` and the site with n in place of l and p."""
    a, q, p, bond = site.shape
    M = site.swapaxes(1, 2).reshape(a * p, q * bond)  # [(l, p), (q, r)]
    Q, R = qr(M)
    return Q.reshape(a, p, -1), R.reshape(-1, q, 1, bond)


def with_sides(isometry: Array, core: Array) -> Array:
    """The inverse of `without_sides`."""
    a, p, n = isometry.shape
    site = isometry.reshape(-1, n) @ core.reshape(n, -1)
    site = site.reshape(a, p, core.shape[1], -1)  # [l, p, q, r]
    return site.swapaxes(1, 2)


def conjugated(gate: Array, theta: Array, dims: Dims) -> Array:
    """``theta[l, q, p, q', p', r]`` with the gate on p, and its conjugate on q.

    ``dims`` are the sizes of the gate's outputs.
    """
    xp = get_namespace(theta)
    a, *_, b = theta.shape
    theta = xp.transpose(theta, (1, 3, 0, 5, 2, 4))  # [q, q', l, r, p, p']
    theta = gate.conj() @ theta.reshape(gate.shape[1], -1)
    theta = theta.reshape(-1, gate.shape[1]) @ gate.T
    return xp.transpose(theta.reshape(*dims, a, b, *dims), (2, 0, 4, 1, 5, 3))
