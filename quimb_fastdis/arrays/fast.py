"""Algorithm 1 of K. Slagle, *Fast Tensor Disentangling Algorithm*, arXiv:2104.08283."""

from collections.abc import Sequence
from enum import IntEnum
from typing import TypeAlias

from autoray import get_namespace

from ..numerics.backend import Array, Dims, convert, eps
from ..numerics.jit import jit_checked
from ..numerics.matrices import dagger, generic
from ..numerics.scale import moderate_product, normalized_batch, squared_norms
from ..numerics.tracing import known_to_hold
from .bases import gram_schmidt, leading_basis, lowdin, sketch

# Step 2 is an exact SVD while a or b is no larger than this size, or than i or j.
EXACT_LEG = 8

# On larger legs, step 2 takes this many power steps. The mean entropy is then within 1%
# of the entropy with an exact SVD.
POWER_STEPS = 2

# A matrix counts as having low rank if the kept singular vectors hold this share of its
# weight. For a product of three matrices they hold all the weight.
LOW_RANK_SHARE = 0.9


class LastStep(IntEnum):
    """How step 6 orthonormalises the rows (i, j).

    The paper's Gram-Schmidt takes the rows in order, with i or with j as the slow
    index. Löwdin's orthonormalisation is a polar factor, and has no order. `lowdin`
    says where it comes from.
    """

    I_MAJOR = 0
    J_MAJOR = 1
    LOWDIN = 2

    def mirrored(self) -> "LastStep":
        """The last step that does the same when i and j are exchanged."""
        if self is LastStep.LOWDIN:
            return self
        return LastStep.J_MAJOR if self is LastStep.I_MAJOR else LastStep.I_MAJOR


LastSteps: TypeAlias = tuple[LastStep, ...]
Unitaries: TypeAlias = tuple[Array, ...]


def mirrored(last_steps: LastSteps) -> LastSteps:
    """The last steps that do the same when i and j are exchanged."""
    return tuple(step.mirrored() for step in last_steps)


@jit_checked
def algorithm_1(A: Array, dims: Dims, r: Array, last_steps: LastSteps) -> Unitaries:
    r"""The unitary ``U[..., (i, j), k]`` of ``A[..., k, a, b]``, by each last step.

    ::

            i   j
             \ /
              U       i, a | j, b  is the cut
              |k
          a --A-- b

    1. Contract k with the random vector ``r[..., 1, k]``, which leaves ``M[a, b]``.
    2. Take M's leading singular vectors, alpha3 on a and alpha4 on b.
    3. Contract b with alpha4, and take the chi1 leading singular vectors V3 on a.
    4. Contract a with alpha3, and take the chi2 leading singular vectors V4 on b.
    5. Project A on both, which gives ``B[k, i, j]``.
    6. Orthonormalise the rows (i, j) of B†.
    """
    chi1, chi2 = dims
    A, M = random_slice(A, r)  # step 1
    if power_steps_for(A.shape, dims):
        B, s3, s4 = project_large(A, M, dims)
    else:
        alpha3, alpha4 = dominant_pair(M)  # step 2
        V3, s3 = leading_basis(close_b(A, alpha4), chi1)  # step 3
        V4, s4 = leading_basis(close_a(A, alpha3), chi2)  # step 4
        B = project(A, V3, V4)  # step 5
    return tuple(orthonormal_rows(B, s3, s4, step) for step in last_steps)  # step 6


def power_steps_for(shape: Sequence[int], dims: Dims) -> int:
    """How many power steps stand in for the SVD of step 2, or 0 if that is exact."""
    is_large = min(shape[-2:]) > max(EXACT_LEG, *dims)
    return POWER_STEPS if is_large else 0


def swap_outputs(U: Array, dims: Dims) -> Array:
    """``U[..., (j, i), k]`` from ``U[..., (i, j), k]``."""
    legs = U.reshape(*U.shape[:-2], *dims, -1)  # [i, j, k]
    return legs.swapaxes(-3, -2).reshape(U.shape)


def random_slice(A: Array, r: Array) -> tuple[Array, Array]:
    """``A[..., k, a, b]``, rescaled if its squares would overflow, and ``M = r·A``.

    Every entry of A contributes to ``M[..., a, b]``. So a check of M finds NaN and
    infinity without another pass over A.
    """
    *batch, k, a, b = A.shape
    M = moderate_product(r, A.reshape(*batch, k, a * b))
    if M is None:
        A = normalized_batch(A)
        M = r @ A.reshape(*batch, k, a * b)
    return A, M.reshape(*batch, a, b)


