"""Arrays that a backend traces, in order to differentiate or to compile."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import autoray as ar
import numpy as np
from autoray import get_namespace

from .backend import Array, convert, resolved


def requires_grad(x: Array) -> bool:
    """Whether ``x`` may carry a gradient, in reverse or in forward mode."""
    if type(x) is np.ndarray:
        return False
    if hasattr(x, "requires_grad"):
        dual = sys.modules["torch"].autograd.forward_ad.unpack_dual
        return x.requires_grad or _is_wrapped(x) or dual(x).tangent is not None
    return _is_wrapped(x)


def _is_wrapped(x: Array) -> bool:
    """Whether ``x`` is inside a transformation of JAX or of ``torch.func``."""
    if hasattr(x, "requires_grad"):
        return _raises(x.data_ptr)  # such a tensor has no memory of its own
    return "jax" in sys.modules and isinstance(x, sys.modules["jax"].core.Tracer)


def _raises(call: Callable[[], object]) -> bool:
    try:
        call()
    except RuntimeError:
        return True
    return False


def stop_gradient(x: Array) -> Array:
    """autoray's ``stop_gradient``, at no cost for an array that carries none."""
    return ar.stop_gradient(x) if requires_grad(x) else x


def to_host(x: Array) -> np.ndarray:
    """``x`` as a NumPy array, copied from its device and without a gradient."""
    return np.asarray(ar.to_numpy(resolved(stop_gradient(x))))


def transferred(x: Array, like: Array) -> Array:
    """`convert` for an array of any backend. Between backends it goes by the host."""
    same_backend = ar.infer_backend(x) == ar.infer_backend(like)
    return convert(x if same_backend else to_host(x), like)


def beside(x: Any, like: Array) -> Any:
    """An array that can be checked during work on ``like``. It keeps its dtype.

    CuPy computes only on its current device, and JAX compiles each check for each
    shape.
    """
    backend = ar.infer_backend(x)
    if backend == "cupy" == ar.infer_backend(like):
        with like.device:
            return sys.modules["cupy"].asarray(x)
    return (
        to_host(x)
        if backend == "cupy" or (backend == "jax" and not is_traced(x))
        else x
    )


def as_lists(x: Array) -> Any:
    """The entries of ``x`` as nested lists, in one transfer where there is a way."""
    try:
        return to_host(x).tolist()
    except (TypeError, RuntimeError):  # as inside torch.func
        return _as_lists_directly(x)


def _as_lists_directly(x: Array) -> Any:
    with suppress(AttributeError, RuntimeError):
        return x.tolist()
    return [_as_lists_directly(row) for row in x] if x.ndim else x.item()


def is_traced(x: Array) -> bool:
    """Whether what is computed from ``x`` has no value yet, as under jit or vmap."""
    if type(x) is np.ndarray:
        return False
    if ar.infer_backend(x) == "jax":
        if _is_wrapped(stop_gradient(x)):
            return True
        # Under jit, even a sum of two constants is traced.
        return _is_wrapped(sys.modules["jax"].lax.add(0, 0))
    # torch.func.grad lets a value be read, and vmap does not.
    return _is_wrapped(x) and _raises(x.reshape(-1)[:1].sum().item)


def known_to_hold(condition: Array) -> bool:
    """Whether a condition holds for all entries. Under jit or vmap, the answer is no.

    So compiled code leaves out a short cut under ``if known_to_hold(...)``, and the
    code after the short cut must be right for every input.
    """
    if isinstance(condition, np.ndarray | np.generic):
        return bool(condition.all())
    return not is_traced(condition) and bool(condition.all())


def check_eager(x: Array, what: str) -> None:
    """Refuse to trace a computation whose shapes or steps depend on the values."""
    if is_traced(x):
        raise TypeError(
            f"{what} depends on the values in its arrays, so it cannot run under jit "
            "or vmap. Call it eagerly: in quimb's TNOptimizer, pass jit_fn=False."
        )


def choose(condition: Array, x: Array, y: Array) -> Array:
    """``x if condition else y``, entry by entry, without reading from a device."""
    if type(condition) is np.bool_:
        return x if condition else y
    return get_namespace(condition).where(condition, x, y)
