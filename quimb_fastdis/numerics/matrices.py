"""Adjoints, and new matrices on the backend and device of another array."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import autoray as ar
import numpy as np
from autoray import get_namespace
from numpy.random import Generator

from .backend import Array, convert, is_complex
from .tracing import requires_grad


class Table:
    """A constant NumPy array, which goes to each device only once for each dtype."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self._copies: dict[tuple[Any, ...], Array] = {}

    def like(self, x: Array) -> Array:
        """The values with the backend, device and dtype of x. Never write to them."""
        if type(x) is np.ndarray:
            key: tuple[Any, ...] = (x.dtype,)
        elif ar.infer_backend(x) == "jax":  # under jit, a copy belongs to one trace
            return convert(self.values, x)
        else:
            key = ar.infer_backend(x), x.dtype, str(getattr(x, "device", None))
        copy = self._copies.get(key)
        if copy is None:
            copy = convert(self.values, x)
            if _outlives_the_call(copy):
                self._copies[key] = copy
        return copy


class Gather:
    """Constant positions on a last axis, which go to each device only once."""

    def __init__(self, positions: Any) -> None:
        self.positions = Table(np.asarray(positions, np.intp))

    def __call__(self, x: Array) -> Array:
        """``x[..., positions]``."""
        if type(x) is np.ndarray:
            return x.take(self.positions.values, -1)
        # An argsort gives the integers that the backend indexes with.
        integers = get_namespace(x).argsort(x.reshape(-1)[:1].real, -1)
        return x[..., self.positions.like(integers)]


def _outlives_the_call(x: Array) -> bool:
    """False for a tensor that torch has tied to ``torch.func`` or to inference mode."""
    if requires_grad(x):
        return False
    return not (hasattr(x, "is_inference") and x.is_inference())


def dagger(x: Array) -> Array:
    """The adjoint of a matrix, or of each in a stack."""
    return x.conj().swapaxes(-1, -2)


def phase(z: Array) -> Array:
    """``z / |z|``, and 1 where z is too small to have a phase."""
    z = z + 1e-30
    return z / abs(z)


def zeros(shape: Sequence[int], like: Array) -> Array:
    """An array of zeros."""
    if type(like) is np.ndarray:
        return np.zeros(shape, like.dtype)
    if ar.infer_backend(like) == "jax":
        return convert(np.zeros(shape), like)  # JAX would compile for each new shape
    return get_namespace(like).zeros(tuple(shape), dtype=like.dtype)


def identity(n: int, like: Array, batch: Sequence[int] = ()) -> Array:
    """A stack of ``n`` by ``n`` identity matrices."""
    if type(like) is np.ndarray or ar.infer_backend(like) == "jax":
        eye = convert(np.eye(n), like)
    else:
        eye = get_namespace(like).eye(n, dtype=like.dtype)
    return eye + zeros((*batch, 1, 1), like) if batch else eye


def is_identity(M: Array) -> bool:
    """Whether a matrix is exactly the identity."""
    return not (M - identity(len(M), M)).any()


def pad(x: Array, size: int) -> Array:
    """``x`` with zeros appended to its last axis, up to ``size``."""
    if x.shape[-1] >= size:
        return x
    rest = zeros((*x.shape[:-1], size - x.shape[-1]), x)
    return get_namespace(x).concatenate([x, rest], axis=-1)


def pad_square(M: Array, size: int) -> Array:
    """Square matrices with zero rows and columns appended, up to ``size``."""
    wider = pad(M, size)
    return pad(wider.swapaxes(-1, -2), size).swapaxes(-1, -2)


def with_sites_swapped(h: Array, sizes: Sequence[int]) -> Array:
    """An operator on two sites of these sizes, as a matrix with the second first."""
    legs = h.reshape(*sizes, *sizes)  # [out, out', in, in']
    return legs.swapaxes(0, 1).swapaxes(2, 3).reshape(math.prod(sizes), -1)


def gaussian(rng: Generator, shape: tuple[int, ...], like: Array) -> Array:
    """Normal random numbers with ``like``'s dtype, the same ones on every backend."""
    if is_complex(like):
        parts = rng.standard_normal((*shape[:-1], 2 * shape[-1]))
        return convert(parts.view(complex), like)
    return convert(rng.standard_normal(shape), like)


def generic(rows: int, cols: int, like: Array) -> Array:
    """A fixed pseudo-random matrix.

    It fixes what the mathematics leaves open, such as a phase or the basis of a
    degenerate eigenspace. Otherwise each backend's rounding errors would choose
    differently.
    """
    return _generic_table(rows, cols).like(like)


@lru_cache(maxsize=128)
def _generic_table(rows: int, cols: int) -> Table:
    return Table(np.random.default_rng(0).normal(size=(rows, cols)))


def with_identity(M: Array) -> tuple[Array, Array]:
    """``M = left @ right``, where the factor on M's shorter side is the identity."""
    rows, cols = M.shape
    return (identity(rows, M), M) if rows <= cols else (M, identity(cols, M))
