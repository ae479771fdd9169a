"""Arrays that a backend follows, in order to differentiate or to compile."""

import sys

import autoray as ar
import numpy as np

from .backend import Array, resolved


def is_tracked(x: Array) -> bool:
    """Whether automatic differentiation may follow ``x``, in either mode."""
    if type(x) is np.ndarray:
        return False
    if hasattr(x, "requires_grad"):
        dual = sys.modules["torch"].autograd.forward_ad.unpack_dual
        return x.requires_grad or _is_wrapped(x) or dual(x).tangent is not None
    return _is_wrapped(x)


def _is_wrapped(x: Array) -> bool:
    """Whether ``x`` is inside a transformation of JAX or of ``torch.func``."""
    if hasattr(x, "requires_grad"):
        return sys.modules["torch"]._C._functorch.is_functorch_wrapped_tensor(x)
    return "jax" in sys.modules and isinstance(x, sys.modules["jax"].core.Tracer)


def constant(x: Array) -> Array:
    """``x``, hidden from automatic differentiation."""
    if not is_tracked(x):
        return x
    return (
        x.detach() if hasattr(x, "detach") else sys.modules["jax"].lax.stop_gradient(x)
    )


def to_host(x: Array) -> np.ndarray:
    """``x`` as a NumPy array, for results that leave the backend by their nature."""
    return np.asarray(ar.to_numpy(resolved(constant(x))))
