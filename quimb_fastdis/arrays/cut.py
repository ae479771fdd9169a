r"""The Schmidt spectrum that a unitary U leaves across the cut, and gradients by U.

::

        i : j
         \:/
          U
          |k
      a --A-- b

A cost may be the mean over several tensors with one leg k. That is how spectator legs
enter: one tensor has them in b, and the other in a.
"""

from collections.abc import Sequence

from ..numerics.backend import Array, Dims
from ..numerics.linalg import eigh, eigvalsh, gram, r_factor, singular_values
from ..numerics.matrices import dagger
from ..numerics.scale import normalized_batch
from .objectives import Cost, Objective


def compact(A: Array) -> Array:
    """``A[..., k, a, b]`` with norm 1, and with no more of a or b than is in use.

    A leg is reduced by QR if the other two cannot fill it.
    """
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


def schmidt_count(A: Array, dims: Dims) -> int:
    """The number of Schmidt values of ``U·A``."""
    return min(dims[0] * A.shape[-2], dims[1] * A.shape[-1])


def mean(values: Sequence[Array]) -> Array:
    """The mean of one or more arrays."""
    return values[0] if len(values) == 1 else sum(values) / len(values)


class Cut:
    """The matrices ``T[(i, a), (j, b)]`` that unitaries make of ``A[..., k, a, b]``."""

    def __init__(self, A: Array, dims: Dims) -> None:
        *self.batch, self.k, self.a, self.b = A.shape
        self.dims = dims
        self.flat = A.reshape(*self.batch, self.k, -1)  # [k, (a, b)]
        self.flat_dagger = dagger(self.flat)
        self.uses_left = left_is_smaller(A, dims)

    def matrix(self, U: Array) -> Array:
        """T, for the unitary ``U[..., (i, j), k]``."""
        T = U @ self.flat
        batch = T.shape[:-2]
        T = T.reshape(*batch, *self.dims, self.a, self.b)
        T = T.swapaxes(-3, -2)  # [i, a, j, b]
        return T.reshape(*batch, self.dims[0] * self.a, -1)

    def density(self, U: Array) -> tuple[Array, Array]:
        """The density matrix of the smaller side, and a factor for `environment`."""
        T = self.matrix(U)
        return gram(T if self.uses_left else dagger(T)), T

    def environment(self, F: Array, factor: Array) -> Array:
        """``E``, such that ``tr(F d density) = 2 Re tr(E† dU)`` for a Hermitian F."""
        G = F @ factor if self.uses_left else factor @ F
        G = G.reshape(*self.batch, self.dims[0], self.a, self.dims[1], self.b)
        G = G.swapaxes(-3, -2).reshape(self.flat.shape)  # [(i, j), (a, b)]
        return G @ self.flat_dagger

    def weights(self, U: Array, cost: Cost) -> Array:
        """The squared Schmidt values of ``U·A`` for this cost, largest first."""
        if cost.depends_on_tail:  # the SVD is slower, but resolves the small values
            return singular_values(self.matrix(U)) ** 2
        density, _ = self.density(U)
        return eigvalsh(density)

    def cost(self, U: Array, cost: Cost) -> Array:
        """The exact cost of ``U·A``."""
        return cost.of(self.weights(U, cost))

    def cost_and_gradient(self, U: Array, objective: Objective) -> tuple[Array, Array]:
        """The cost, and ``G`` such that ``d cost = Re tr(G† dU)``."""
        density, factor = self.density(U)
        p, V = eigh(density)
        cost, derivatives = objective(p)
        F = (V * (2 * derivatives)) @ dagger(V)
        return cost, self.environment(F, factor)


def mean_cost(cuts: Sequence[Cut], U: Array, cost: Cost) -> Array:
    """The exact cost after U, as a mean over the cuts."""
    return mean([cut.cost(U, cost) for cut in cuts])
