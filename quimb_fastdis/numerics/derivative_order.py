"""Errors for derivatives of a higher order than a computation has right."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import autoray as ar

from .backend import Array
from .tracing import is_traced, known_to_hold, requires_grad


def right_to_order(x: Array, order: int, reason: str, unless: Array = None) -> Array:
    """``x``, whose derivative beyond this order raises an error with this reason.

    With a condition ``unless`` that holds, all derivatives pass. Under JAX's jit the
    condition is not known in time, and a wrong derivative becomes NaN.
    """
    if not requires_grad(x) or (unless is not None and known_to_hold(unless)):
        return x
    kind = ["gradient", "second derivative"][order]
    message = f"The {kind} is not available here, since {reason}"
    total = x.sum().real
    if ar.infer_backend(x) == "torch":
        return x + _torch_zero().apply(total, order, message)
    is_right = unless.all() if unless is not None and is_traced(unless) else None
    return x + _jax_zero(order, message)(total, is_right)


@cache
def _torch_zero() -> Any:
    """A function that is zero, as are its derivatives up to an order."""
    torch = sys.modules["torch"]

    def slope(context: Any, change: Array) -> Array:
        if not context.order:
            raise NotImplementedError(context.message)
        (x,) = context.saved_tensors
        return change * zero.apply(x, context.order - 1, context.message)

    def remember(context: Any, inputs: Any, output: Array) -> None:
        x, context.order, context.message = inputs
        context.save_for_backward(x)
        context.save_for_forward(x)

    members = {
        "generate_vmap_rule": True,
        "forward": staticmethod(lambda x, order, message: torch.zeros_like(x)),
        "setup_context": staticmethod(remember),
        "backward": staticmethod(lambda context, g: (slope(context, g), None, None)),
        "jvp": staticmethod(lambda context, tangent, *_: slope(context, tangent)),
    }
    zero: Any = type("Zero", (torch.autograd.Function,), members)
    return zero


@cache
def _jax_zero(order: int, message: str) -> Callable[[Array, Array], Array]:
    """The result of `_torch_zero`, for JAX."""
    jax = sys.modules["jax"]
    zero = jax.custom_jvp(lambda x, is_right: jax.numpy.zeros_like(x))

    def with_tangent(values: Any, tangents: Any) -> tuple[Array, Array]:
        x, is_right = values
        if order:
            slope = _jax_zero(order - 1, message)(x, is_right)
        elif is_right is None:
            raise NotImplementedError(message)
        else:
            slope = jax.numpy.where(is_right, 0, jax.numpy.nan).astype(x.dtype)
        return zero(x, is_right), slope * tangents[0]

    zero.defjvp(with_tangent)
    return zero
