"""Whole functions and loops that JAX compiles in one piece.

Eager JAX compiles each operation for each new shape, and reading a value makes any
device wait. A `fused` function does neither more than once.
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
from .tracing import is_traced, surely

State = TypeVar("State")

# Inside a fused function, a failed factorisation shows in the result.
checked_at_the_end = ContextVar("checked_at_the_end", default=False)


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a function of arrays and hashable constants, and check its result once.

    Its first argument is an array. If that result, or the first of several, is not
    finite, it runs again step by step, with every check and fallback.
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
        run = _compiled(attempt, _static(args)) if backend == "jax" else attempt
        result, is_finite = run(*args)
        return result if is_traced(is_finite) or is_finite else function(*args)

    return call


def one_piece(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `fused`, for a function that cannot fail and so needs no check."""

    @wraps(function)
    def call(*args: Any) -> Any:
        if type(args[0]) is np.ndarray or ar.infer_backend(args[0]) != "jax":
            return function(*args)
        return _compiled(function, _static(args))(*args)

    return call


def _static(args: Sequence[Any]) -> tuple[int, ...]:
    return tuple(
        n for n, x in enumerate(args) if not isinstance(x, sys.modules["jax"].Array)
    )


@cache
def _compiled(
    function: Callable[..., Any], static: tuple[int, ...]
) -> Callable[..., Any]:
    return sys.modules["jax"].jit(function, static_argnums=static)


def iterate(
    step: Callable[[State], tuple[State, Array]],
    state: State,
    record: Array,
    unfinished: Callable[[State], Array],
    max_steps: int,
) -> tuple[State, Array]:
    """Take steps while any entry is unfinished. Returns the stack of their records too.

    The stack begins with ``record``, and may end with rows that no step has filled.
    """
    if not (is_traced(record) and ar.infer_backend(record) == "jax"):
        records = [record]
        for _ in range(max_steps):
            state, record = step(state)
            records.append(record)
            if surely(~unfinished(state)):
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
