"""Norms and rescaling that neither overflow nor underflow."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from autoray import get_namespace

from .backend import Array, eps, is_double
from .checks import check_finite
from .jit import jit_compiled
from .tracing import is_traced, known_to_hold, stop_gradient


def squared_norms(M: Array) -> Array:
    """The squared Frobenius norm of a matrix, or of each in a stack."""
    if type(M) is np.ndarray:  # saves the conjugate's copy
        flat = M.reshape(*M.shape[:-2], -1)
        return np.vecdot(flat, flat).real
    flat = M.reshape(*M.shape[:-2], 1, -1)
    return (flat.conj() @ flat.swapaxes(-1, -2)).real[..., 0, 0]


def largest_entry(x: Array) -> Array:
    """The largest magnitude, without a gradient, or 1 if all entries are zero."""
    size = abs(stop_gradient(x)).max()
    return get_namespace(x).where(size > 0, size, 1)


def are_moderate(sizes: Array) -> bool:
    """Whether the fourth powers of these norms neither overflow nor underflow."""
    limit = eps(sizes) ** 1.5
    if type(sizes) is np.float64:
        return limit < sizes < 1 / limit
    return known_to_hold((sizes > limit) & (sizes < 1 / limit))


def moderate_product(x: Array, y: Array) -> Array | None:
    """``x @ y``, or None if the powers of any member's norm could leave the range."""
    if type(y) is np.ndarray and y.ndim == 2 and y.size <= 1024:
        # Checking the norms first is cheaper here than silencing an overflow.
        return x.dot(y) if are_moderate(np.vdot(y, y).real) else None
    with np.errstate(all="ignore"):
        product = x @ y
        sizes = squared_norms(product)
    return product if are_moderate(sizes) else None


def moderate(x: Array) -> tuple[Array, float]:
    """``x`` and its squared norm. It is rescaled only if its powers could overflow."""
    with np.errstate(all="ignore"):
        size = squared_norms(x.reshape(1, -1))
    if not are_moderate(size):
        x, _ = normalized(x)
        size = squared_norms(x.reshape(1, -1))
    return x, float(size)


def normalized_batch(A: Array) -> Array:
    """Each tensor of ``(..., k, a, b)`` with norm 1, or 0 if it vanishes."""
    M = A.reshape(*A.shape[:-3], 1, -1)
    with np.errstate(all="ignore"):
        sizes = squared_norms(M)
    if are_moderate(sizes):
        return A * sizes[..., None, None, None] ** -0.5
    check_finite(A, "The tensor")
    return _carefully_normalized(M).reshape(A.shape)


def _carefully_normalized(M: Array) -> Array:
    """Rows ``M[..., 1, n]``, each divided by its norm, which carries no gradient."""
    xp = get_namespace(M)
    largest = xp.max(abs(stop_gradient(M)), axis=-1, keepdims=True)
    # Divide twice by the root, since the reciprocal of a subnormal number overflows.
    root = xp.where(largest > 0, largest, 1) ** 0.5
    M = M / root / root
    norms = squared_norms(stop_gradient(M))[..., None, None] ** 0.5
    return M / xp.where(norms > 0, norms, 1)


def unit(x: Array, name: str = "The network") -> Array:
    """``x / |x|``, as from `normalized`. This also works under jit."""
    if is_traced(x):
        return _carefully_normalized(x.reshape(1, -1)).reshape(x.shape)
    return normalized(x, name)[0]


def normalized(x: Array, name: str = "The tensor") -> tuple[Array, float]:
    """``x / |x|`` and ``log |x|``. The norm has no gradient, and zero stays zero."""
    if type(x) is np.ndarray:
        size = float(np.vdot(x, x).real)
    else:
        size = float(_squared_norm(stop_gradient(x)))
    limit = eps(x) ** 1.5
    if limit < size < 1 / limit:
        return x * size**-0.5, math.log(size) / 2
    check_finite(x, name)
    largest = float(abs(stop_gradient(x)).max())
    if largest == 0:
        return x, 0.0
    x = x / math.sqrt(largest) / math.sqrt(largest)
    norm = float(get_namespace(x).linalg.norm(stop_gradient(x).reshape(-1)))
    return x / norm, math.log(largest) + math.log(norm)


@jit_compiled
def _squared_norm(x: Array) -> Array:
    flat = x.reshape(-1)
    return get_namespace(x).vdot(flat, flat).real


def normalized_sites(
    sites: Iterable[Array], name: str = "The network"
) -> tuple[list[Array], float]:
    """Each array with norm 1, and the logarithm of the product of their norms."""
    pairs = [normalized(site, name) for site in sites]
    return [site for site, _ in pairs], sum(log_norm for _, log_norm in pairs)


def with_norm(
    sites: Sequence[Array], center: int | None, log_norm: float
) -> tuple[list[Array], float, bool]:
    """Multiply a network, whose entries are at most about 1, by ``exp(log_norm)``.

    The factor goes to the site ``center`` if it fits there, and otherwise to all sites
    in equal shares. If even the shares overflow, the factor goes to quimb's
    ``exponent``, which DMRG ignores. Returns the sites, the exponent, and whether the
    factor was shared. Sites that share the factor are no longer isometries.
    """
    sites = list(sites)
    widest = 700 if is_double(sites[0]) else 85  # about the log of the largest float
    if center is not None and abs(log_norm) < 0.85 * widest:
        sites[center] = sites[center] * math.exp(log_norm)
        return sites, 0.0, False
    share = log_norm / len(sites)
    if abs(share) < widest:
        return [site * math.exp(share) for site in sites], 0.0, True
    return sites, log_norm / math.log(10), False


def infidelity(x: Array, y: Array) -> Array:
    """One minus the squared overlap of two vectors, with true digits if it is tiny."""
    x, y = (v / largest_entry(get_namespace(v).linalg.norm(v)) for v in (x, y))
    rest = x - y * (y.conj() @ x)
    return (rest.conj() @ rest).real
