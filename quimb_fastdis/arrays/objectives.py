"""The costs of a Schmidt spectrum, and their derivatives."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from autoray import get_namespace

from ..numerics.backend import Array, as_double, convert, eps
from ..numerics.tracing import known_to_hold

# A function from the weights p, largest first, to the cost and d cost / d p.
Objective: TypeAlias = Callable[[Array], tuple[Array, Array]]

# A discarded weight has a kink wherever two weights cross at the rank, and so has many
# local minima. Its mean over a window of ranks has fewer. These are the windows'
# widths, as shares of the rank.
_SOFT_EDGES = 1.0, 0.5, 0.25

# Below this discarded weight, the density matrix says little about the curvatures.
_TINY_WEIGHT = 1e-10


class Cost(NamedTuple):
    """The Rényi entropy of order ``alpha``, or the weight beyond any ``rank``.

    With a ``width`` above 1, it is the mean weight beyond that many ranks around
    ``rank``. ``goal`` is a discarded weight that the optimiser must be able to reach.
    ``precision`` is that of the unitary which the user will get.
    """

    alpha: float = 1.0
    rank: int | None = None
    goal: float | None = None
    width: float = 1.0
    precision: float = float(np.finfo(float).eps)

    @property
    def may_use_eigenvalues(self) -> bool:
        """False if weights as small as the machine precision always matter."""
        return self.alpha >= 1 or self.rank is not None

    @property
    def is_discarded_weight(self) -> bool:
        """Whether a value far below the machine precision still has true digits."""
        return self.rank is not None

    @property
    def has_saddles(self) -> bool:
        """Whether runs often stop on saddle points, such as a symmetric start."""
        return self.rank is not None

    def in_working_precision(self, A: Array) -> Array:
        """A in the precision that an optimiser of this cost needs.

        A discarded weight is often below the rounding errors of single precision.
        """
        return as_double(A) if self.is_discarded_weight else A

    def is_resolved(self, p: Array) -> bool:
        """Whether eigenvalues p, each off by eps, give half of the cost's digits."""
        return not self.is_discarded_weight or known_to_hold(self.of(p) > eps(p) ** 0.5)

    def is_hard_near(self, value: float) -> bool:
        """Whether a run from this value needs measured curvatures from its start."""
        return self.width > 1 or self.goal is not None or value < _TINY_WEIGHT

    def svd_limit(self, precision: float) -> float:
        """The value below which eigenvalues are too coarse for an optimiser."""
        limit = precision ** (2 / 3)
        if self.goal is not None and self.goal < limit:
            return math.inf
        return limit if self.is_discarded_weight else -math.inf

    def noise(self, value: float) -> float:
        """A gain below this size may be a rounding error of the cost's value.

        A discarded weight is the square of an amplitude, whose error is absolute. A
        weight that comes from eigenvalues also has a relative error.
        """
        if not self.is_discarded_weight:
            return self.precision**0.75
        error = 4 * self.precision + 1e-13  # of the unitary, and of a large SVD
        return error * (value**0.5 + error) + 1e-6 * value

    def smoother_costs(self) -> list["Cost"]:
        """Costs with fewer local minima, to be minimised in turn before this one."""
        if self.rank is None:
            return []
        widths = dict.fromkeys(max(2.0, share * self.rank) for share in _SOFT_EDGES)
        return [self._replace(width=width) for width in widths]

    @property
    def stiffness(self) -> float:
        """Weight moved onto a state of weight w costs about ``w ** -stiffness``."""
        return max(0.0, 1 - self.alpha) if self.rank is None else 0.0

    def allowed_weight(self, error: float, value: float, count: int) -> float:
        """About the largest missing weight that changes this value by ``error``.

        In the worst case, the missing weight is spread over ``count`` new states.
        """
        if self.rank is not None:
            return error
        alpha = self.alpha
        weight = min(error, 0.1)
        for _ in range(90):  # from 0.1 down to the machine precision
            if weight <= 1e-16:
                break
            if alpha < 0.99:
                powers = math.exp((1 - alpha) * value)  # Σ p**alpha
                change = count * (weight / count) ** alpha / powers / (1 - alpha)
            else:  # von Neumann's entropy stands in for the higher orders
                change = weight * (1 + math.log(count / weight))
            if change <= error:
                break
            weight /= 1.5
        return weight

    def of(self, p: Array) -> Array:
        """The cost of the weights on the last axis, largest first."""
        if self.rank is None:
            return entropy(p, self.alpha)
        return p[..., self.rank :].sum(-1)

    def objective(self, like: Array) -> Objective:
        """The cost as a smooth function with a gradient, for an optimiser."""
        if self.rank is None:
            return renyi(self.alpha, like)
        return discarded_weight(self.rank, self.width)


VON_NEUMANN = Cost()


def entropy(p: Array, alpha: float = 1.0) -> Array:
    """The Rényi entropy in nats, of weights on the last axis with sum 1."""
    xp = get_namespace(p)
    # A weight below this limit is rounding error, which a small alpha would magnify.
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
        # The powers are taken relative to the largest weight, so that none underflows.
        largest = p[0]
        ratios = (p / largest) ** (alpha - 1)
        total = p @ ratios
        cost = xp.log(total) / (1 - alpha) - xp.log(largest)
        return cost, ratios * (alpha / (1 - alpha) / total)

    return objective


def discarded_weight(rank: int, width: float = 1.0) -> Objective:
    """The weight beyond the ``rank`` largest, with an edge that is this many wide."""
    tables: dict[int, Array] = {}  # by the number of weights

    def objective(p: Array) -> tuple[Array, Array]:
        if len(p) not in tables:
            places = np.arange(len(p)) + 0.5 - rank
            tables[len(p)] = convert(np.clip(places / width + 0.5, 0, 1), p)
        derivatives = tables[len(p)]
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
