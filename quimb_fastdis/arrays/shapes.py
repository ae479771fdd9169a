"""The fast algorithm for any shape: the paper's Appendix B, and what it leaves out."""

from autoray import get_namespace
from numpy.random import Generator

from ..numerics.backend import Array, Dims, eps
from ..numerics.linalg import eigvalsh
from ..numerics.matrices import dagger, pad
from ..numerics.scale import normalized_batch
from .bases import leading_basis
from .fast import algorithm_1


def fast_unitary(
    A: Array, dims: Dims, rng: Generator, other_order: bool = False
) -> Array:
    """The fast unitary of ``A[..., k, a, b]``, as a matrix ``U[..., (i, j), k]``.

    Where neither the paper's main text nor its appendix applies, Algorithm 1 runs as
    if a and b were padded with zeros, which changes no entropy.
    """
    (chi1, chi2), (chi3, chi4) = dims, A.shape[-2:]
    if chi1 > chi3 and chi2 <= _split_b(dims, chi3, chi4)[1]:
        return _appendix_b(A, dims, rng, not other_order)
    if chi2 > chi4 and chi1 <= _split_b((chi2, chi1), chi4, chi3)[1]:
        U = _appendix_b(A.swapaxes(-1, -2), (chi2, chi1), rng, not other_order)
        mirrored = U.reshape(*U.shape[:-2], chi2, chi1, -1)
        return mirrored.swapaxes(-3, -2).reshape(U.shape)
    return algorithm_1(A, dims, rng, (chi1 <= chi2) != other_order)


def _split_b(dims: Dims, chi3: int, chi4: int) -> tuple[int, int]:
    """The sizes of the part of b that moves over to a, and of the part that stays."""
    moved = -(-dims[0] // chi3)
    # No more of b than this is in use, so that an isometry on b changes nothing.
    used = min(chi4, dims[0] * dims[1] * chi3)
    return moved, -(-used // moved)


def _appendix_b(A: Array, dims: Dims, rng: Generator, i_major: bool) -> Array:
    """For ``chi1 > chi3``: widen a with a factor of b's singular-vector index."""
    xp = get_namespace(A)
    *batch, k, chi3, chi4 = A.shape
    A = normalized_batch(A)
    # A k leg of low rank fits into i < chi3 as it is. Moving part of b would only
    # spoil the exact solution of Eq. 1, whose rank is always that low here.
    flat = A.reshape(*batch, k, -1)
    rank = xp.sum(eigvalsh(flat @ dagger(flat)) > eps(A) ** 0.75, axis=-1)
    fits = rank <= chi3 * dims[1]
    if fits.all():
        return algorithm_1(A, dims, rng, i_major)
    moved, stays = _split_b(dims, chi3, chi4)
    M = A.reshape(*batch, k * chi3, chi4)
    M = pad(M @ leading_basis(M, min(k * chi3, chi4)), moved * stays)
    U = algorithm_1(M.reshape(*batch, k, chi3 * moved, stays), dims, rng, i_major)
    if fits.any():
        U = xp.where(fits[..., None, None], algorithm_1(A, dims, rng, i_major), U)
    return U
