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
from functools import cached_property

from ..numerics.backend import Array, Dims
from ..numerics.linalg import eigh, eigvalsh, gram, r_factor, singular_values
from ..numerics.matrices import dagger
from ..numerics.scale import normalized_batch
from .objectives import Cost, Objective

# If k times the narrow leg is below this size, a `WideCut` saves no time.
_WIDE_CUT = 32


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
        """The density matrix of the smaller side after ``U[..., (i, j), k]``.

        Also returns a factor that `environment` needs.
        """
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


class WideCut(Cut):
    """A cut whose one side is far wider than the other, as beside spectator legs.

    The wide leg is traced out once, which leaves a density matrix on k and the narrow
    leg. Below, i and a are the legs of the narrow side, and j is U's other output.
    """

    def __init__(self, A: Array, dims: Dims) -> None:
        super().__init__(A, dims)
        self.tensor = A
        if not self.uses_left:
            A = A.swapaxes(-1, -2)
        *batch, k, a, b = A.shape
        self.narrow = a
        traced = gram(A.reshape(*batch, k * a, b)).reshape(*batch, k, a, k, a)
        self.traced = traced.swapaxes(-3, -2).reshape(*batch, k, -1)  # [k, (k', a, a')]

    def density(self, U: Array) -> tuple[Array, Array]:
        a = self.narrow
        U = U.reshape(*U.shape[:-2], *self.dims, self.k)
        if not self.uses_left:
            U = U.swapaxes(-3, -2)  # [i, j, k]
        i = U.shape[-3]
        half = U.reshape(*U.shape[:-3], self.k, self.k) @ self.traced
        batch = half.shape[:-2]
        ket = half.reshape(*batch, i, -1, a * a)  # [i, (j, k'), (a, a')]
        bra = U.conj().reshape(*U.shape[:-3], 1, i, -1)  # [1 for i, i', (j, k')]
        blocks = (bra @ ket).reshape(*batch, i, i, a, a)
        return blocks.swapaxes(-3, -2).reshape(*batch, i * a, i * a), half

    def environment(self, F: Array, factor: Array) -> Array:
        a = self.narrow
        batch = factor.shape[:-2]
        i = F.shape[-1] // a
        ket = factor.reshape(*batch, i, -1, a * a)  # [i', (j, k), (a', a)]
        F = F.swapaxes(-1, -2).reshape(*batch, i, a, i, a)  # [i', a', i, a]
        F = F.swapaxes(-1, -2).reshape(*batch, i, a * a, i)  # [i', (a', a), i]
        E = (ket @ F).sum(-3).swapaxes(-1, -2)  # [i, (j, k)]
        E = E.reshape(*batch, i, -1, self.k)
        if not self.uses_left:
            E = E.swapaxes(-3, -2)
        return E.reshape(*batch, self.k, self.k)

    def weights(self, U: Array, cost: Cost) -> Array:
        if cost.depends_on_tail:
            return self._compact_cut.weights(U, cost)
        density, _ = self.density(U)
        return abs(eigvalsh(density))

    @cached_property
    def _compact_cut(self) -> Cut:
        return Cut(compact(self.tensor), self.dims)


def cuts_of(tensors: Sequence[Array], dims: Dims) -> list[Cut]:
    """The cheaper kind of cut for each ``A[..., k, a, b]``, with A normalised."""
    cuts: list[Cut] = []
    for A in tensors:
        k, narrow, wide = A.shape[-3:]
        if not left_is_smaller(A, dims):
            _, wide, narrow = A.shape[-3:]
        # `WideCut` takes fewer multiplications once the wide leg is half of k times
        # narrow.
        if 2 * wide >= k * narrow >= _WIDE_CUT:
            cuts.append(WideCut(normalized_batch(A), dims))
        else:
            cuts.append(Cut(compact(A), dims))
    return cuts


def mean_cost(cuts: Sequence[Cut], U: Array, cost: Cost) -> Array:
    """The exact cost after U, as a mean over the cuts."""
    return mean([cut.cost(U, cost) for cut in cuts])
