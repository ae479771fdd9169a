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
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ...numerics.backend import Array, Dims, eps
from ...numerics.linalg import eigh, eigvalsh, gram, r_factor, singular_values, svd
from ...numerics.matrices import dagger, gaussian
from ...numerics.scale import normalized_batch, squared_norms
from ..objectives import Cost, Objective

# Two matrices from which a cut can go on after it has applied a unitary. They are the
# results of `Cut.density`, except in a `QuarticCut`.
Saved: TypeAlias = tuple[Array, Array]

# The weights, their cost, and ``G`` such that ``d cost = Re tr(G† dU)``.
Evaluation: TypeAlias = tuple[Array, Array, Array]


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


def in_one_order(
    parts: Sequence[Array],
) -> tuple[Array, Callable[[Array], list[Array]]]:
    """Descending parts as one descending vector, and the way back to the parts.

    Several parts must be NumPy's arrays.
    """
    if len(parts) == 1:
        return parts[0], lambda x: [x]
    joined = np.concatenate(parts)
    order = np.argsort(-joined, kind="stable")

    def by_part(x: Array) -> list[Array]:
        unsorted = np.empty_like(x)
        unsorted[order] = x
        ends = accumulate(map(len, parts), initial=0)
        return [unsorted[start:stop] for start, stop in pairwise(ends)]

    return joined[order], by_part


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
    def matrices(self, U: Array) -> list[Array]:
        """Matrices, linear in U, whose singular values are the Schmidt values."""

    @abstractmethod
    def by_unitary(self, gradients: list[Array]) -> Array:
        """The gradient by U, from the gradients by the `matrices`."""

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

    def singular_values(self, U: Array) -> Array:
        """The Schmidt values of ``U·A``. They are slower, but resolve small weights."""
        s, _ = in_one_order([singular_values(T) for T in self.matrices(U)])
        return s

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

    def evaluate(self, U: Array, objective: Objective, by_svd: bool) -> Evaluation:
        """The objective after U. An SVD is slower, but resolves tiny costs."""
        if not by_svd:
            density, factor = self.density(U)
            p, V = self.diagonalize(density)
            cost, derivatives = objective(p)
            return p, cost, self.gradient(derivatives, V, factor)
        factors = [svd(T) for T in self.matrices(U)]
        s, by_matrix = in_one_order([s for _, s, _ in factors])
        cost, derivatives = objective(s**2)
        slopes = by_matrix(2 * derivatives * s)
        gradients = [(L * x) @ Rh for (L, _, Rh), x in zip(factors, slopes)]
        return s**2, cost, self.by_unitary(gradients)

    def random_gradients(
        self, U: Array, objective: Objective, count: int, rng: Generator
    ) -> list[Array]:
        """Gradients by U whose covariance is the Gauss-Newton matrix of the objective.

        The objective must be ``Σ F[n] s[n]²``. With ``T = L diag(s) R†``, it charges
        ``h[m, n] = (F[m] s[m] + F[n] s[n]) / (s[m] + s[n])`` for each unit of weight
        that moves into the entry (m, n) of ``L† T R``. Beyond the smaller side, s is 0.
        """
        factors = [svd(T) for T in self.matrices(U)]
        s, by_matrix = in_one_order([s for _, s, _ in factors])
        _, derivatives = objective(s**2)
        slopes = by_matrix(derivatives)
        filters = [_filter(L, s, Rh, F) for (L, s, Rh), F in zip(factors, slopes)]
        return [self.by_unitary([draw(rng) for draw in filters]) for _ in range(count)]


def _filter(L: Array, s: Array, Rh: Array, F: Array) -> Callable[[Generator], Array]:
    """A function that draws ``L (√h ∘ Z) R†`` for `Cut.random_gradients`."""
    if len(L) > Rh.shape[1]:
        draw_transposed = _filter(Rh.T, s, L.T, F)
        return lambda rng: draw_transposed(rng).T
    s = s + eps(s)
    h = ((F * s)[:, None] + F * s) / (s[:, None] + s)
    beyond = F[:, None] ** 0.5  # the root of h beyond the smaller side
    excess = h**0.5 - beyond

    def draw(rng: Generator) -> Array:
        # Z is drawn in the basis of T, so the phases of L and R do not matter.
        Z = dagger(L) @ gaussian(rng, (len(L), Rh.shape[1]), L)
        return L @ (beyond * Z + (excess * (Z @ dagger(Rh))) @ Rh)

    return draw


class DenseCut(Cut):
    """A cut that forms the whole matrix ``T[(i, a), (j, b)]``."""

    def __init__(self, A: Array, dims: Dims) -> None:
        super().__init__(A, dims)
        self.flat = A.reshape(*self.batch, self.k, -1)  # [k, (a, b)]
        self.flat_dagger = dagger(self.flat)

    def matrices(self, U: Array) -> list[Array]:
        T = U @ self.flat
        batch = T.shape[:-2]
        T = T.reshape(*batch, *self.dims, self.a, self.b)
        T = T.swapaxes(-3, -2)  # [i, a, j, b]
        return [T.reshape(*batch, self.dims[0] * self.a, -1)]

    def density(self, U: Array) -> tuple[Array, Array]:
        (T,) = self.matrices(U)
        return gram(T if self.uses_left else dagger(T)), T

    def environment(self, F: Array, factor: Array) -> Array:
        return self.by_unitary([F @ factor if self.uses_left else factor @ F])

    def by_unitary(self, gradients: list[Array]) -> Array:
        (G,) = gradients
        batch = G.shape[:-2]
        G = G.reshape(*batch, self.dims[0], self.a, self.dims[1], self.b)
        G = G.swapaxes(-3, -2).reshape(*batch, self.k, -1)  # [(i, j), (a, b)]
        return G @ self.flat_dagger


def mean_cost(cuts: Sequence[Cut], U: Array, cost: Cost) -> Array:
    """The exact cost after U, as a mean over the cuts."""
    return mean([cut.cost(U, cost) for cut in cuts])
