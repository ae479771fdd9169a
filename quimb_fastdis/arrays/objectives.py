"""The Schmidt spectrum of ``U·A``, the costs made from it, and their gradients."""

import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

from autoray import get_namespace

from ..numerics.backend import Array, Dims, eps
from ..numerics.linalg import eigh, eigvalsh, gram, r_factor, singular_values
from ..numerics.matrices import dagger
from ..numerics.scale import normalized_batch

# Weights p, largest first -> the cost and d cost / d p.
Objective: TypeAlias = Callable[[Array], tuple[Array, Array]]


def compact(A: Array) -> Array:
    """A with norm 1, and with a or b reduced by QR if the other legs cannot fill it."""
    A = normalized_batch(A)
    *batch, k, a, b = A.shape
    if a > k * b:
        return compact(A.swapaxes(-1, -2)).swapaxes(-1, -2)
    if b <= k * a:
        return A
    M = A.reshape(*batch, k * a, b).swapaxes(-1, -2)  # [b, (k, a)]
    R = r_factor(M)
    return R.swapaxes(-1, -2).reshape(*batch, k, a, k * a)


def left_is_smaller(A: Array, dims: Dims) -> bool:
    """Whether the side (i, a) has no more states than (j, b).

    Both sides have one spectrum, so the density matrix is always that of the smaller.
    """
    return dims[0] * A.shape[-2] <= dims[1] * A.shape[-1]


class Cut:
    """The matrices ``T[(i, a), (j, b)]`` that unitaries make of one tensor A."""

    def __init__(self, A: Array, dims: Dims) -> None:
        *self.batch, self.k, self.a, self.b = A.shape
        self.dims = dims
        self.flat = A.reshape(*self.batch, self.k, -1)  # [k, (a, b)]
        self.flat_dagger = dagger(self.flat)
        self.uses_left = left_is_smaller(A, dims)

    def matrix(self, U: Array) -> Array:
        """T, for the unitary U."""
        T = (U @ self.flat).reshape(*self.batch, *self.dims, self.a, self.b)
        T = T.swapaxes(-3, -2)  # [i, a, j, b]
        return T.reshape(*self.batch, self.dims[0] * self.a, -1)

    def density(self, T: Array) -> Array:
        """The smaller of ``T T†`` and ``T† T``."""
        return gram(T if self.uses_left else dagger(T))

    def environment(self, F: Array, T: Array) -> Array:
        """``E``, such that ``tr(F d density) = 2 Re tr(E† dU)`` for a Hermitian F."""
        G = F @ T if self.uses_left else T @ F
        G = G.reshape(*self.batch, self.dims[0], self.a, self.dims[1], self.b)
        G = G.swapaxes(-3, -2).reshape(self.flat.shape)  # [(i, j), (a, b)]
        return G @ self.flat_dagger

    def entropy(self, U: Array) -> Array:
        """The von Neumann entropy of ``U·A``."""
        return von_neumann(self.density(self.matrix(U)))

    def weights(self, U: Array) -> Array:
        """The squared Schmidt values of ``U·A``. The SVD resolves small ones too."""
        return singular_values(self.matrix(U)) ** 2

    def cost_and_gradient(self, U: Array, objective: Objective) -> tuple[Array, Array]:
        """The cost, and ``G`` such that ``d cost = Re tr(G† dU)``."""
        T = self.matrix(U)
        p, V = eigh(self.density(T))
        cost, derivatives = objective(p)
        F = (V * (2 * derivatives)) @ dagger(V)
        return cost, self.environment(F, T)


def entropy(p: Array, alpha: float = 1.0) -> Array:
    """The Rényi entropy in nats, of weights on the last axis with sum 1."""
    xp = get_namespace(p)
    # Below this a weight is rounding error, which a small alpha would magnify.
    used = p > (8 * eps(p)) ** 2
    p = xp.where(used, p, 1)
    if _is_von_neumann(alpha, p):
        return abs(xp.sum(p * xp.log(p), axis=-1))
    top = xp.max(p * used, axis=-1)
    top = xp.where(top > 0, top, 1)
    if alpha == math.inf:
        return abs(xp.log(top))
    total = xp.sum(xp.where(used, p / top[..., None], 1) ** alpha * used, axis=-1)
    total = xp.where(total > 0, total, 1)  # a zero tensor has no entropy
    return abs((xp.log(total) + alpha * xp.log(top)) / (1 - alpha))


def von_neumann(density: Array) -> Array:
    """The entropy of a density matrix of trace 1, or of each in a stack."""
    return entropy(eigvalsh(density))


def _is_von_neumann(alpha: float, p: Array) -> bool:
    """Whether alpha is so near 1 that the limit is the more accurate formula."""
    return abs(alpha - 1) < eps(p) ** 0.5


def renyi(alpha: float, like: Array) -> Objective:
    """The Rényi entropy, with each weight shifted away from the singularity at zero."""
    xp = get_namespace(like)
    is_von_neumann = _is_von_neumann(alpha, like)
    # An eigenvalue is off by eps. For alpha < 1 the gradient magnifies that error, so
    # the shift must stand well above it.
    shift = eps(like) ** 0.75 if alpha < 1 else eps(like)

    def objective(p: Array) -> tuple[Array, Array]:
        p = abs(p) + shift
        if is_von_neumann:
            logs = -xp.log(p)
            return p @ logs, logs - 1
        if alpha == math.inf:
            return -xp.log(p[0]), (p == p[0]) / -p[0]
        # Relative to the largest weight, so that no power underflows.
        largest = p[0]
        ratios = (p / largest) ** (alpha - 1)
        total = p @ ratios
        cost = xp.log(total) / (1 - alpha) - xp.log(largest)
        return cost, ratios * (alpha / (1 - alpha) / total)

    return objective


def discarded_weight(rank: int) -> Objective:
    """The weight beyond the ``rank`` largest."""

    def objective(p: Array) -> tuple[Array, Array]:
        xp = get_namespace(p)
        derivatives = xp.concatenate([xp.zeros_like(p[:rank]), xp.ones_like(p[rank:])])
        return abs(p @ derivatives), derivatives

    return objective


def lowest(
    candidates: Iterable[tuple[Array, Array]], margin: float = 0.0
) -> tuple[Array, Array]:
    """For each tensor, the unitary of least cost, and that cost.

    A later candidate must win by more than ``margin``.
    """
    candidates = iter(candidates)
    best, least = next(candidates)
    xp = get_namespace(best)
    for U, cost in candidates:
        is_better = cost < least - margin
        best = xp.where(is_better[..., None, None], U, best)
        least = xp.where(is_better, cost, least)
    return best, least
