"""Small NumPy tensors, which go to the compiled kernel, and threads for their batches.

At these sizes a call into NumPy costs more than the arithmetic that it does.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from ..numerics.backend import Array, Dims, eps, is_complex
from ..numerics.matrices import generic

# Beyond these sizes of k, and of a and b, LAPACK wins.
_LARGEST_K, _LARGEST_LEG = 36, 8
# A thread pays from this many elements of A on.
_THREAD_SHARE = 20_000
_PROBE = generic(1, _LARGEST_LEG, np.ones(1))[0]


def fits_kernel(A: Array, dims: Dims) -> bool:
    """Whether A is small, and of a shape that the paper's main text covers."""
    return (
        type(A) is np.ndarray
        and A.shape[-3] <= _LARGEST_K
        and dims[0] <= A.shape[-2] <= _LARGEST_LEG
        and dims[1] <= A.shape[-1] <= _LARGEST_LEG
    )


def kernel_unitaries(
    A: np.ndarray, dims: Dims, r: np.ndarray, i_major: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The fast unitaries, and a mask of any tensors that need the general code."""
    *batch, k, a, b = A.shape
    # One type and one memory order, so that the kernel compiles once.
    tensors = np.array(A, complex, order="C", copy=None if A.flags.writeable else True)
    tensors = tensors.reshape(-1, k, a, b)
    vectors = np.asarray(r, complex).reshape(-1, k)
    U, declined = np.empty((len(tensors), k, k), complex), np.zeros(len(tensors), bool)
    kernel, constants = _kernel(), (*dims, i_major, _PROBE, eps(A))
    threads = min(A.size // _THREAD_SHARE, _threads()) if A.size > _THREAD_SHARE else 1
    if threads == 1:
        count = kernel(tensors, vectors, U, declined, *constants)
    else:
        # A pool that lives for one call survives a fork, which Numba's own may not.
        parts = [np.array_split(x, threads) for x in (tensors, vectors, U, declined)]
        with ThreadPoolExecutor(threads) as pool:
            count = sum(pool.map(lambda *part: kernel(*part, *constants), *parts))
    if count:
        U[declined] = 0
    U = U.reshape(*batch, k, k)
    if A.dtype != U.dtype:
        U = (U if is_complex(A) else U.real).astype(A.dtype)
    return U, declined.reshape(batch) if count else None


@cache
def _kernel() -> Callable[..., int]:
    """Loaded on first use, so that importing the package costs nothing more."""
    from . import kernel

    return kernel.fast_unitaries


def _threads() -> int:
    """As many as Numba or OpenMP has been told to use."""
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
