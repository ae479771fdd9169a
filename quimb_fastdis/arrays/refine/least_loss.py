"""Gauss-Newton steps on the weight that a truncation discards.

Let L and R hold the kept singular vectors of ``T = U·A``. The discarded part of T is
``(1 - L L†) T (1 - R R†)``. With L and R held fixed, the discarded part is linear in a
small rotation ``U → U (1 + X)``. So the best X solves a least-squares problem, and
conjugate gradients find X by matrix products alone. New singular vectors can only lower
the loss further.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from autoray import get_namespace

from ...numerics.backend import Array, eps
from ...numerics.jit import iterate
from ...numerics.lbfgs import Run
from ...numerics.linalg import eigh, gram, qr_diagonal, svd
from ...numerics.matrices import dagger, generic
from ...numerics.tracing import as_lists, choose, is_traced, known_to_hold
from ..charges import Sectors, nearest_unitary
from ..cuts.cut import Cut, in_one_order

# Qubits need three steps on average. On sites of 4, eight steps of 20 directions leave
# a fifth less loss than these limits, in up to twice the time.
_MOST_STEPS = 6
_MOST_DIRECTIONS = 10

# The steps end once one step gains less than this share of the loss. At 0.05, some
# ground states lose five times as much.
_LEAST_GAIN = 0.02

# The conjugate gradients end once a direction adds less than this share of their gain.
_LEAST_SHARE = 0.02

# From this many Schmidt values on, a sketch is faster than a diagonalisation.
_SKETCHED = 64

# A step is stretched by at most this factor, since Gauss-Newton overrates a curvature.
_LONGEST_STEP = 2.0


class Truncated(NamedTuple):
    """A unitary, its loss, and L, R† and the discarded part of each block."""

    unitary: Array
    loss: Array
    left: list[Array]
    right: list[Array]
    discarded: list[Array]


def truncated_after(
    cut: Cut, U: Array, rank: int, rival: Truncated | None = None
) -> Truncated:
    """The truncation to this rank that follows ``U[(i, j), k]``.

    If it only has to beat a ``rival``, its loss may be an upper bound.
    """
    matrices = cut.matrices(U)
    size = max(min(T.shape) for T in matrices)
    is_sketched = (
        rival is not None and size >= max(_SKETCHED, 4 * rank) and not is_traced(U)
    )
    # A density matrix resolves only the weights far above eps.
    least = eps(U) ** 0.7
    ways: list[Callable[[Array], tuple[Array, Array, Array]]] = [svd]
    if is_sketched:
        ways = [partial(_factors_by_sketch, count=2 * rank)]
    elif not is_traced(U) and (rival is None or rival.loss > least):
        ways = [_factors_by_density, svd]
    for factorise in ways:
        factors = [factorise(T) for T in matrices]
        s, by_matrix = in_one_order([s for _, s, _ in factors])
        if known_to_hold(s[min(rank, len(s)) - 1] ** 2 > least):
            break
    counts = [int(is_kept.sum()) for is_kept in by_matrix(np.arange(len(s)) < rank)]
    left = [L[:, :count] for (L, _, _), count in zip(factors, counts)]
    right = [Rh[:count] for (_, _, Rh), count in zip(factors, counts)]
    discarded = _discarded_parts(matrices, left, right)
    lost = discarded
    if is_sketched:  # only the projection of one side gives an upper bound
        lost = [T - L @ (dagger(L) @ T) for T, L in zip(matrices, left)]
    return Truncated(U, _squared_norm(lost), left, right, discarded)


def _factors_by_sketch(T: Array, count: int) -> tuple[Array, Array, Array]:
    """About the ``count`` leading terms of the SVD, by one power step."""
    if count >= min(T.shape):
        return svd(T)
    Q, _ = qr_diagonal(T @ generic(T.shape[1], count, T))
    Q, _ = qr_diagonal(dagger(dagger(Q) @ T))
    Q, _ = qr_diagonal(T @ Q)
    L, s, Rh = svd(dagger(Q) @ T)
    return Q @ L, s, Rh


def _factors_by_density(T: Array) -> tuple[Array, Array, Array]:
    """The SVD of T in half the time. Only large singular values have true digits."""
    if len(T) > T.shape[1]:
        R, s, L = _factors_by_density(T.T)
        return L.T, s, R.T
    weights, L = eigh(gram(T))
    s = (abs(weights) + eps(weights) ** 2) ** 0.5
    return L, s, dagger(L / s) @ T


def _discarded_parts(
    matrices: list[Array], left: list[Array], right: list[Array]
) -> list[Array]:
    """Each matrix, without its components along the kept singular vectors."""
    parts = []
    for T, L, Rh in zip(matrices, left, right):
        T = T - L @ (dagger(L) @ T)
        parts.append(T - (T @ dagger(Rh)) @ Rh)
    return parts


def _inner(x: Array, y: Array) -> Array:
    return get_namespace(x).vdot(x.reshape(-1), y.reshape(-1)).real


def _squared_norm(parts: Sequence[Array]) -> Array:
    return sum(_inner(part, part) for part in parts)


def _ratio(x: Array, y: Array) -> Array:
    """``x / y``, or zero where y is not positive."""
    return (y > 0) * x / choose(y > 0, y, 1 + 0 * y)


class _Solution(NamedTuple):
    """The state of the conjugate gradients. ``gain`` is the loss that X removes."""

    X: Array
    gain: Array
    residual: Array
    direction: Array
    product: Array
    is_active: Array


class _Progress(NamedTuple):
    """The best truncation so far, and the factor that stretches the next step."""

    best: Truncated
    length: Array
    is_active: Array


class LossDescent:
    """Gauss-Newton steps for one cut, which has no batch."""

    def __init__(self, cut: Cut, rank: int, sectors: Sectors | None) -> None:
        self.cut = cut
        self.rank = rank
        self.sectors = sectors
        # A rotation between two states of k is the stiffer, the more weight they have.
        # The power ½ leaves a fifth less loss at k = 16 than the power 0 or 1.
        weights, self.basis = eigh(cut.density_on_k())
        weights = abs(weights) + eps(weights) ** 0.625
        self.stiffness = (weights[:, None] + weights) ** 0.5

    def _preconditioned(self, X: Array) -> Array:
        V = self.basis
        X = V @ (dagger(V) @ X @ V / self.stiffness) @ dagger(V)
        return X if self.sectors is None else X * self.sectors.mask.like(X)

    def _gradient(self, U: Array, parts: list[Array]) -> Array:
        """Half of the gradient by X, of the squared norm of these discarded parts."""
        G = dagger(U) @ self.cut.by_unitary(parts)
        return (G - dagger(G)) / 2

    def _rotation(self, point: Truncated) -> tuple[Array, Array]:
        """The anti-Hermitian X of a Gauss-Newton step, and its predicted gain."""
        U = point.unitary

        def improve(old: _Solution) -> tuple[_Solution, Array]:
            matrices = self.cut.matrices(U @ old.direction)
            change = _discarded_parts(matrices, point.left, point.right)
            length = old.is_active * _ratio(old.product, _squared_norm(change))
            X = old.X + length * old.direction
            added = length * old.product
            gain = old.gain + added
            residual = old.residual - length * self._gradient(U, change)
            scaled = self._preconditioned(residual)
            product = _inner(residual, scaled)
            direction = scaled + _ratio(product, old.product) * old.direction
            is_active = added > _LEAST_SHARE * gain
            return _Solution(X, gain, residual, direction, product, is_active), gain

        residual = -self._gradient(U, point.discarded)
        direction = self._preconditioned(residual)
        product = _inner(residual, direction)
        # A gradient of the size of its rounding error points nowhere.
        is_active = _inner(residual, residual) > (100 * eps(U)) ** 2 * point.loss
        start = _Solution(0 * U, 0 * product, residual, direction, product, is_active)
        found, _ = iterate(improve, start, start.gain, _is_active, _MOST_DIRECTIONS)
        return found.X, found.gain

    def _step(self, old: _Progress) -> tuple[_Progress, Array]:
        best, length, was_active = old
        xp = get_namespace(best.unitary)
        X, predicted = self._rotation(best)
        is_worth_trying = was_active & (predicted > _LEAST_GAIN / 20 * best.loss)
        if known_to_hold(~is_worth_trying):
            return _Progress(best, length, is_worth_trying), best.loss
        U = nearest_unitary(best.unitary + length * best.unitary @ X, self.sectors)
        trial = truncated_after(self.cut, U, self.rank, best)
        gain = best.loss - trial.loss
        is_small = (gain >= 0) & (gain < _LEAST_GAIN * best.loss)
        # The next length is the minimum of the parabola that fits this step's gain.
        curvature = (2 * length - _ratio(gain, predicted)) / length**2
        length = 1 / xp.clip(curvature, 1 / _LONGEST_STEP, 4.0)
        best = either(is_worth_trying & (gain > 0), trial, best)
        return _Progress(best, length, is_worth_trying & ~is_small), best.loss

    def run(self, start: Truncated) -> tuple[Truncated, Run | None]:
        """The truncation that the steps reach, and their record unless under jit."""
        progress = _Progress(start, 1 + 0 * start.loss, start.loss > 0)
        progress, costs = iterate(
            self._step, progress, start.loss, _is_active, _MOST_STEPS
        )
        if is_traced(costs):
            return progress.best, None
        reason = "max_iterations" if progress.is_active else "converged"
        return progress.best, Run(as_lists(costs), reason)


def _is_active(state: _Solution | _Progress) -> Array:
    return state.is_active


def either(takes_first: Array, first: Truncated, second: Truncated) -> Truncated:
    """One of two truncations, also under jit."""
    if not is_traced(takes_first):
        return first if takes_first else second

    def parts(ours: list[Array], theirs: list[Array]) -> list[Array]:
        return [choose(takes_first, x, y) for x, y in zip(ours, theirs)]

    unitary, loss = parts(list(first[:2]), list(second[:2]))
    left = parts(first.left, second.left)
    right = parts(first.right, second.right)
    discarded = parts(first.discarded, second.discarded)
    return Truncated(unitary, loss, left, right, discarded)
