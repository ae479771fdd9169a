"""Functions and loops that JAX compiles as a whole.

Eager JAX compiles each operation for each new shape, and waits for the device whenever
a value is read. A compiled function is compiled once and waited for once. Other
backends run these functions as they are.
"""

import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, TypeVar

import autoray as ar
import numpy as np
from autoray import get_namespace

from .backend import RAISING, Array
from .tracing import is_traced, known_to_hold, requires_grad

State = TypeVar("State")

# For arrays up to this size on a CPU, XLA's optimisations take longer than they save.
_SMALL = 2**14
_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

# True inside a `jit_checked` function, where a failed factorisation shows as NaN in the
# result.
checked_at_the_end = ContextVar("checked_at_the_end", default=False)


def jit_checked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of arrays and hashable values, and check its result once.

    Its first argument must be an array. If its first result is not finite, it runs
    again without compilation, and so with every check and fallback.
    """

    def attempt(*args: Any) -> tuple[Any, Array]:
        token = checked_at_the_end.set(True)
        try:
            result = function(*args)
        finally:
            checked_at_the_end.reset(token)
        first = result[0] if isinstance(result, tuple) else result
        return result, get_namespace(first).isfinite(first).all()

    @wraps(function)
    def call(*args: Any) -> Any:
        if type(args[0]) is np.ndarray or checked_at_the_end.get():
            return function(*args)
        backend = ar.infer_backend(args[0])
        if backend in RAISING:
            return function(*args)
        if backend == "jax":
            result, is_finite = _jitted(attempt, args)
        else:
            result, is_finite = attempt(*args)
        if is_traced(is_finite) or is_finite:
            return result
        return function(*args)

    return call


def jit_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that cannot fail: `jit_checked` without the check."""

    @wraps(function)
    def call(*args: Any) -> Any:
        if type(args[0]) is np.ndarray or ar.infer_backend(args[0]) != "jax":
            return function(*args)
        return _jitted(function, args)

    return call


def _jitted(function: Callable[..., Any], args: Sequence[Any]) -> Any:
    jax = sys.modules["jax"]
    static = tuple(n for n, x in enumerate(args) if not isinstance(x, jax.Array))
    arrays = [x for x in args if isinstance(x, jax.Array)]
    # Only an outermost call may set the compiler's options.
    is_outermost = not any(map(requires_grad, arrays)) and not is_traced(args[0])
    is_quick = (
        is_outermost
        and max(x.size for x in arrays) <= _SMALL
        and all(device.platform == "cpu" for device in args[0].devices())
    )
    return _compiled(function, static, is_quick)(*args)


@cache
def _compiled(
    function: Callable[..., Any], static: tuple[int, ...], is_quick: bool
) -> Callable[..., Any]:
    jax = sys.modules["jax"]
    options = _QUICK if is_quick else None
    return jax.jit(function, static_argnums=static, compiler_options=options)


def iterate(
    step: Callable[[State], tuple[State, Array]],
    state: State,
    record: Array,
    unfinished: Callable[[State], Array],
    max_steps: int,
) -> tuple[State, Array]:
    """Repeat ``step`` while any member of a batch is unfinished, also under jit.

    Each step returns the new state and a record. The result is the last state and the
    stack of records. The stack begins with ``record``, and under jit it is padded to
    ``max_steps``.
    """
    if not (is_traced(record) and ar.infer_backend(record) == "jax"):
        records = [record]
        for _ in range(max_steps):
            state, record = step(state)
            records.append(record)
            if known_to_hold(~unfinished(state)):
                break
        return state, get_namespace(record).stack(records)
    jax = sys.modules["jax"]

    def body(carried: tuple[Any, State, Array]) -> tuple[Any, State, Array]:
        n, state, records = carried
        state, record = step(state)
        return n + 1, state, records.at[n + 1].set(record)

    def going(carried: tuple[Any, State, Array]) -> Array:
        return (carried[0] < max_steps) & unfinished(carried[1]).any()

    records = jax.numpy.broadcast_to(record, (max_steps + 1, *record.shape))
    return jax.lax.while_loop(going, body, (0, state, records))[1:]
