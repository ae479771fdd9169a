"""Adjoints, and new matrices on the backend and device of another array."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from autoray import get_namespace

from .backend import Array, convert, is_complex


def dagger(x: Array) -> Array:
    """The adjoint of a matrix, or of each in a stack."""
    return x.conj().swapaxes(-1, -2)


def identity(n: int, like: Array, batch: Sequence[int] = ()) -> Array:
    """A stack of ``n`` by ``n`` identity matrices."""
    xp = get_namespace(like)
    return xp.eye(n) + xp.zeros((*batch, 1, 1)) if batch else xp.eye(n)


def pad(x: Array, size: int) -> Array:
    """``x`` with zeros appended to its last axis, up to ``size``."""
    if x.shape[-1] >= size:
        return x
    xp = get_namespace(x)
    return xp.concatenate([x, xp.zeros((*x.shape[:-1], size - x.shape[-1]))], axis=-1)


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], like: Array) -> Array:
    """Normal random numbers of ``like``'s kind, the same ones on every backend."""
    if is_complex(like):
        x = rng.standard_normal(2 * math.prod(shape)).view(complex).reshape(shape)
    else:
        x = rng.standard_normal(shape)
    return x if type(like) is np.ndarray and x.dtype is like.dtype else convert(x, like)


@lru_cache(maxsize=128)
def _generic(xp: Any, dtype: Any, rows: int, cols: int) -> Array:
    return xp.asarray(np.random.default_rng(0).normal(size=(rows, cols)), dtype=dtype)


def generic(rows: int, cols: int, like: Array) -> Array:
    """A fixed matrix in general position.

    It settles what the mathematics leaves open (a phase, a basis of a degenerate
    space), which each backend would otherwise settle by its own rounding.
    """
    xp = np if type(like) is np.ndarray else get_namespace(like)
    return _generic(xp, like.dtype, rows, cols)
