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

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TypeAlias

from ...numerics.backend import Array, Dims
from ...numerics.linalg import eigh, eigvalsh, gram, r_factor, singular_values
from ...numerics.matrices import dagger
from ...numerics.scale import normalized_batch, squared_norms
from ..objectives import Cost, Objective

# Two matrices from which a cut can go on after it has applied a unitary. They are the
# results of `Cut.density`, except in a `QuarticCut`.
Saved: TypeAlias = tuple[Array, Array]


def compact(A: Array) -> Array:
    """``A[..., k, a, b]`` with norm 1, and with no more of a or b than is in use.

    A leg is reduced by QR if it has more states than the other two legs together.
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
    """Whether the side (i, a) of ``A[..., k, a, b]`` has no more states than (j, b).

    Both sides have the same spectrum, so the code always takes the density matrix of
    the smaller side.
    """
    return dims[0] * A.shape[-2] <= dims[1] * A.shape[-1]


def schmidt_count(A: Array, dims: Dims) -> int:
    """The number of Schmidt values of ``U·A``, for ``A[..., k, a, b]``."""
    return min(dims[0] * A.shape[-2], dims[1] * A.shape[-1])


def mean(values: Sequence[Array]) -> Array:
    """The mean of one or more arrays."""
    return values[0] if len(values) == 1 else sum(values) / len(values)


class Cut(ABC):
    """The Schmidt weights that unitaries leave in ``A[..., k, a, b]``."""

    def __init__(self, A: Array, dims: Dims) -> None:
        *self.batch, self.k, self.a, self.b = A.shape
        self.tensor = A
        self.dims = dims
        self.uses_left = left_is_smaller(A, dims)

    @abstractmethod
    def density(self, U: Array) -> tuple[Array, Array]:
        """The density matrix of the smaller side after ``U[..., (i, j), k]``.

        Also returns a factor that `environment` needs.
        """

    @abstractmethod
    def environment(self, F: Array, factor: Array) -> Array:
        """``E``, such that ``tr(F d density) = 2 Re tr(E† dU)`` for a Hermitian F."""

    @abstractmethod
    def singular_values(self, U: Array) -> Array:
        """The Schmidt values of ``U·A``. They are slower, but resolve small weights."""

    def density_on_k(self) -> Array:
        """The density matrix of the leg k, on which the unitaries act."""
        return gram(self.tensor.reshape(*self.batch, self.k, -1))

    def eigenvalues(self, density: Array) -> Array:
        """The weights of a result of `density`, largest first."""
        return eigvalsh(density)

    def diagonalize(self, density: Array) -> tuple[Array, Array]:
        """The weights of a result of `density`, and the eigenvectors for `gradient`."""
        return eigh(density)

    def gradient(self, derivatives: Array, V: Array, factor: Array) -> Array:
        """``G``, such that ``Σ derivatives · d weights = Re tr(G† dU)``."""
        F = (V * (2 * derivatives)[..., None, :]) @ dagger(V)
        return self.environment(F, factor)

    def purity(self, U: Array) -> tuple[Array, Saved]:
        """The purity after U, and what the next two methods need."""
        saved = self.density(U)
        return squared_norms(saved[0]), saved

    def purity_gradient(self, saved: Saved) -> Array:
        """``E``, such that ``d purity = 4 Re tr(E† dU)``."""
        return self.environment(*saved)

    def saved_density(self, saved: Saved) -> Array:
        """The density matrix, from what `purity` has saved."""
        return saved[0]

    def weights(self, U: Array, cost: Cost) -> Array:
        """The weights of ``U·A``, largest first, as accurately as this cost needs."""
        if cost.may_use_eigenvalues:
            density, _ = self.density(U)
            p = abs(self.eigenvalues(density))
            if cost.is_resolved(p):
                return p
        return self.singular_values(U) ** 2

    def cost(self, U: Array, cost: Cost) -> Array:
        """The exact cost of ``U·A``."""
        return cost.of(self.weights(U, cost))

    def cost_and_gradient(self, U: Array, objective: Objective) -> tuple[Array, Array]:
        """The cost, and ``G`` such that ``d cost = Re tr(G† dU)``."""
        density, factor = self.density(U)
        p, V = self.diagonalize(density)
        cost, derivatives = objective(p)
        return cost, self.gradient(derivatives, V, factor)


class DenseCut(Cut):
    """A cut that forms the whole matrix ``T[(i, a), (j, b)]``."""

    def __init__(self, A: Array, dims: Dims) -> None:
        super().__init__(A, dims)
        self.flat = A.reshape(*self.batch, self.k, -1)  # [k, (a, b)]
        self.flat_dagger = dagger(self.flat)

    def matrix(self, U: Array) -> Array:
        """T, for the unitary ``U[..., (i, j), k]``."""
        T = U @ self.flat
        batch = T.shape[:-2]
        T = T.reshape(*batch, *self.dims, self.a, self.b)
        T = T.swapaxes(-3, -2)  # [i, a, j, b]
        return T.reshape(*batch, self.dims[0] * self.a, -1)

    def density(self, U: Array) -> tuple[Array, Array]:
        T = self.matrix(U)
        return gram(T if self.uses_left else dagger(T)), T

    def environment(self, F: Array, factor: Array) -> Array:
        return self._by_unitary(F @ factor if self.uses_left else factor @ F)

    def _by_unitary(self, G: Array) -> Array:
        """The gradient by U, from the gradient G by T."""
        batch = G.shape[:-2]
        G = G.reshape(*batch, self.dims[0], self.a, self.dims[1], self.b)
        G = G.swapaxes(-3, -2).reshape(*batch, self.k, -1)  # [(i, j), (a, b)]
        return G @ self.flat_dagger

    def singular_values(self, U: Array) -> Array:
        return singular_values(self.matrix(U))


def mean_cost(cuts: Sequence[Cut], U: Array, cost: Cost) -> Array:
    """The exact cost after U, as a mean over the cuts."""
    return mean([cut.cost(U, cost) for cut in cuts])
