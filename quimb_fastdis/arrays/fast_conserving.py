"""The fast algorithm for a gate that conserves a charge.

This is the package's own version of Slagle's algorithm. It needs the charges of i and j
only. It is exact for a product of three matrices that conserves the charge.
"""

from collections import Counter
from functools import lru_cache
from itertools import product

import numpy as np
from autoray import get_namespace

from ..numerics.backend import Array, convert, eps
from ..numerics.jit import jit_checked
from ..numerics.matrices import Table, dagger
from ..numerics.scale import are_moderate, normalized_batch, squared_norms
from .bases import gram_schmidt, leading_basis, lowdin
from .charges import Charge, LegCharges, Sectors
from .fast import (
    LastStep,
    LastSteps,
    Unitaries,
    close_a,
    close_b,
    column_weights,
    dominant_pair,
    power_steps,
    power_steps_for,
    project,
)


@jit_checked
def conserving_unitaries(
    A: Array, sectors: Sectors, r: Array, last_steps: LastSteps
) -> Unitaries:
    """The steps of `algorithm_1` on ``A[..., k, a, b]``, for a gate with these sectors.

    1. Contract k with the part of r in the heaviest sector, whose charge is q.
    2. Take the leading singular vectors alpha3 and alpha4. They belong to states of i
       and of j with charges p_i and p_j, whose sum is q.
    3. Contract b with alpha4. The states of i with the charge c then lie in the sector
       c + p_j of k, which gives their columns of V3.
    4. Likewise find V4. Of all pairs p_i and p_j, take that whose vectors hold the
       most weight.
    5. Project A on V3 and V4, which gives B.
    6. Orthonormalise each block of B.
    """
    *batch, k, a, b = A.shape
    dims = len(sectors.left), len(sectors.right)
    A, weights = _weights_on_k(A)
    members = sectors.members.like(weights)  # [sector, k]
    heaviest = _first_largest(weights @ members.T)
    is_member = (heaviest @ members)[..., None]  # [k, 1]
    M = (r * is_member.swapaxes(-1, -2)) @ A.reshape(*batch, k, a * b)  # step 1
    M = M.reshape(*batch, a, b)
    if power_steps_for(A.shape, dims):  # step 2
        # Power steps leave a sum of product vectors, as in `project_large`. A leading
        # singular vector of the sector's rows is a single one.
        alpha4, _ = leading_basis(close_a(A, power_steps(M)) * is_member, 1)
        closed_b = close_b(A, alpha4)
        alpha3, _ = leading_basis(closed_b * is_member, 1)
    else:
        alpha3, alpha4 = dominant_pair(M)
        closed_b = close_b(A, alpha4)
    closed_a = close_a(A, alpha3 / _norm_or_one(alpha3))

    on_i, on_j, pairs = _assignments(sectors)
    vectors3, weights3 = _sector_bases(closed_b, sectors, on_i)  # step 3
    vectors4, weights4 = _sector_bases(closed_a, sectors, on_j)  # step 4
    scores = weights4.sum(-1)[..., :, None] * weights3.sum(-1)[..., None, :]
    is_allowed = heaviest @ pairs.like(scores).reshape(len(members), -1)
    is_allowed = is_allowed.reshape(scores.shape)
    best = _first_largest((scores * is_allowed).reshape(*batch, -1))
    best = best.reshape(scores.shape)  # [p_i, p_j]
    p_i = best.sum(-1)[..., None]
    p_j = best.sum(-2)[..., None]
    V3 = (vectors3 * p_j[..., None]).sum(-3)
    V4 = (vectors4 * p_i[..., None]).sum(-3)
    s3 = (weights3 * p_j).sum(-2) ** 0.5
    s4 = (weights4 * p_i).sum(-2) ** 0.5
    B = project(A, V3, V4).reshape(*batch, k, k)  # step 5

    blocks = sectors.stack(B)  # step 6
    found = (_orthonormal(blocks, s3, s4, sectors, step) for step in last_steps)
    return tuple(dagger(sectors.unstack(Q)) for Q in found)


def _weights_on_k(A: Array) -> tuple[Array, Array]:
    """``A[..., k, a, b]``, rescaled against overflow, and the weights on its leg k."""
    rows = (*A.shape[:-2], 1, -1)
    with np.errstate(all="ignore"):
        weights = squared_norms(A.reshape(rows))
    if are_moderate(weights.sum(-1)):
        return A, weights
    A = normalized_batch(A)
    return A, squared_norms(A.reshape(rows))


def _norm_or_one(column: Array) -> Array:
    norm = squared_norms(column)[..., None, None] ** 0.5
    return get_namespace(norm).where(norm > 0, norm, 1)


