"""The fast algorithm for any shape: the paper's Appendix B, and what it leaves out."""

from autoray import get_namespace
from numpy.random import Generator

from ..numerics.backend import Array, Dims, eps
from ..numerics.jit import jit_checked
from ..numerics.linalg import eigvalsh
from ..numerics.matrices import dagger, gaussian, pad
from ..numerics.scale import normalized_batch
from ..numerics.tracing import known_to_hold
from .bases import leading_basis
from .fast import algorithm_1
from .kernel_calls import fits_kernel, kernel_unitaries


def random_vector(A: Array, rng: Generator) -> Array:
    """The algorithm's one random input, ``r[..., 1, k]``, for each tensor of A."""
    return gaussian(rng, (*A.shape[:-3], 1, A.shape[-3]), like=A)


def fast_unitary(A: Array, dims: Dims, r: Array, other_order: bool = False) -> Array:
    """The fast unitary of ``A[..., k, a, b]``, as a matrix ``U[..., (i, j), k]``."""
    if not fits_kernel(A, dims):
        return general_unitary(A, dims, r, other_order)
    U, declined = kernel_unitaries(A, dims, r, (dims[0] <= dims[1]) != other_order)
    if declined is None:
        return U
    if A.ndim == 3:
        return general_unitary(A, dims, r, other_order)
    U[declined] = general_unitary(A[declined], dims, r[declined], other_order)
    return U


@jit_checked
def general_unitary(A: Array, dims: Dims, r: Array, other_order: bool) -> Array:
    """`fast_unitary` on any backend.

    Where neither the paper's main text nor its appendix applies, Algorithm 1 runs as
    if a and b were padded with zeros, which changes no entropy.
    """
    (chi1, chi2), (chi3, chi4) = dims, A.shape[-2:]
    if chi1 > chi3 and chi2 <= _split_b(dims, chi3, chi4)[1]:
        return _appendix_b(A, dims, r, not other_order)
    if chi2 > chi4 and chi1 <= _split_b((chi2, chi1), chi4, chi3)[1]:
        U = _appendix_b(A.swapaxes(-1, -2), (chi2, chi1), r, not other_order)
        mirrored = U.reshape(*U.shape[:-2], chi2, chi1, -1)
        return mirrored.swapaxes(-3, -2).reshape(U.shape)
    return algorithm_1(A, dims, r, (chi1 <= chi2) != other_order)


def _split_b(dims: Dims, chi3: int, chi4: int) -> tuple[int, int]:
    """The sizes of the part of b that moves over to a, and of the part that stays."""
    moved = -(-dims[0] // chi3)
    # No more of b than this is in use, so that an isometry on b changes nothing.
    used = min(chi4, dims[0] * dims[1] * chi3)
    return moved, -(-used // moved)


def _appendix_b(A: Array, dims: Dims, r: Array, i_major: bool) -> Array:
    """For ``chi1 > chi3``: widen a with a factor of b's singular-vector index."""
    xp = get_namespace(A)
    *batch, k, chi3, chi4 = A.shape
    A = normalized_batch(A)
    # A k leg of low rank fits into i < chi3 as it is. Moving part of b would only
    # spoil the exact solution of Eq. 1, whose rank is always that low here.
    flat = A.reshape(*batch, k, -1)
    rank = xp.sum(eigvalsh(flat @ dagger(flat)) > eps(A) ** 0.75, axis=-1)
    fits = rank <= chi3 * dims[1]
    if known_to_hold(fits):
        return algorithm_1(A, dims, r, i_major)
    moved, stays = _split_b(dims, chi3, chi4)
    M = A.reshape(*batch, k * chi3, chi4)
    M = pad(M @ leading_basis(M, min(k * chi3, chi4)), moved * stays)
    U = algorithm_1(M.reshape(*batch, k, chi3 * moved, stays), dims, r, i_major)
    if known_to_hold(~fits):
        return U
    return xp.where(fits[..., None, None], algorithm_1(A, dims, r, i_major), U)
