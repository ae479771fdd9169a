"""The few things that NumPy, torch, JAX and CuPy spell differently."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, TypeAlias

import autoray as ar
import numpy as np
from autoray import get_namespace

Array: TypeAlias = Any
Dims: TypeAlias = tuple[int, int]
Info: TypeAlias = dict[str, Any]

_FLOATS = ("float32", "float64", "complex64", "complex128")


@cache
def _dtype_name(dtype: Any) -> str:
    return getattr(dtype, "name", None) or str(dtype).rpartition(".")[2]


@cache
def _eps(dtype: Any) -> float:
    return float(np.finfo(_dtype_name(dtype)).eps)


def eps(x: Array) -> float:
    """The machine precision of ``x``."""
    return _eps(x.dtype)


def is_complex(x: Array) -> bool:
    """Whether ``x`` has a complex dtype."""
    return _dtype_name(x.dtype).startswith("complex")


def as_float(x: Array, name: str) -> Array:
    """``x`` as a dense floating-point array of its own backend."""
    if type(x) is not np.ndarray:
        if any(hasattr(x, mark) for mark in ("align_axes", "phase_flip", "nnz")):
            raise TypeError(
                f"{name} is a sparse, block-sparse or fermionic array "
                f"({type(x).__name__}), whose structure a dense unitary would "
                "break. Convert it to a dense array first."
            )
        if isinstance(x, np.ndarray | np.generic) or not hasattr(x, "dtype"):
            x = np.asarray(x)
    dtype = _dtype_name(x.dtype)
    if dtype in _FLOATS:
        return x if getattr(x.dtype, "isnative", True) else x.astype(dtype)
    if dtype.startswith(("int", "uint", "bool")):
        # JAX reads `float` as the widest type that is switched on.
        return x.astype(float) if hasattr(x, "astype") else ar.astype(x, "float64")
    raise TypeError(
        f"{name} must be an array of integers, {', '.join(_FLOATS)}; "
        f"its dtype is {dtype}."
    )


def common_floats(arrays: Sequence[Array], name: str) -> list[Array]:
    """The arrays in one floating-point dtype, since torch multiplies no others."""
    arrays = [as_float(x, name) for x in arrays]
    backends = {ar.infer_backend(x) for x in arrays}
    if len(backends) > 1:
        raise TypeError(
            f"{name} mixes the backends {sorted(backends)}. Convert its arrays to "
            "one of them, for instance with apply_to_arrays."
        )
    dtype = np.result_type(*{_dtype_name(x.dtype) for x in arrays}).name
    return [x if _dtype_name(x.dtype) == dtype else ar.astype(x, dtype) for x in arrays]


def convert(x: Array, like: Array) -> Array:
    """``x`` with the backend, device and dtype of ``like``."""
    return get_namespace(like).asarray(x, dtype=like.dtype)


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], like: Array) -> Array:
    """Normal random numbers of ``like``'s kind, the same ones on every backend."""
    if is_complex(like):
        x = rng.standard_normal(2 * math.prod(shape)).view(complex).reshape(shape)
    else:
        x = rng.standard_normal(shape)
    return x if type(like) is np.ndarray and x.dtype is like.dtype else convert(x, like)


def is_tracked(x: Array) -> bool:
    """Whether automatic differentiation follows ``x``."""
    return getattr(x, "requires_grad", False) or type(x).__name__.endswith("Tracer")


def constant(x: Array) -> Array:
    """``x``, hidden from automatic differentiation."""
    if not is_tracked(x):
        return x
    if hasattr(x, "detach"):
        return x.detach()
    from jax.lax import stop_gradient

    return stop_gradient(x)


def resolved(x: Array) -> Array:
    """``x`` without torch's lazy conjugation, which ``Tensor.numpy`` refuses."""
    return x.resolve_conj() if hasattr(x, "resolve_conj") else x


def to_host(x: Array) -> np.ndarray:
    """``x`` as a NumPy array, for results that leave the backend by their nature."""
    return np.asarray(ar.to_numpy(resolved(constant(x))))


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
