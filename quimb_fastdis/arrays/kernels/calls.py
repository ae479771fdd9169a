"""Which arrays go to the compiled kernels, and how. Numba is loaded on first use."""

import math
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

import autoray as ar
import numpy as np

from ...numerics.backend import Array, Dims, eps
from ...numerics.matrices import generic
from ...numerics.tracing import requires_grad
from ..fast import LOW_RANK_SHARE, power_steps_for, swap_outputs
from ..polish import MOMENTUM, MOST_STEPS_AHEAD, Record

# Beyond these sizes of k and of one tensor, NumPy's BLAS is faster than the kernels.
# For qubit gates in double precision, that point comes four times later.
_LARGEST_K, _LARGEST_TENSOR = 64, 2**18
# The same for the polished method: its k, and the bytes in a row of its density matrix.
_LARGEST_POLISHED_K, _LARGEST_ROW = 9, 2048
# The kernel allocates its record of the steps in advance.
_MOST_STEPS = 1000
# A batch gets one thread for this many elements, which take longer than starting it.
_THREAD_SHARE = 20_000


def _is_small(shape: Sequence[int], dtype: np.dtype) -> bool:
    k, a, b = shape[-3:]
    factor = 4 if k <= 4 and dtype.char in "dD" else 1
    return k <= _LARGEST_K and k * a * b <= factor * _LARGEST_TENSOR


def kernel_view(A: Array) -> np.ndarray | None:
    """A small torch or JAX array on the CPU as NumPy's, without a copy. Else None."""
    if type(A) is np.ndarray:
        return None
    view = None
    if getattr(A, "is_cpu", False):
        try:
            view = A.numpy(force=True)
        except (
            RuntimeError,
            TypeError,
        ):  # inside torch.func, sparse or in half precision
            return None
    elif ar.infer_backend(A) == "jax" and not requires_grad(A):
        device, *others = A.devices()
        view = None if others or device.platform != "cpu" else np.asarray(A)
    return view if view is not None and _is_small(view.shape, view.dtype) else None


def from_view(U: np.ndarray, A: Array) -> Array:
    """A result on `kernel_view` of A, as an array of A's library."""
    if hasattr(A, "is_cpu"):
        return sys.modules["torch"].from_numpy(U)
    return sys.modules["jax"].device_put(U, *A.devices())


def fast_kernel(
    A: Array, dims: Dims, r: Array, i_major: bool
) -> tuple[np.ndarray, int] | None:
    """The fast unitaries and the number of tensors declined, whose first entry is NaN.

    None if A is not of a type and shape that the kernel takes.
    """
    if type(A) is not np.ndarray:
        return None
    shape = A.shape
    if (options := _fast_options(shape[-3:], dims, i_major, A.dtype)) is None:
        return None
    tensors, k = _as_stack(A), shape[-3]
    U = np.zeros((len(tensors), k, k), tensors.dtype)
    is_double = U.dtype == A.dtype
    vectors = (r if is_double else r.astype(U.dtype)).reshape(-1, k)
    declined = _run(_kernel("fast", "fast_unitaries"), (tensors, vectors, U), options)
    U = U[0] if len(shape) == 3 else U.reshape(*shape[:-2], k)
    return U if is_double else U.astype(A.dtype), declined


@lru_cache(maxsize=1024)
def _fast_options(
    shape: tuple[int, int, int], dims: Dims, i_major: bool, dtype: np.dtype
) -> tuple[Any, ...] | None:
    """The kernel's last arguments. Finding them takes as long as the smallest gate."""
    _, a, b = shape
    steps = power_steps_for(shape, dims)
    if (
        not _is_small(shape, dtype)
        or dims[0] > a
        or dims[1] > b
        or (steps and dims[0] < dims[1])
    ):
        return None
    probe = generic(1, max(a, b), np.ones(1))[0]
    precision, unit = float(np.finfo(dtype).eps), 1j if dtype.kind == "c" else 0.0
    return *dims, i_major, steps, LOW_RANK_SHARE, probe, precision, unit


def polish_kernel(
    A: Array,
    dims: Dims,
    start: Array,
    max_steps: int,
    tol: float,
    entropy: Array = None,
) -> tuple[np.ndarray, Record] | None:
    """The result of `polish`, or None if any tensor needs the general code."""
    k, a, b = A.shape[-3:]
    if (
        type(A) is not np.ndarray
        or not _is_small(A.shape, A.dtype)
        or max_steps > _MOST_STEPS
    ):
        return None
    row = min(dims[0] * a, dims[1] * b) * (16 if A.dtype.kind == "c" else 8)
    if k > _LARGEST_POLISHED_K or row > _LARGEST_ROW:
        return None
    # The kernel takes the density matrix of the left side, so that must be the smaller.
    mirror = dims[0] * a > dims[1] * b
    tensors = _as_stack(A.swapaxes(-1, -2) if mirror else A)
    count, known = len(tensors), math.nan if entropy is None else float(entropy)
    U, eye = start.reshape(count, k, k), np.eye(k, dtype=tensors.dtype)
    if mirror:
        U, eye, dims = swap_outputs(U, dims), swap_outputs(eye, dims), dims[::-1]
    U = np.array(U, tensors.dtype, order="C")
    costs, outcomes = np.empty((count, max_steps + 1)), np.empty((count, 2), np.int64)
    if _run(
        _kernel("polish", "polished_unitaries"),
        (tensors, U, costs, outcomes),
        (eye, known, dims[0], (tol, 8 * eps(A), MOMENTUM, float(MOST_STEPS_AHEAD))),
    ):
        return None
    U = (swap_outputs(U, dims) if mirror else U).reshape(start.shape)
    return U.astype(A.dtype, copy=False), Record(
        costs.T, outcomes[:, 0], outcomes[:, 1]
    )


def _as_stack(A: np.ndarray) -> np.ndarray:
    """A as a stack in double precision and one layout, so that two compilations do."""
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
    count, shares = len(stacks[0]), stacks[0].size // _THREAD_SHARE
    if count == 1 or shares <= 1 or (threads := min(count, shares, _threads())) == 1:
        return kernel(*stacks, *options)
    # A pool that lives for one call survives a fork, which Numba's own may not.
    parts = [np.array_split(stack, threads) for stack in stacks]
    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(lambda *part: kernel(*part, *options), *parts))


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
