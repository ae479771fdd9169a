"""QR of a whole stack at once, for GPUs, where CuPy and torch loop over the stack."""

import math

import autoray as ar
from autoray import get_namespace

from .backend import Array
from .matrices import dagger, identity, phase


def is_gpu_stack(M: Array) -> bool:
    """Whether `householder_qr` makes fewer calls to the device than its own QR."""
    if (
        M.ndim == 2
        or ar.infer_backend(M) in ("numpy", "jax")
        or getattr(M, "is_cpu", False)
    ):
        return False
    return min(M.shape[-2:]) <= max(64, math.prod(M.shape[:-2]))


def householder_qr(M: Array) -> tuple[Array, Array]:
    """The thin QR decomposition, in as many calls for a long stack as for a short."""
    xp, (rows, cols) = get_namespace(M), M.shape[-2:]
    eye, size = identity(rows, M), min(rows, cols)
    upper = xp.cumsum(identity(max(rows, cols), M), 1)
    R, reflections = M, []
    for j in range(size):
        x = R[..., j : j + 1] * upper[j, :rows, None]
        largest = xp.max(abs(x), axis=-2, keepdims=True)
        x = x / xp.where(largest > 0, largest, 1)
        norm = xp.sum(abs(x) ** 2, axis=-2, keepdims=True) ** 0.5
        corner = x[..., j : j + 1, :]
        scale = (norm * (norm + abs(corner))) ** 0.5
        v = (x + eye[:, j : j + 1] * phase(corner) * norm) / xp.where(
            scale > 0, scale, 1
        )
        R = R - v * (dagger(v) @ R)
        reflections.append(v)
    Q = eye[:, :size]
    for v in reversed(reflections):
        Q = Q - v * (dagger(v) @ Q)
    return Q, R[..., :size, :] * upper[:size, :cols]
