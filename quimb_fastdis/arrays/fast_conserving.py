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
from ..numerics.scale import normalized_batch, squared_norms
from .bases import gram_schmidt, leading_basis, lowdin
from .charges import Charge, LegCharges, Sectors
from .fast import LastStep, close_a, close_b, dominant_pair, project


@jit_checked
def conserving_unitary(
    A: Array, sectors: Sectors, r: Array, last_step: LastStep
) -> Array:
    """The fast unitary of ``A[..., k, a, b]``, with the steps of `algorithm_1`.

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
    A = normalized_batch(A)
    *batch, k, a, b = A.shape
    flat = A.reshape(*batch, k, a * b)
    members = sectors.members.like(A.real)  # [sector, k]
    heaviest = _first_largest(squared_norms(flat[..., None, :]) @ members.T)
    M = (r * (heaviest @ members)[..., None, :]) @ flat  # step 1
    alpha3, alpha4 = dominant_pair(M.reshape(*batch, a, b))  # step 2

    on_i, on_j, pairs = _assignments(sectors)
    vectors3, weights3 = _sector_bases(close_b(A, alpha4), sectors, on_i)  # step 3
    vectors4, weights4 = _sector_bases(close_a(A, alpha3), sectors, on_j)  # step 4
    scores = weights4.sum(-1)[..., :, None] * weights3.sum(-1)[..., None, :]
    is_allowed = heaviest @ pairs.like(scores).reshape(len(members), -1)
    is_allowed = is_allowed.reshape(scores.shape)
    best = _first_largest((scores * is_allowed).reshape(*batch, -1))
    best = best.reshape(scores.shape)  # [p_i, p_j]
    p_i = best.sum(-1)[..., None]
    p_j = best.sum(-2)[..., None]
    V3 = (vectors3 * p_j[..., None]).sum(-3)
    V4 = (vectors4 * p_i[..., None]).sum(-3)
    B = project(A, V3, V4).reshape(*batch, k, k)  # step 5

    blocks = sectors.stack(B)  # step 6
    if last_step is LastStep.LOWDIN:
        return dagger(sectors.unstack(convert(lowdin(blocks, eps(B)), B)))
    rank_i = _ranks((weights3 * p_j).sum(-2))[..., :, None]
    rank_j = _ranks((weights4 * p_i).sum(-2))[..., None, :]
    if last_step is LastStep.I_MAJOR:
        turns = rank_i * len(sectors.right) + rank_j
    else:
        turns = rank_j * len(sectors.left) + rank_i
    blocks = _gram_schmidt_in_turn(blocks, turns.reshape(*batch, k), sectors)
    return dagger(sectors.unstack(blocks))


@lru_cache(maxsize=256)
def _assignments(sectors: Sectors) -> tuple[Table, Table, Table]:
    """Three tables of zeros and ones.

    The first, ``[p_j, sector, vector, i]``, gives each state of i its singular vector.
    The second does so for j. The third, ``[sector, p_i, p_j]``, marks the pairs that
    sum to the sector's charge.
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

    Each vector is a singular vector of the rows of ``C[k, a]`` in one sector. Where
    those rows lack the rank, it is zero.
    """
    xp = get_namespace(C)
    choices, count, most, size = table.values.shape
    rows = sectors.selection.like(C) @ C[..., None, :, :]  # [sector, place, a]
    V = leading_basis(rows, most, complete=False)  # [sector, a, vector]
    weights = xp.sum(abs(rows @ V) ** 2, axis=-2)  # [sector, vector]
    is_used = weights > eps(C) ** 0.75 * xp.max(weights, axis=(-2, -1), keepdims=True)
    V = (V * is_used[..., None, :]).swapaxes(-3, -2)  # [a, sector, vector]
    V = V.reshape(*V.shape[:-3], 1, -1, count * most)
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
    """How many weights come before each. Among equal ones, the earlier comes first."""
    xp = get_namespace(weights)
    noise = eps(weights) ** 0.75 * xp.max(weights, axis=-1, keepdims=True)[..., None]
    excess = weights[..., None, :] - weights[..., :, None]  # [own, other]
    positions = xp.cumsum(xp.ones_like(weights), -1)
    is_earlier = positions[..., None, :] < positions[..., :, None]
    comes_before = (excess > noise) | ((excess >= -noise) & is_earlier)
    return xp.sum(xp.ones_like(excess) * comes_before, axis=-1)


def _gram_schmidt_in_turn(blocks: Array, turns: Array, sectors: Sectors) -> Array:
    """Gram-Schmidt on a stack, whose columns (i, j) go in the order of ``turns``."""
    xp = get_namespace(blocks)
    selection = sectors.selection.like(turns)
    turns = selection @ turns[..., None, :, None]
    turns = turns.swapaxes(-1, -2)  # [sector, 1, place]
    order = xp.argsort(turns, -1)
    Q = gram_schmidt(xp.take_along_axis(blocks, order, axis=-1))
    return xp.take_along_axis(Q, xp.argsort(order, -1), axis=-1)