def dominant_pair(M: Array) -> tuple[Array, Array]:
    """Multiples of the leading ``conj(u)`` and ``v`` in the SVD of ``M[..., a, b]``."""
    v, _ = leading_basis(M, 1)
    return (M @ v).conj(), v


def close_a(A: Array, alpha: Array) -> Array:
    """``sum_a A[k, a, b] alpha[a]``."""
    if alpha.ndim == 2:
        return alpha[:, 0] @ A
    row = alpha.swapaxes(-1, -2)[..., None, :, :]  # [1 for k, 1, a]
    return (row @ A)[..., 0, :]


def close_b(A: Array, alpha: Array) -> Array:
    """``sum_b A[k, a, b] alpha[b]``."""
    rows = A.reshape(*A.shape[:-3], -1, A.shape[-1])  # [(k, a), b]
    return (rows @ alpha).reshape(A.shape[:-1])


def project(A: Array, V3: Array, V4: Array) -> Array:
    """``B[k, i, j]``, from ``A[k, a, b]``, ``V3[a, i]`` and ``V4[b, j]``.

    The narrower basis is contracted first.
    """
    V3 = V3.swapaxes(-1, -2)[..., None, :, :]  # [1 for k, i, a]
    if V3.shape[-2] < V4.shape[-1]:
        return (V3 @ A) @ V4[..., None, :, :]
    rows = A.reshape(*A.shape[:-3], -1, A.shape[-1])  # [(k, a), b]
    half = (rows @ V4).reshape(*A.shape[:-1], -1)  # [k, a, j]
    return V3 @ half


def project_large(A: Array, M: Array, dims: Dims) -> tuple[Array, Array, Array]:
    """Steps 2 to 5 for large legs, with power steps in step 2 and two passes over A.

    Returns B, and the singular values of steps 3 and 4.

    A product of three matrices, ``A = M1[i, a1] M2[j, b2] M3[a3, b3]``, is disentangled
    exactly only if each alpha is a product vector. An unconverged alpha is not, but the
    leading column of V3 or V4 always is. So alpha4 is taken from V4. If that reveals
    the low rank of such a product, V4 is found again from V3.
    """
    chi1, chi2 = dims

    xp = get_namespace(A)

    def project_b(alpha3: Array) -> tuple[Array, Array]:
        V4, s4 = leading_basis(close_a(A, alpha3), chi2)
        return A @ V4[..., None, :, :], s4

    half, s4 = project_b(power_steps(M))  # [k, a, j]
    C = half[..., 0]  # A, with b closed by the leading column of V4
    V3, s3 = leading_basis(sketch(C, chi1), chi1)
    is_generic = squared_norms(C @ V3) <= LOW_RANK_SHARE * squared_norms(C)
    if not known_to_hold(is_generic):
        new_half, new_s4 = project_b(V3[..., :1])
        half = xp.where(is_generic[..., None, None, None], half, new_half)
        s4 = xp.where(is_generic[..., None], s4, new_s4)
    return V3.swapaxes(-1, -2)[..., None, :, :] @ half, s3, s4


def power_steps(M: Array) -> Array:
    """About ``conj(u)`` of the largest singular value of ``M[..., a, b]``."""
    xp = get_namespace(M)
    u = generic(M.shape[-2], 1, M)
    for _ in range(POWER_STEPS):
        u = M @ dagger(dagger(u) @ M)
        size = xp.max(abs(u), axis=-2, keepdims=True)
        u = u / xp.where(size > 0, size, 1)
    return u.conj()


def orthonormal_rows(B: Array, s3: Array, s4: Array, last_step: LastStep) -> Array:
    """The unitary that the rows ``(i, j)`` of B† become, for ``B[..., k, i, j]``."""
    *batch, k, chi1, chi2 = B.shape
    if last_step is LastStep.J_MAJOR:
        U = orthonormal_rows(B.swapaxes(-1, -2), s4, s3, LastStep.I_MAJOR)
        return swap_outputs(U, (chi2, chi1))
    columns = B.reshape(*batch, k, k)
    if last_step is LastStep.LOWDIN:
        weights = column_weights(s3, s4)
        return dagger(convert(lowdin(columns, weights, eps(B)), B))
    return dagger(gram_schmidt(columns))


def column_weights(s3: Array, s4: Array) -> Array:
    """The products ``[..., (i, j)]`` of the two sets of singular values, at most 1."""
    xp = get_namespace(s3)
    shares = []
    for s in s3, s4:
        largest = xp.max(s, axis=-1, keepdims=True)
        shares.append(s / xp.where(largest > 0, largest, 1))
    products = shares[0][..., :, None] * shares[1][..., None, :]
    return products.reshape(*products.shape[:-2], -1)
