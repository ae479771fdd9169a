"""Matrix factorisations, with a fallback if one does not converge. All take stacks."""

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import lru_cache
from typing import Any

import autoray as ar
import numpy as np
import scipy.linalg
from autoray import get_namespace

from . import lapack
from .backend import RAISING, Array, convert, eps
from .derivative_order import right_to_order
from .jit import checked_at_the_end, jit_checked, jit_compiled
from .matrices import Table, dagger, generic, pad, phase
from .stacked_qr import householder_qr, is_gpu_stack
from .tracing import is_traced, known_to_hold, requires_grad, stop_gradient, to_host

# cuSOLVER's batched eigh, which torch calls on CUDA, refuses more than about 32,000
# matrices. CuPy gets the same limit.
MAX_BATCH = 2**14

# A plain QR loses two digits in a row that is this much smaller than the largest row.
_STEEP = 1e-2


def _in_chunks(factorise: Callable[[Array], Any], M: Array) -> Any:
    """``factorise(M)``, on at most `MAX_BATCH` matrices of the stack at a time."""
    batch = M.shape[:-2]
    if math.prod(batch) <= MAX_BATCH:
        return factorise(M)
    flat = M.reshape(-1, *M.shape[-2:])
    parts = [factorise(flat[n : n + MAX_BATCH]) for n in range(0, len(flat), MAX_BATCH)]

    def join(chunks: Sequence[Array]) -> Array:
        whole = get_namespace(M).concatenate(chunks)
        return whole.reshape(*batch, *whole.shape[1:])

    if isinstance(parts[0], tuple):
        return tuple(join(chunks) for chunks in zip(*parts))
    return join(parts)


def _descending_eigh(H: Array) -> tuple[Array, Array]:
    if isinstance(H, np.ndarray):
        return lapack.eigh(H)
    w, V = get_namespace(H).linalg.eigh(-H)
    return -w, V


def _backend_svd(M: Array) -> tuple[Array, Array, Array]:
    if isinstance(M, np.ndarray):
        return lapack.svd(M)
    return get_namespace(M).linalg.svd(M, full_matrices=False)


def _backend_qr(M: Array, mode: str = "reduced") -> Any:
    if is_gpu_stack(M):
        Q, R = householder_qr(M)
        return R if mode == "r" else (Q, R)
    if ar.infer_backend(M) == "jax":  # autoray may wrap it so that it takes no stacks
        return sys.modules["jax"].numpy.linalg.qr(M, mode=mode)
    return get_namespace(M).linalg.qr(M, mode=mode)


def qr_diagonal(M: Array) -> tuple[Array, Array]:
    """Q and the diagonal of R, for a matrix that is square or tall."""
    if isinstance(M, np.ndarray):
        return lapack.qr_diagonal(M)
    Q, R = _backend_qr(M)
    return Q, R.diagonal(0, -2, -1)


def gram(M: Array) -> Array:
    """``M M†``."""
    return lapack.gram(M) if isinstance(M, np.ndarray) else M @ dagger(M)


def raising_on_failure(like: Array) -> AbstractContextManager[Any]:
    """The context in which a failed factorisation of such an array raises an error."""
    if type(like) is np.ndarray or ar.infer_backend(like) != "cupy":
        return nullcontext()
    import cupyx

    # CuPy otherwise ignores the failure, and returns finite nonsense.
    return cupyx.errstate(linalg="raise")


def _attempt(factorise: Callable[[Array], Any], M: Array) -> Any:
    """The factors of M, or None if the iteration did not converge."""
    backend = "numpy" if type(M) is np.ndarray else ar.infer_backend(M)
    try:
        if backend == "cupy":
            with raising_on_failure(M):
                return _in_chunks(factorise, M)
        factors = _in_chunks(factorise, M) if backend == "torch" else factorise(M)
    except Exception as error:
        # Each backend has its own class for this error, but all have this name.
        if type(error).__name__.endswith("LinAlgError"):
            return None
        raise
    if backend in RAISING or checked_at_the_end.get() or is_traced(M):
        return factors
    first = factors[0] if isinstance(factors, tuple) else factors
    return factors if get_namespace(first).isfinite(first).all() else None


