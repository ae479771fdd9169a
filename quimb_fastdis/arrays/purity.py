r"""The purity across the cut as a function of the unitary, in two forms.

`DirectPurity` applies U to the tensor. `QuarticPurity` uses that the purity is a
quartic form in U, whose coefficients are ``tr(A_k A_l† A_m A_n†)``::

    +--A_k--A_l†--+       After one product the size of a density matrix, nothing
    |             |       more grows with the legs a and b.
    +--A_n†--A_m--+
"""

from typing import NamedTuple, TypeAlias

from autoray import get_namespace

from ..numerics.backend import Array, Dims
from ..numerics.linalg import gram
from ..numerics.matrices import dagger
from ..numerics.scale import squared_norms
from .objectives import Cut, left_is_smaller

# The quartic form has k⁴ coefficients. Up to this k, and for a and b of at least 2k, it
# is faster than applying U.
_LARGEST_K = 9


class Point(NamedTuple):
    """Unitaries, their Rényi-2 entropies, and two factors of the purity's gradient."""

    unitary: Array
    renyi_2: Array
    matrix: Array
    density: Array


def _renyi_2(purity: Array) -> Array:
    xp = get_namespace(purity)
    return abs(xp.log(xp.where(purity > 0, purity, 1)))


class DirectPurity:
    """The purity from the matrix of the cut."""

    def __init__(self, A: Array, dims: Dims) -> None:
        self.cut = Cut(A, dims)

    def at(self, U: Array) -> Point:
        """The point that U reaches."""
        T = self.cut.matrix(U)
        density = self.cut.density(T)
        return Point(U, _renyi_2(squared_norms(density)), T, density)

    def gradient(self, point: Point) -> Array:
        """``E``, such that ``d purity = 4 Re tr(E† dU)``."""
        return self.cut.environment(point.density, point.matrix)

    def density(self, point: Point) -> Array:
        """The density matrix of one side."""
        return point.density


class QuarticPurity:
    """The purity as a quartic form. Its unitaries may have more leading axes than A.

    Below, i and a are the legs of the smaller side, and j is the other output of U.
    """

    def __init__(self, A: Array, dims: Dims) -> None:
        self.is_mirrored = not left_is_smaller(A, dims)
        if self.is_mirrored:
            A = A.swapaxes(-1, -2)
        *batch, k, a, b = A.shape
        self.dims = dims
        self.a = a
        blocks = gram(A.reshape(*batch, k * a, b)).reshape(*batch, k, a, k, a)
        blocks = blocks.swapaxes(-3, -2)  # [k, l, a, a']
        self.blocks = blocks.reshape(*batch, k * k, a * a)
        self.coefficients = gram(self.blocks)  # [(k, l), (m, n)]

    def _with_legs(self, U: Array) -> Array:
        """U as ``[i, k, j]``."""
        U = U.reshape(*U.shape[:-2], *self.dims, U.shape[-1])
        if self.is_mirrored:
            U = U.swapaxes(-3, -2)
        return U.swapaxes(-1, -2)

    def at(self, U: Array) -> Point:
        """The point that U reaches. Its ``matrix`` weighs the blocks ``A_k A_l†``."""
        V = self._with_legs(U)
        *batch, i, k, j = V.shape
        V = V.reshape(*batch, i * k, j)
        W = (V @ dagger(V)).reshape(*batch, i, k, i, k)
        W = W.swapaxes(-3, -2).reshape(*batch, i * i, k * k)  # [(i, i'), (k, l)]
        F = W @ self.coefficients
        purity = get_namespace(U).sum((F * W.conj()).real, axis=(-2, -1))
        return Point(U, _renyi_2(purity), W, F)

    def gradient(self, point: Point) -> Array:
        """``E``, such that ``d purity = 4 Re tr(E† dU)``."""
        V = self._with_legs(point.unitary)
        *batch, i, k, j = V.shape
        F = point.density.reshape(*batch, i, i, k, k).swapaxes(-3, -2)  # [i, k, i', l]
        E = F.reshape(*batch, i * k, i * k) @ V.reshape(*batch, i * k, j)
        E = E.reshape(*batch, i, k, j).swapaxes(-1, -2)  # [i, j, k]
        if self.is_mirrored:
            E = E.swapaxes(-3, -2)
        return E.reshape(*batch, k, k)

    def density(self, point: Point) -> Array:
        """The density matrix of the smaller side."""
        i = self.dims[1] if self.is_mirrored else self.dims[0]
        blocks = point.matrix @ self.blocks
        batch = blocks.shape[:-2]
        blocks = blocks.reshape(*batch, i, i, self.a, self.a)
        blocks = blocks.swapaxes(-3, -2)  # [i, a, i', a']
        return blocks.reshape(*batch, i * self.a, i * self.a)


Purity: TypeAlias = DirectPurity | QuarticPurity


def purity_of(A: Array, dims: Dims) -> Purity:
    """The cheaper form for a tensor of norm 1."""
    k, a, b = A.shape[-3:]
    is_quartic = k <= _LARGEST_K and min(a, b) >= 2 * k
    return QuarticPurity(A, dims) if is_quartic else DirectPurity(A, dims)
