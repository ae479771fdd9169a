"""Dtypes and devices, which NumPy, torch, JAX and CuPy each handle in their own way."""

import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import autoray as ar
import numpy as np
from autoray import get_namespace

Array: TypeAlias = Any
Dims: TypeAlias = tuple[int, int]
Info: TypeAlias = dict[str, Any]

# These backends raise an error when a factorisation fails. JAX returns NaN.
RAISING = ("numpy", "torch", "cupy")

_FLOATS = ("float32", "float64", "complex64", "complex128")


# A cache of names. autoray's lookup costs a microsecond, a tenth of a small gate's
# time.
_DTYPE_NAMES: dict[Any, str] = {}
_EPS = {name: float(np.finfo(name).eps) for name in _FLOATS}


def dtype_name(x: Array) -> str:
    """The name of x's dtype, such as ``"float64"``."""
    name = _DTYPE_NAMES.get(x.dtype)
    if name is None:
        name = ar.get_dtype_name(x)
        _DTYPE_NAMES[x.dtype] = name
    return name


def eps(x: Array) -> float:
    """The machine precision of ``x``."""
    return _EPS[dtype_name(x)]


def is_complex(x: Array) -> bool:
    """Whether ``x`` has a complex dtype."""
    return dtype_name(x).startswith("complex")


def is_double(x: Array) -> bool:
    """Whether ``x`` is in double precision."""
    return dtype_name(x) in ("float64", "complex128")


def as_float(x: Array, name: str) -> Array:
    """``x`` as a dense floating-point array of its own backend."""
    if type(x) is not np.ndarray:
        _check_dense(x, name)
        if isinstance(x, np.ndarray | np.generic) or not hasattr(x, "dtype"):
            x = np.asarray(x)
    dtype = dtype_name(x)
    if dtype in _FLOATS:
        return x if getattr(x.dtype, "isnative", True) else x.astype(dtype)
    if dtype.startswith(("int", "uint", "bool")):
        # JAX reads `float` as the widest type that is switched on.
        return x.astype(float) if hasattr(x, "astype") else ar.astype(x, "float64")
    raise TypeError(
        f"{name} must be an array of integers, {', '.join(_FLOATS)}; "
        f"its dtype is {dtype}."
    )


def _check_dense(x: Array, name: str) -> None:
    """Refuse the arrays whose structure a dense unitary would break."""
    sharding = getattr(x, "sharding", None)
    mesh = getattr(sharding, "mesh", None)
    problem = None
    if hasattr(x, "to_dense") and not hasattr(x, "is_sparse"):
        problem = "block-sparse or fermionic. Convert it with x.to_dense()"
    elif hasattr(x, "nnz"):
        problem = "sparse. Convert it with x.todense()"
    elif "sparse" in str(getattr(x, "layout", "")):
        problem = "sparse. Convert it with x.to_dense()"
    elif getattr(mesh, "explicit_axes", ()):
        problem = (
            "sharded over explicit mesh axes. Make the mesh with "
            "axis_types=(jax.sharding.AxisType.Auto,), one for each axis"
        )
    if problem:
        raise TypeError(f"{name} ({type(x).__name__}) is {problem}")


def as_complex(x: Array) -> Array:
    """``x`` as a complex array of the same precision."""
    if is_complex(x):
        return x
    return ar.astype(x, "complex128" if is_double(x) else "complex64")


def as_double(x: Array) -> Array:
    """``x`` in double precision, or unchanged if JAX has that switched off."""
    if is_double(x):
        return x
    if ar.infer_backend(x) == "jax" and not sys.modules["jax"].config.x64_enabled:
        return x
    return ar.astype(x, "complex128" if is_complex(x) else "float64")


def common_floats(arrays: Sequence[Array], name: str) -> list[Array]:
    """The arrays in one floating-point dtype, which torch needs to multiply them."""
    arrays = [as_float(x, name) for x in arrays]
    if len({(type(x), x.dtype) for x in arrays}) == 1:
        return arrays
    backends = {ar.infer_backend(x) for x in arrays}
    if len(backends) > 1:
        raise TypeError(
            f"{name} mixes the backends {sorted(backends)}. Convert its arrays to "
            "one of them, for instance with apply_to_arrays."
        )
    dtype = ar.get_common_dtype(*arrays)
    return [x if dtype_name(x) == dtype else ar.astype(x, dtype) for x in arrays]


def convert(x: Array, like: Array) -> Array:
    """``x`` with the backend, device and dtype of ``like``."""
    if type(like) is np.ndarray:
        return np.asarray(x, like.dtype)
    backend = ar.infer_backend(like)
    if backend == "torch":
        if isinstance(x, np.ndarray):
            x = x.copy()  # torch shares no memory that is read-only or runs backwards
        return sys.modules["torch"].as_tensor(x, dtype=like.dtype, device=like.device)
    if backend == "cupy":
        with like.device:
            return sys.modules["cupy"].asarray(x, dtype=like.dtype)
    if backend == "jax":
        return _convert_for_jax(x, like)
    return get_namespace(like).asarray(x, dtype=like.dtype)


def _convert_for_jax(x: Array, like: Array) -> Array:
    jax = sys.modules["jax"]
    if isinstance(x, np.ndarray):  # NumPy casts without compiling anything
        x = jax.device_put(np.asarray(x, like.dtype))
    if isinstance(like, jax.core.Tracer):
        like = jax.lax.stop_gradient(like)
    x = x.astype(like.dtype)
    if isinstance(x, jax.core.Tracer) or isinstance(like, jax.core.Tracer):
        return x  # the compiler places it
    devices = like.devices()
    if len(devices) > 1 or x.devices() == devices:
        return x
    return jax.device_put(x, *devices)


def resolved(x: Array) -> Array:
    """``x`` without torch's lazy conjugation, which ``Tensor.numpy`` refuses."""
    return x.resolve_conj() if hasattr(x, "resolve_conj") else x
