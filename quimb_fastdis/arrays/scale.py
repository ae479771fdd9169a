"""Norms and rescaling that neither overflow nor underflow."""

import math

import numpy as np
from autoray import get_namespace

from .backend import Array, constant, eps
from .checks import check_finite


def squared_norms(M: Array) -> Array:
    """The squared Frobenius norm of a matrix, or of each in a stack."""
    flat = M.reshape(*M.shape[:-2], 1, -1)
    if type(M) is np.ndarray:  # saves the conjugate's copy
        return np.vecdot(flat, flat).real[..., 0]
    return (flat.conj() @ flat.swapaxes(-1, -2)).real[..., 0, 0]


def moderate_product(x: Array, y: Array) -> Array | None:
    """``x @ y``, or None if the powers of any member's norm could leave the range."""
    limit = eps(y) ** 1.5
    if type(y) is np.ndarray and y.ndim == 2 and y.size <= 1024:
        # Looking first is cheaper here than silencing an overflow.
        return x.dot(y) if limit < np.vdot(y, y).real < 1 / limit else None
    with np.errstate(all="ignore"):
        product = x @ y
        sizes = squared_norms(product)
    return product if ((sizes > limit) & (sizes < 1 / limit)).all() else None


def normalized_batch(A: Array) -> Array:
    """Each tensor of ``(..., k, a, b)`` with norm 1, or 0 if it vanishes."""
    check_finite(A, "The tensor")
    xp = get_namespace(A)
    M = A.reshape(*A.shape[:-3], 1, -1)
    largest = xp.max(abs(M), axis=-1, keepdims=True)
    # Two divisions by the root: the reciprocal of a subnormal number overflows.
    root = xp.where(largest > 0, largest, 1) ** 0.5
    M = M / root / root
    norms = squared_norms(M)[..., None, None] ** 0.5
    return (M / xp.where(norms > 0, norms, 1)).reshape(A.shape)


def normalized(x: Array, name: str = "The tensor") -> tuple[Array, float]:
    """``x / |x|`` and ``log |x|``, with the norm as a constant. Zero stays zero."""
    largest = float(abs(constant(x)).max())
    if largest == 0:
        return x, 0.0
    log_scale = 0.0
    if not 1e-12 < largest < 1e12:
        check_finite(x, name)
        root = math.sqrt(largest)
        x, log_scale = x / root / root, math.log(largest)
    norm = float(get_namespace(x).linalg.norm(constant(x).reshape(-1)))
    return x * (1 / norm), log_scale + math.log(norm)


def with_norm(x: Array, log_norm: float) -> tuple[Array, float]:
    """``x·exp(log_norm)``, as an array and the power of ten that it cannot hold."""
    if abs(log_norm) < (600 if eps(x) < 1e-10 else 70):
        return x * math.exp(log_norm), 0.0
    return x, log_norm / math.log(10)
