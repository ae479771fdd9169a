"""Which arrays go to the compiled kernels, and how. Numba is loaded on first use."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from importlib import import_module
from typing import Any

import numpy as np

from ...numerics.backend import Array, Dims, eps
from ...numerics.matrices import dagger, generic
from ..bases import lowdin
from ..cuts.cut import left_is_smaller
from ..fast import (
    LOW_RANK_SHARE,
    LastStep,
    LastSteps,
    Unitaries,
    power_steps_for,
    swap_outputs,
)
from ..problem import Problem
from ..refine.polish import MOST_STEPS_AHEAD, Record

# Above this size of k, NumPy's BLAS is faster than the kernels.
_LARGEST_K = 144

# Above this many elements in one tensor, NumPy's BLAS is faster than the kernels. In
# single precision the limit is a quarter, since the kernels first convert to double.
_LARGEST_TENSOR = 2**20

# The polished kernel's quartic form has k⁴ coefficients. It saves time up to this k.
_LARGEST_POLISHED_K = 9

# If a row of the density matrix has more bytes, LAPACK is faster than the polished
# kernel.
_LARGEST_ROW = 2048

# The polished kernel allocates its record of the steps in advance.
_MOST_STEPS = 1000

# A batch gets one thread for each this many elements. Fewer elements would take less
# time than starting the thread.
_THREAD_SHARE = 20_000


def _is_small(shape: Sequence[int], dtype: np.dtype) -> bool:
    k, a, b = shape[-3:]
    largest = _LARGEST_TENSOR if dtype.char in "dD" else _LARGEST_TENSOR // 4
    return k <= _LARGEST_K and k * a * b <= largest


def is_small(A: np.ndarray) -> bool:
    """Whether ``A[..., k, a, b]`` is small enough for the kernels."""
    return _is_small(A.shape, A.dtype)


def fast_kernel(
    A: Array, dims: Dims, r: Array, last_steps: LastSteps
) -> tuple[Unitaries, int] | None:
    """The fast unitaries by each last step, and the number of tensors declined.

    A declined tensor has NaN as the first entry of each of its unitaries. The result is
    None if A is not of a type and shape that the kernel takes.
    """
    if type(A) is not np.ndarray:
        return None
    shape = A.shape
    options = _fast_options(shape[-3:], dims, last_steps, A.dtype)
    if options is None:
        return None
    k = shape[-3]
    tensors = _as_stack(A)
    is_double = tensors.dtype == A.dtype
    vectors = (r if is_double else r.astype(tensors.dtype)).reshape(-1, k)
    U = np.zeros((len(tensors), k, k), tensors.dtype)
    kernel = _kernel("fast_kernel", "fast_unitaries")
    rows = U  # unless Löwdin's step needs them, the kernel does not touch the rows
    if LastStep.LOWDIN in last_steps:
        kernel = partial(_with_lowdin, kernel, eps(A))
        rows = np.zeros_like(U)
    weights = np.empty((len(tensors), k))
    declined = _run(kernel, (tensors, vectors, U, rows, weights), options)
    found = []
    for step in last_steps:
        stack = rows if step is LastStep.LOWDIN else U
        stack = stack[0] if len(shape) == 3 else stack.reshape(*shape[:-2], k)
        found.append(stack if is_double else stack.astype(A.dtype))
    return tuple(found), declined


def _with_lowdin(
    kernel: Callable[..., int],
    precision: float,
    tensors: np.ndarray,
    vectors: np.ndarray,
    U: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    *options: Any,
) -> int:
    """Call the kernel, and in the same thread make Löwdin's U from the ``rows``."""
    declined = kernel(tensors, vectors, U, rows, weights, *options)
    if len(U) == 1 and not declined:  # one matrix goes to LAPACK directly
        rows[0] = dagger(lowdin(dagger(rows[0]), weights[0], precision))
        return 0
    rows[:, 0, 0] += 0 * U[:, 0, 0]  # keeps the NaN that marks a declined tensor
    done = np.flatnonzero(~np.isnan(U[:, 0, 0]))
    # This many matrices fit in the cache.
    count = math.ceil(_THREAD_SHARE / U.shape[-1] ** 2)
    for start in range(0, len(done), count):
        part = done[start : start + count]
        rows[part] = dagger(lowdin(dagger(rows[part]), weights[part], precision))
    return declined


