"""The fast algorithm for a gate that conserves a charge.

This is the package's own version of Slagle's algorithm. It needs the charges of i and j
only. It is exact for a product of three matrices that conserves the charge.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from autoray import get_namespace

from ..numerics.backend import Array, convert, eps
from ..numerics.jit import jit_checked
from ..numerics.linalg import qr_diagonal
from ..numerics.matrices import Gather, Table, dagger, generic, pad
from ..numerics.scale import are_moderate, normalized_batch, squared_norms
from .bases import gram_schmidt, leading_basis, leading_vectors, lowdin
from .charges import Charge, LegCharges, Sectors
from .fast import (
    LastStep,
    LastSteps,
    Unitaries,
    close_a,
    close_b,
    column_weights,
    project,
)

# The random vector changes the amplitude of each state of k by at most this share. That
# breaks ties, and leaves a clearly heaviest state of a the heaviest.
_TIE_BREAK = 0.1

# Up to this size of a, its heaviest state is found exactly.
_EXACT_LEG = 16

# On a larger leg, the heaviest state is sought among this many vectors. On an iPEPS
# tensor, 4 vectors miss it in 2% of the draws, 6 in 0.25%, and 8 in none of 4000.
_VECTORS = 8


@jit_checked
def conserving_unitaries(
    A: Array, sectors: Sectors, r: Array, last_steps: LastSteps
) -> Unitaries:
    """The steps of `algorithm_1` on ``A[..., k, a, b]``, for a gate with these sectors.

    1. Keep the states of k in the heaviest sector, whose charge is q.
    2. Take their heaviest state alpha3 of a, and its partner alpha4 on b. These belong
       to states of i and of j with charges p_i and p_j, whose sum is q. The paper's
       random slice would often lead to a light state of a, within one sector.
    3. Contract b with alpha4. The states of i with the charge c then lie in the sector
       c + p_j of k, which gives their columns of V3.
    4. Likewise find V4. Of all pairs p_i and p_j, take that whose vectors hold the
       most weight.
    5. Project A on V3 and V4, which gives B.
    6. Orthonormalise each block of B.
    """
    *batch, k, _, _ = A.shape
    A, weights = _weights_on_k(A)
    members = sectors.members.like(weights)  # [sector, k]
    heaviest = _first_largest(weights @ members.T)
    is_member = heaviest @ members  # step 1
    closed_a, closed_b = _closed_by_heaviest_states(A, is_member, r)  # step 2

    tables = _tables(sectors)
    vectors3, weights3 = _sector_bases(closed_b, sectors, tables.on_i)  # step 3
    vectors4, weights4 = _sector_bases(closed_a, sectors, tables.on_j)  # step 4
    scores = weights4.sum(-1)[..., :, None] * weights3.sum(-1)[..., None, :]
    is_allowed = tables.sector_of_pair(heaviest)
    best = _first_largest((scores * is_allowed).reshape(*batch, -1))
    best = best.reshape(scores.shape)  # [p_i, p_j]
    p_i = best.sum(-1)[..., None]
    p_j = best.sum(-2)[..., None]
    V3 = (vectors3 * p_j[..., None, :, :]).sum(-2)
    V4 = (vectors4 * p_i[..., None, :, :]).sum(-2)
    s3 = (weights3 * p_j).sum(-2) ** 0.5
    s4 = (weights4 * p_i).sum(-2) ** 0.5
    B = project(A, V3, V4).reshape(*batch, k, k)  # step 5
    found = (_orthonormal(B, s3, s4, sectors, step) for step in last_steps)  # step 6
    return tuple(map(dagger, found))


def _weights_on_k(A: Array) -> tuple[Array, Array]:
    """``A[..., k, a, b]``, rescaled against overflow, and the weights on its leg k."""
    rows = (*A.shape[:-2], 1, -1)
    with np.errstate(all="ignore"):
        weights = squared_norms(A.reshape(rows))
        total = weights.sum(-1)
    if are_moderate(total):
        return A, weights
    A = normalized_batch(A)
    return A, squared_norms(A.reshape(rows))


def _closed_by_heaviest_states(
    A: Array, is_member: Array, r: Array
) -> tuple[Array, Array]:
    """``A[..., k, a, b]`` with a closed by alpha3, and with b closed by alpha4."""
    *batch, _, a, b = A.shape
    rows = _rows_of_sector(is_member)
    sector = A[..., rows, :, :]
    is_member = is_member[..., rows, None]
    r = r.swapaxes(-1, -2)[..., rows, :]
    amplitudes = is_member * (1 + _TIE_BREAK * r / (1 + abs(r)))
    amplitudes = amplitudes[..., None]  # [k, 1, 1]

    def heaviest_of_a(X: Array) -> Array:
        """The conjugate of the heaviest state of a in ``X[..., k, a, b]``."""
        M = (X * amplitudes).swapaxes(-1, -2).reshape(*batch, -1, X.shape[-2])
        return leading_vectors(M, 1)[0]

    def partner(closed: Array) -> Array:
        """The heaviest state of the open leg of ``closed[..., k, leg]``."""
        return leading_vectors(closed * is_member, 1)[0]

    if a <= _EXACT_LEG:
        closed_a = close_a(A, heaviest_of_a(sector))
        return closed_a, close_b(A, partner(closed_a[..., rows, :]))

    Y = sector @ generic(b, _VECTORS // 2, A) * amplitudes
    Y = Y.swapaxes(-3, -2).reshape(*batch, a, -1)  # [a, (k, vector)]
    Q, _ = qr_diagonal(Y @ (dagger(Y) @ generic(a, _VECTORS, A)))
    projected = dagger(Q)[..., None, :, :] @ sector  # [k, vector, b]
    # This alpha3 is approximate, and so a sum of product vectors, as in
    # `project_large`. Its partner, and the partner's partner, are single ones.
    closed_b = close_b(A, partner(close_a(projected, heaviest_of_a(projected))))
    return close_a(A, partner(closed_b[..., rows, :])), closed_b


def _rows_of_sector(is_member: Array) -> Any:
    """An index of k that covers the sector. Only NumPy reads its values for free."""
    if type(is_member) is not np.ndarray or is_member.ndim > 1:
        return slice(None)
    (rows,) = is_member.nonzero()
    if len(rows) <= 2:  # a slice copies nothing
        return slice(rows[0], rows[-1] + 1, max(1, rows[-1] - rows[0]))
    return rows


def _orthonormal(
    B: Array, s3: Array, s4: Array, sectors: Sectors, last_step: LastStep
) -> Array:
    """Step 6, on each block of B. s3 and s4 hold the singular values."""
    if last_step is LastStep.LOWDIN:
        weighted_polar = partial(lowdin, precision=eps(B))
        return convert(sectors.blockwise(weighted_polar, B, column_weights(s3, s4)), B)
    rank_i = _ranks(s3**2)[..., :, None]
    rank_j = _ranks(s4**2)[..., None, :]
    if last_step is LastStep.I_MAJOR:
        turns = rank_i * len(sectors.right) + rank_j
    else:
        turns = rank_j * len(sectors.left) + rank_i
    turns = turns.reshape(*s3.shape[:-1], -1)
    return sectors.blockwise(_gram_schmidt_in_turn, B, turns)


class _Choice(NamedTuple):
    """The singular vector of each state of one output, for each charge of the other.

    ``places`` picks ``[p, state]`` from the ``width`` leading vectors of each sector.
    """

    places: Gather
    width: int


class _Tables(NamedTuple):
    """The choices for i and for j, and the sector ``[p_i, p_j]`` of two charges."""

    on_i: _Choice
    on_j: _Choice
    sector_of_pair: Gather


@lru_cache(maxsize=256)
def _tables(sectors: Sectors) -> _Tables:
    numbers = {charge: n for n, charge in enumerate(sectors.charges)}
    stacked = [n for stack in sectors.stacks for n in stack.sectors]
    place_in_stacks = np.argsort(stacked)

    def sectors_with(own: LegCharges, others: list[Charge]) -> np.ndarray:
        sums = [[sectors.symmetry.sum(p, q) for q in own] for p in others]
        return np.array([[numbers[charge] for charge in row] for row in sums])

    def choice(own: LegCharges, others: list[Charge]) -> _Choice:
        vectors = [own[:n].count(charge) for n, charge in enumerate(own)]
        width = max(vectors) + 1
        places = place_in_stacks[sectors_with(own, others)] * width + vectors
        return _Choice(Gather(places), width)

    left = sorted(set(sectors.left))
    right = sorted(set(sectors.right))
    pairs = Gather(sectors_with(tuple(right), left))
    return _Tables(choice(sectors.left, right), choice(sectors.right, left), pairs)


def _sector_bases(C: Array, sectors: Sectors, choice: _Choice) -> tuple[Array, Array]:
    """For each charge p of the other output, a basis ``[a, p, i]`` and its weights.

    Each vector is a singular vector of the rows of ``C[k, a]`` in one sector. If the
    rank of a sector's rows is too low, the remaining vectors are zero.
    """
    xp = get_namespace(C)
    *batch, k, a = C.shape
    columns = pad(C.swapaxes(-1, -2), k + 1)  # [a, k], and zeros for the padding
    vectors = []
    values = []
    for stack in sectors.stacks:
        rows = stack.states(columns).swapaxes(-3, -2)  # [sector, a, place]
        V, s = leading_basis(rows.swapaxes(-1, -2), choice.width)
        vectors.append(V.swapaxes(-3, -2).reshape(*batch, a, -1))
        values.append(s.reshape(*batch, -1))
    V = xp.concatenate(vectors, axis=-1)  # [a, (sector, vector)]
    weights = xp.concatenate(values, axis=-1) ** 2
    is_used = weights > eps(C) ** 0.75 * xp.max(weights, axis=-1, keepdims=True)
    return choice.places(V * is_used[..., None, :]), choice.places(weights * is_used)


def _first_largest(x: Array) -> Array:
    """A mask for the first largest entry of the last axis, up to rounding."""
    largest = get_namespace(x).max(x, axis=-1, keepdims=True)
    is_tied = x >= largest * (1 - eps(x) ** 0.5)
    return 0 * x + (is_tied & (is_tied.cumsum(-1) == 1))


def _ranks(weights: Array) -> Array:
    """The place of each weight in descending order. Equal weights keep their order."""
    xp = get_namespace(weights)
    noise = eps(weights) ** 0.75 * xp.max(weights, axis=-1, keepdims=True)[..., None]
    excess = weights[..., None, :] - weights[..., :, None]  # [own, other]
    return (excess + noise * _is_earlier(weights.shape[-1]).like(weights) > 0).sum(-1)


@lru_cache(maxsize=128)
def _is_earlier(size: int) -> Table:
    """``[own, other]``, which is 1 if the other place comes earlier, and else -1."""
    return Table(2 * np.tri(size, k=-1) - 1)


def _gram_schmidt_in_turn(blocks: Array, turns: Array) -> Array:
    """Gram-Schmidt on a stack, whose columns go in the order of ``turns``."""
    xp = get_namespace(blocks)
    order = xp.argsort(turns[..., None, :], -1)  # [sector, 1, place]
    Q = gram_schmidt(xp.take_along_axis(blocks, order, axis=-1))
    return xp.take_along_axis(Q, xp.argsort(order, -1), axis=-1)