def eigh(H: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors of a positive semidefinite H."""
    factors = _attempt(_descending_eigh, H)
    if factors is None:
        V, w, _ = svd(H)
        return w, V
    return factors


def eigvalsh(H: Array) -> Array:
    """Eigenvalues, largest first, of a positive semidefinite H."""
    xp = get_namespace(H)
    w = _attempt(xp.linalg.eigvalsh, H)
    if w is None:
        return singular_values(H)
    return w[..., ::-1] if type(w) is np.ndarray else xp.flip(w, (-1,))


@jit_checked
def svd(M: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition ``U, s, Vh``."""
    if M.shape[-2] < M.shape[-1]:  # LAPACK is faster on a tall matrix
        V, s, U = svd(M.swapaxes(-1, -2))
        return U.swapaxes(-1, -2), s, V.swapaxes(-1, -2)
    factors = _attempt(_backend_svd, M)
    if factors is not None:
        return factors
    if not isinstance(M, np.ndarray):  # another basis usually converges
        G = qr_diagonal(generic(M.shape[-1], M.shape[-1], M))[0]
        factors = _attempt(_backend_svd, M @ G)
        if factors is not None:
            U, s, Vh = factors
            return U, s, Vh @ dagger(G)
    U, s, Vh = scipy.linalg.svd(to_host(M), False, lapack_driver="gesvd")
    return convert(U, M), convert(s, M.real), convert(Vh, M)


def singular_values(M: Array) -> Array:
    """Singular values, largest first."""
    if requires_grad(M) and M.ndim == 2:
        s = _singular_values(stop_gradient(M))
        are_apart = s - pad(s[1:], len(s)) > eps(s) ** 0.4 * s + eps(s) ** 0.75 * s[0]
        M = right_to_order(M, 1, "Schmidt values are equal or zero.", unless=are_apart)
    return _singular_values(M)


def _singular_values(M: Array) -> Array:
    linalg = get_namespace(M).linalg
    if hasattr(M, "requires_grad"):  # torch's svd has no compute_uv
        s = _attempt(linalg.svdvals, M)
    else:
        s = _attempt(lambda X: linalg.svd(X, compute_uv=False), M)
    return svd(M)[1] if s is None else s


def log_det(H: Array) -> Array:
    """The logarithm of the determinant of a positive definite H."""
    if type(H) is np.ndarray:  # Cholesky's factorisation takes half the time of LU
        with suppress(np.linalg.LinAlgError):
            return 2 * np.log(np.linalg.cholesky(H).diagonal(0, -2, -1).real).sum(-1)
    return get_namespace(H).linalg.slogdet(H)[1]


def inverse(M: Array) -> Array:
    """The inverse of a well-conditioned matrix."""
    return lapack.inverse(M) if lapack.is_small(M) else get_namespace(M).linalg.inv(M)


def polar(M: Array) -> Array:
    """The isometry nearest to M."""
    U, _, Vh = svd(M)
    return U @ Vh


def nearer_to_unitary(U: Array) -> Array:
    """One Newton step towards `polar`, which squares a small distance from it."""
    return 1.5 * U - U @ (dagger(U) @ U) / 2


def column_phases(V: Array) -> Array:
    """Phases to divide out of V's columns, so that all backends agree on V."""
    return phase(generic(1, V.shape[-2], V) @ V)


def settle_ties(V: Array, weights: Array, floor: Array, count: int) -> Array:
    """``count`` eigenvectors that do not depend on the choice among tied weights.

    The eigenvectors are fixed random vectors, each projected on the eigenspace of its
    own weight. Weights that differ by less than ``floor`` are tied, and weights below
    ``floor`` are zero.
    """
    G = generic(V.shape[-2], count, V)
    wanted = pad(weights, count)[..., None, :count]
    floor = floor[..., None]
    weights = weights[..., None]
    is_tied = (abs(weights - wanted) <= floor) & (weights > floor)  # [all, wanted]
    projected = V @ (is_tied * (dagger(V) @ G))
    V = get_namespace(V).where(wanted <= floor, G, projected)
    return qr_diagonal(V)[0]


def reproducible_eigh(H: Array) -> tuple[Array, Array]:
    """The result of `eigh`, with the same eigenvectors on every backend."""
    weights, V = eigh(H)
    floor = weights[..., :1] * eps(H) ** 0.75
    if not known_to_hold(weights[..., :-1] - weights[..., 1:] > floor):
        V = settle_ties(V, weights, floor, H.shape[-1])
    return weights, V / column_phases(V)


@jit_compiled
def qr(M: Array) -> tuple[Array, Array]:
    """The thin QR decomposition whose R has a real diagonal, never negative."""
    Q, R = lapack.qr(M) if type(M) is np.ndarray else _backend_qr(M)
    phases = phase(R.diagonal(0, -2, -1))
    return Q * phases[..., None, :], R * phases.conj()[..., None]


def r_factor(M: Array) -> Array:
    """The R of `qr`, without the work of Q where the backend allows."""
    if requires_grad(M):
        return _r_factor_with_gradient(M)
    R = lapack.r_factor(M) if type(M) is np.ndarray else _backend_qr(M, mode="r")
    R = R[1] if isinstance(R, tuple) else R  # torch adds an empty Q
    return R * phase(R.diagonal(0, -2, -1)).conj()[..., None]


def _r_factor_with_gradient(M: Array) -> Array:
    """R for one matrix. At low rank, QR has no derivative, and Q is held constant."""
    Q, R = qr(stop_gradient(M))
    if len(M) <= M.shape[1]:
        return dagger(Q) @ M
    xp = get_namespace(M)
    has_full_rank = (abs(R.diagonal()) > eps(M) ** 0.5 * xp.max(abs(R), axis=0)).all()
    if known_to_hold(has_full_rank):
        return qr(M)[1]
    # A change of Q changes the singular values at second order only.
    R = dagger(Q) @ right_to_order(M, 1, "a bond has low rank.", unless=has_full_rank)
    if not is_traced(M):
        return R
    return xp.where(has_full_rank, qr(xp.where(has_full_rank, M, Q))[1], R)


def graded_qr(M: Array) -> tuple[Array, Array]:
    """``M = Q R`` with an isometry Q, accurate even in tiny rows and tiny columns.

    Householder's QR has this accuracy if the largest rows come first, and the columns
    are pivoted (Powell and Reid, 1969). Not every backend can pivot, so each column
    gets a generic share of the smaller columns. A larger column would swamp it.
    """
    xp = get_namespace(M)
    sizes = xp.max(abs(M), axis=1)
    if known_to_hold((sizes > _STEEP * sizes.max()) | (sizes == 0)):
        return qr(M)
    rows = xp.argsort(-sizes)
    columns = xp.argsort(-xp.max(abs(M), axis=0))
    mixing, inverse = _triangular_mixing(M.shape[1])
    Q, R = qr(M[rows][:, columns] @ mixing.like(M))
    R = R @ inverse.like(M)
    return Q[xp.argsort(rows)], R[:, xp.argsort(columns)]


@lru_cache(maxsize=32)
def _triangular_mixing(size: int) -> tuple[Table, Table]:
    """A generic lower triangular matrix that is well conditioned, and its inverse."""
    G = np.random.default_rng(0).normal(size=(size, size))
    mixing = np.linalg.cholesky(np.eye(size) + G @ G.T / size)
    return Table(mixing), Table(np.tril(np.linalg.inv(mixing)))


def is_isometry(M: Array) -> bool:
    """Whether M's columns are orthonormal up to rounding, tested on one vector."""
    with np.errstate(all="ignore"):
        return bool(_passes_as_isometry(stop_gradient(M)))


@jit_compiled
def _passes_as_isometry(M: Array) -> Array:
    probe = generic(M.shape[1], 1, M)
    return abs(dagger(dagger(M @ probe) @ M) - probe).max() < 1000 * eps(M)