def _orthonormal(
    blocks: Array, s3: Array, s4: Array, sectors: Sectors, last_step: LastStep
) -> Array:
    """Step 6, on the stack of B's blocks. s3 and s4 hold the singular values."""
    selection = sectors.selection.like(s3)

    def in_stack(values: Array) -> Array:
        """``[sector, place]``, from ``[(i, j)]``."""
        return (selection @ values[..., None, :, None])[..., 0]

    if last_step is LastStep.LOWDIN:
        is_padding = 1 - selection.sum(-1)
        weights = in_stack(column_weights(s3, s4))
        weights = weights + is_padding
        return convert(lowdin(blocks, weights, eps(blocks)), blocks)
    rank_i = _ranks(s3**2)[..., :, None]
    rank_j = _ranks(s4**2)[..., None, :]
    if last_step is LastStep.I_MAJOR:
        turns = rank_i * len(sectors.right) + rank_j
    else:
        turns = rank_j * len(sectors.left) + rank_i
    return _gram_schmidt_in_turn(blocks, in_stack(turns.reshape(*s3.shape[:-1], -1)))


@lru_cache(maxsize=256)
def _assignments(sectors: Sectors) -> tuple[Table, Table, Table]:
    """Three tables of zeros and ones.

    The first table, ``[p_j, sector, vector, i]``, gives each state of i its singular
    vector. The second table gives each state of j its singular vector. The third table,
    ``[sector, p_i, p_j]``, marks the pairs of charges that sum to the sector's charge.
    """

    def sector_of(first: Charge, second: Charge) -> int:
        return sectors.charges.index(sectors.symmetry.sum(first, second))

    def table(own: LegCharges, others: list[Charge]) -> Table:
        most = max(Counter(own).values())
        result = np.zeros((len(others), len(sectors.charges), most, len(own)))
        for (n, other), (i, charge) in product(enumerate(others), enumerate(own)):
            result[n, sector_of(charge, other), own[:i].count(charge), i] = 1
        return Table(result)

    left = sorted(set(sectors.left))
    right = sorted(set(sectors.right))
    pairs = np.zeros((len(sectors.charges), len(left), len(right)))
    for (m, p_i), (n, p_j) in product(enumerate(left), enumerate(right)):
        pairs[sector_of(p_i, p_j), m, n] = 1
    return table(sectors.left, right), table(sectors.right, left), Table(pairs)


def _sector_bases(C: Array, sectors: Sectors, table: Table) -> tuple[Array, Array]:
    """For each charge p of the other output, a basis ``[p, a, i]`` and its weights.

    Each vector is a singular vector of the rows of ``C[k, a]`` in one sector. If the
    rank of a sector's rows is too low, the remaining vectors are zero.
    """
    xp = get_namespace(C)
    choices, count, most, size = table.values.shape
    rows = sectors.selection.like(C) @ C[..., None, :, :]  # [sector, place, a]
    V, s = leading_basis(rows, most)  # [sector, a, vector] and [sector, vector]
    weights = s**2
    is_used = weights > eps(C) ** 0.75 * xp.max(weights, axis=(-2, -1), keepdims=True)
    V = (V * is_used[..., None, :]).swapaxes(-3, -2)  # [a, sector, vector]
    V = V.reshape(*V.shape[:-3], 1, -1, count * most)
    weights = weights * is_used
    weights = weights.reshape(*weights.shape[:-2], 1, 1, count * most)
    shape = choices, count * most, size
    weights = weights @ table.like(weights).reshape(shape)
    return V @ table.like(V).reshape(shape), weights[..., 0, :]


def _first_largest(x: Array) -> Array:
    """A mask for the first largest entry of the last axis, up to rounding."""
    xp = get_namespace(x)
    is_tied = x >= xp.max(x, axis=-1, keepdims=True) * (1 - eps(x) ** 0.5)
    return xp.ones_like(x) * (is_tied & (xp.cumsum(is_tied, -1) == 1))


def _ranks(weights: Array) -> Array:
    """The place of each weight in descending order. Equal weights keep their order."""
    xp = get_namespace(weights)
    noise = eps(weights) ** 0.75 * xp.max(weights, axis=-1, keepdims=True)[..., None]
    excess = weights[..., None, :] - weights[..., :, None]  # [own, other]
    positions = xp.cumsum(xp.ones_like(weights), -1)
    is_earlier = positions[..., None, :] < positions[..., :, None]
    comes_before = (excess > noise) | ((excess >= -noise) & is_earlier)
    return xp.sum(xp.ones_like(excess) * comes_before, axis=-1)


def _gram_schmidt_in_turn(blocks: Array, turns: Array) -> Array:
    """Gram-Schmidt on a stack, whose columns go in the order of ``turns``."""
    xp = get_namespace(blocks)
    order = xp.argsort(turns[..., None, :], -1)  # [sector, 1, place]
    Q = gram_schmidt(xp.take_along_axis(blocks, order, axis=-1))
    return xp.take_along_axis(Q, xp.argsort(order, -1), axis=-1)
