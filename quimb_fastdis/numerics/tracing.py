"""Automatic differentiation."""

import autoray as ar
import numpy as np

from .backend import Array, resolved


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


def to_host(x: Array) -> np.ndarray:
    """``x`` as a NumPy array, for results that leave the backend by their nature."""
    return np.asarray(ar.to_numpy(resolved(constant(x))))