@lru_cache(maxsize=1024)
def _fast_options(
    shape: tuple[int, int, int], dims: Dims, last_steps: LastSteps, dtype: np.dtype
) -> tuple[Any, ...] | None:
    """The kernel's last arguments, cached since they cost as much as a tiny gate."""
    _, a, b = shape
    chi1, chi2 = dims
    steps = power_steps_for(shape, dims)
    if not _is_small(shape, dtype) or chi1 > a or chi2 > b:
        return None
    if steps and chi1 < chi2:  # the mirrored tensor goes to the kernel instead
        return None
    probe = generic(1, max(a, b), np.ones(1))[0]
    precision = float(np.finfo(dtype).eps)
    imaginary_unit = 1j if dtype.kind == "c" else 0.0
    i_major = LastStep.J_MAJOR not in last_steps
    has_step_6 = last_steps != (LastStep.LOWDIN,)
    rule = i_major, has_step_6, LastStep.LOWDIN in last_steps, steps, LOW_RANK_SHARE
    return chi1, chi2, *rule, probe, precision, imaginary_unit


def polish_kernel(
    problem: Problem, start: Array, max_steps: int, tol: float
) -> tuple[np.ndarray, Record] | None:
    """`polish` from one start, or None if any tensor needs the general code."""
    (A,), dims, sectors = problem
    if type(A) is not np.ndarray or not is_small(A):
        return None
    k, a, b = A.shape[-3:]
    row_bytes = min(dims[0] * a, dims[1] * b) * (16 if A.dtype.kind == "c" else 8)
    if k > _LARGEST_POLISHED_K or row_bytes > _LARGEST_ROW or max_steps > _MOST_STEPS:
        return None
    U = start.reshape(-1, k, k)
    eye, mask = _identity_and_ones(k, A.dtype)
    if sectors is not None:
        mask = sectors.mask.values
    # The kernel takes the density matrix of the left side.
    is_mirrored = not left_is_smaller(A, dims)
    if is_mirrored:
        A = A.swapaxes(-1, -2)
        U = swap_outputs(U, dims)
        eye = swap_outputs(eye, dims)
        mask = swap_outputs(mask, dims)
        dims = dims[1], dims[0]
    U = np.array(U, eye.dtype, order="C")
    costs = np.empty((len(U), max_steps + 1))
    outcomes = np.empty((len(U), 2), np.int64)
    rule = tol, 8 * eps(A), float(MOST_STEPS_AHEAD)
    kernel = _kernel("polish_kernel", "polished_unitaries")
    stacks = _as_stack(A), U, costs, outcomes
    declined = _run(kernel, stacks, (eye, mask, dims[0], rule))
    if declined:
        return None
    if is_mirrored:
        U = swap_outputs(U, dims)
    U = U.reshape(start.shape).astype(A.dtype, copy=False)
    return U, Record(costs.T, outcomes[:, 0], outcomes[:, 1])


@cache
def _identity_and_ones(k: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    return np.eye(k, dtype=np.result_type(dtype, float)), np.ones((k, k))


def _as_stack(A: np.ndarray) -> np.ndarray:
    """A as a contiguous stack in double precision, so two compilations are enough."""
    if not (A.flags.carray and A.dtype.char in "dD"):
        A = np.array(A, np.result_type(A, float), order="C")
    return A[None] if A.ndim == 3 else A.reshape(-1, *A.shape[-3:])


@cache
def _kernel(module: str, name: str) -> Callable[..., int]:
    return getattr(import_module(f".{module}", __package__), name)


def _run(
    kernel: Callable[..., int], stacks: Sequence[np.ndarray], options: Sequence[Any]
) -> int:
    """Call a kernel, on several threads for a large batch."""
    count = len(stacks[0])
    shares = stacks[0].size // _THREAD_SHARE
    threads = min(count, shares, _threads()) if count > 1 and shares > 1 else 1
    if threads == 1:
        return kernel(*stacks, *options)
    parts = zip(*(np.array_split(stack, threads) for stack in stacks))
    declined = 0
    jobs = []
    # A pool that lives for one call survives a fork, which Numba's own may not.
    with ThreadPoolExecutor(threads) as pool:
        for part in parts:
            try:
                jobs.append(pool.submit(kernel, *part, *options))
            except RuntimeError:  # once the main thread has ended, a pool takes no work
                declined += kernel(*part, *options)
    return declined + sum(job.result() for job in jobs)


def _threads() -> int:
    """As many threads as Numba or OpenMP has been told to use."""
    import numba

    try:
        numba.threading_layer()
    except ValueError:  # asking for the number would start Numba's pool
        threads = numba.config.NUMBA_NUM_THREADS
    else:
        threads = numba.get_num_threads()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdecimal() and "NUMBA_NUM_THREADS" not in os.environ:
        return max(1, min(threads, int(limit)))
    return threads
