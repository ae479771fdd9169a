"""The cut for a tensor with one wide leg."""

from functools import cached_property

from ...numerics.backend import Array, Dims
from ...numerics.linalg import gram
from .cut import Cut, DenseCut, compact


class WideCut(Cut):
    """A cut whose one side is far wider than the other, as beside spectator legs.

    The wide leg is traced out once, which leaves a density matrix on k and the narrow
    leg. Below, i and a are the legs of the narrow side, and j is U's other output.
    """

    def __init__(self, A: Array, dims: Dims) -> None:
        super().__init__(A, dims)
        if not self.uses_left:
            A = A.swapaxes(-1, -2)
        self.narrow = A.shape[-2]
        traced = gram(A.reshape(*self.batch, self.k * self.narrow, -1))
        traced = traced.reshape(*self.batch, self.k, self.narrow, self.k, self.narrow)
        traced = traced.swapaxes(-3, -2)  # [k, l, a, a']
        self.traced = traced.reshape(*self.batch, self.k, -1)

    def _narrow_first(self, U: Array) -> Array:
        """A matrix like U as ``[..., i, j, k]``."""
        U = U.reshape(*U.shape[:-2], *self.dims, self.k)
        return U if self.uses_left else U.swapaxes(-3, -2)

    def _as_matrix(self, E: Array) -> Array:
        """The inverse of `_narrow_first`."""
        if not self.uses_left:
            E = E.swapaxes(-3, -2)
        return E.reshape(*E.shape[:-3], self.k, self.k)

    def density(self, U: Array) -> tuple[Array, Array]:
        a = self.narrow
        U = self._narrow_first(U)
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
        return self._as_matrix(E.reshape(*batch, i, -1, self.k))

    def matrices(self, U: Array) -> list[Array]:
        return self._compact_cut.matrices(U)

    def by_unitary(self, gradients: list[Array]) -> Array:
        return self._compact_cut.by_unitary(gradients)

    @cached_property
    def _compact_cut(self) -> Cut:
        return DenseCut(compact(self.tensor), self.dims)
