"""QR of a whole stack at once, for GPUs, where CuPy and torch loop over the stack."""

import math
from functools import lru_cache

import autoray as ar
import numpy as np
from autoray import get_namespace

from .backend import Array
from .matrices import Table, dagger, phase, zeros


def is_gpu_stack(M: Array) -> bool:
    """Whether `householder_qr` makes fewer calls to the device than its own QR."""
    if M.ndim == 2 or ar.infer_backend(M) in ("numpy", "jax"):
        return False
    if getattr(M, "is_cpu", False):
        return False
    return min(M.shape[-2:]) <= max(64, math.prod(M.shape[:-2]))


def householder_qr(M: Array) -> tuple[Array, Array]:
    """The thin QR decomposition, in as many calls for a long stack as for a short."""
    xp = get_namespace(M)
    rows, cols = M.shape[-2:]
    size = min(rows, cols)
    row = _numbers(rows).like(M.real)[:, None]
    column = _numbers(cols).like(M.real)
    R = M
    reflections = []
    for j in range(size):
        x = R[..., j : j + 1] * (row >= j)  # column j, from the diagonal down
        largest = xp.max(abs(x), axis=-2, keepdims=True)
        x = x / xp.where(largest > 0, largest, 1)
        norm = xp.sum(abs(x) ** 2, axis=-2, keepdims=True) ** 0.5
        corner = x[..., j : j + 1, :]
        # The reflection 1 - v v† turns x into a multiple of the unit vector j.
        v = x + (row == j) * phase(corner) * norm
        scale = (norm * (norm + abs(corner))) ** 0.5
        v = v / xp.where(scale > 0, scale, 1)
        R = R - v * (dagger(v) @ R)
        reflections.append(v)
    Q = zeros((rows, size), M) + (row == column[:size])
    for v in reversed(reflections):
        Q = Q - v * (dagger(v) @ Q)
    return Q, R[..., :size, :] * (row[:size] <= column)


@lru_cache(maxsize=128)
def _numbers(count: int) -> Table:
    return Table(np.arange(count))
