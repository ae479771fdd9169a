"""The fast algorithm for tensors of any shape, by the kernel or by the general code.

Algorithm 1 needs ``chi1 <= chi3`` and ``chi2 <= chi4``. Appendix B of arXiv:2104.08283
covers most other shapes. Any remaining shape runs as if a and b were padded with zeros.
"""

import math
from itertools import product

import numpy as np
from autoray import get_namespace
from numpy.random import Generator

from ..numerics.backend import Array, Dims, eps
from ..numerics.jit import jit_checked
from ..numerics.linalg import eigvalsh
from ..numerics.matrices import dagger, gaussian, pad
from ..numerics.scale import normalized_batch
from ..numerics.tracing import known_to_hold
from .bases import leading_basis
from .charges import Sectors
from .cuts.choice import cuts_of
from .cuts.cut import mean_cost
from .fast import (
    LastSteps,
    Unitaries,
    algorithm_1,
    mirrored,
    power_steps_for,
    swap_outputs,
)
from .fast_conserving import conserving_unitaries
from .kernels.calls import fast_kernel
from .objectives import VON_NEUMANN, lowest
from .problem import Problem


def random_vector(A: Array, rng: Generator) -> Array:
    """The algorithm's one random input, ``r[..., 1, k]``, for ``A[..., k, a, b]``."""
    return gaussian(rng, (*A.shape[:-3], 1, A.shape[-3]), like=A)


def best_of_tries(
    problem: Problem, tries: int, last_steps: LastSteps, rng: Generator
) -> Array:
    """The fast unitary of least entropy, among some random vectors and last steps."""
    if tries == len(last_steps) == 1:
        return fast_starts(problem, last_steps, rng)[0]
    (A, *_), dims, sectors = problem
    vectors = [random_vector(A, rng) for _ in range(tries)]
    found = (
        fast_unitaries(A, dims, r, sectors, (step,))[0]
        for r, step in product(vectors, last_steps)
    )
    cuts = cuts_of(problem)
    best, _ = lowest((U, mean_cost(cuts, U, VON_NEUMANN)) for U in found)
    return best


def fast_starts(problem: Problem, last_steps: LastSteps, rng: Generator) -> Unitaries:
    """The result of `fast_unitaries` for a problem, from one random vector."""
    (A, *_), dims, sectors = problem
    return fast_unitaries(A, dims, random_vector(A, rng), sectors, last_steps)


def fast_unitaries(
    A: Array,
    dims: Dims,
    r: Array,
    sectors: Sectors | None,
    last_steps: LastSteps,
) -> Unitaries:
    """The fast unitary ``U[..., (i, j), k]`` of ``A[..., k, a, b]``, by each last step.

    Steps 1 to 5 run only once. At most one of the last steps may be Gram-Schmidt.
    """
    chi1, chi2 = dims
    chi3, chi4 = A.shape[-2:]
    # The paper's order has the smaller leg as its slow index.
    by_size = mirrored(last_steps) if chi1 > chi2 else last_steps
    if sectors is not None:
        return conserving_unitaries(A, sectors, r, by_size)
    if chi1 > chi3 and chi2 <= _split_b(dims, chi3, chi4)[1]:
        return _appendix_b(A, dims, r, last_steps)
    if chi2 > chi4 and chi1 <= _split_b((chi2, chi1), chi4, chi3)[1]:  # mirrored
        found = _appendix_b(A.swapaxes(-1, -2), (chi2, chi1), r, last_steps)
        return tuple(swap_outputs(U, (chi2, chi1)) for U in found)
    return _algorithm_1(A, dims, r, by_size)


def _algorithm_1(A: Array, dims: Dims, r: Array, last_steps: LastSteps) -> Unitaries:
    """`algorithm_1` on ``A[..., k, a, b]``, by the compiled kernel where possible."""
    result = fast_kernel(A, dims, r, last_steps)
    if result is not None:
        found, any_declined = result
        if any_declined:
            declined = np.isnan(found[0][..., 0, 0])
            general = algorithm_1(A[declined], dims, r[declined], last_steps)
            for U, replacement in zip(found, general):
                U[declined] = replacement
        return found
    if dims[0] < dims[1] and power_steps_for(A.shape, dims):
        # The mirror image contracts the narrower basis first.
        found = _algorithm_1(A.swapaxes(-1, -2), dims[::-1], r, mirrored(last_steps))
        return tuple(swap_outputs(U, dims[::-1]) for U in found)
    return algorithm_1(A, dims, r, last_steps)


def _split_b(dims: Dims, chi3: int, chi4: int) -> tuple[int, int]:
    """The sizes of the part of b that moves over to a, and of the part that stays."""
    moved = math.ceil(dims[0] / chi3)
    # The rank of b is at most this size, so an isometry can shrink b to it at no loss.
    used = min(chi4, dims[0] * dims[1] * chi3)
    return moved, math.ceil(used / moved)


@jit_checked
def _appendix_b(A: Array, dims: Dims, r: Array, last_steps: LastSteps) -> Unitaries:
    """For ``A[..., k, a, b]`` with ``chi1 > chi3``: move a factor of b over to a."""
    xp = get_namespace(A)
    *batch, k, chi3, chi4 = A.shape
    A = normalized_batch(A)
    # If the leg k has low rank, the states with i < chi3 are enough, and b stays whole.
    # A product of three matrices always has such a low rank here, and moving part of b
    # would spoil its exact solution.
    flat = A.reshape(*batch, k, -1)
    rank = xp.sum(eigvalsh(flat @ dagger(flat)) > eps(A) ** 0.75, axis=-1)
    fits = rank <= chi3 * dims[1]
    if known_to_hold(fits):
        return _algorithm_1(A, dims, r, last_steps)
    moved, stays = _split_b(dims, chi3, chi4)
    M = A.reshape(*batch, k * chi3, chi4)
    basis, _ = leading_basis(M, min(k * chi3, chi4))
    M = M @ basis  # b's heaviest states come first
    M = pad(M, moved * stays)
    widened = M.reshape(*batch, k, chi3 * moved, stays)  # [k, (a, moved), stays]
    found = _algorithm_1(widened, dims, r, last_steps)
    if known_to_hold(~fits):
        return found
    plain = _algorithm_1(A, dims, r, last_steps)
    return tuple(xp.where(fits[..., None, None], *pair) for pair in zip(plain, found))
