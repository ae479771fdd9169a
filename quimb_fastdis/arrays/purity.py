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
from .objectives import Cut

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
    """The purity as a quartic form. Its unitaries may have more leading axes than A."""

    def __init__(self, A: Array, dims: Dims) -> None:
        # The density matrix is that of the smaller side.
        self.mirrored = dims[0] * A.shape[-2] > dims[1] * A.shape[-1]
        if self.mirrored:
            A = A.swapaxes(-1, -2)
        *batch, k, a, b = A.shape
        self.dims, self.a = dims, a
        blocks = gram(A.reshape(*batch, k * a, b)).reshape(*batch, k, a, k, a)
        self.blocks = blocks.swapaxes(-3, -2).reshape(*batch, k * k, a * a)
        self.coefficients = gram(self.blocks)

    def _sides(self, U: Array) -> Array:
        """U as ``[the side kept, the other side, k]``."""
        U = U.reshape(*U.shape[:-2], *self.dims, U.shape[-1])
        return U.swapaxes(-3, -2) if self.mirrored else U

    def at(self, U: Array) -> Point:
        """The point that U reaches. Its ``matrix`` weighs the blocks ``A_k A_l†``."""
        V = self._sides(U)
        *batch, kept, other, k = V.shape
        V = V.swapaxes(-1, -2).reshape(*batch, kept * k, other)
        W = (V @ dagger(V)).reshape(*batch, kept, k, kept, k).swapaxes(-3, -2)
        W = W.reshape(*batch, kept * kept, k * k)
        F = W @ self.coefficients
        purity = get_namespace(U).sum((F * W.conj()).real, axis=(-2, -1))
        return Point(U, _renyi_2(purity), W, F)

    def gradient(self, point: Point) -> Array:
        """``E``, such that ``d purity = 4 Re tr(E† dU)``."""
        V = self._sides(point.unitary)
        *batch, kept, other, k = V.shape
        F = point.density.reshape(*batch, kept, kept, k, k).swapaxes(-3, -2)
        V = V.swapaxes(-1, -2).reshape(*batch, kept * k, other)
        E = F.reshape(*batch, kept * k, kept * k) @ V
        E = E.reshape(*batch, kept, k, other).swapaxes(-1, -2)
        return (E.swapaxes(-3, -2) if self.mirrored else E).reshape(*batch, k, k)

    def density(self, point: Point) -> Array:
        """The density matrix of one side."""
        kept, a = self.dims[1 if self.mirrored else 0], self.a
        blocks = point.matrix @ self.blocks
        blocks = blocks.reshape(*blocks.shape[:-2], kept, kept, a, a).swapaxes(-3, -2)
        return blocks.reshape(*blocks.shape[:-4], kept * a, kept * a)


Purity: TypeAlias = DirectPurity | QuarticPurity


def purity_of(A: Array, dims: Dims) -> Purity:
    """The cheaper form for a tensor of norm 1."""
    k, leg = A.shape[-3], min(A.shape[-2:])
    is_quartic = k <= _LARGEST_K and leg >= 2 * k
    return QuarticPurity(A, dims) if is_quartic else DirectPurity(A, dims)
