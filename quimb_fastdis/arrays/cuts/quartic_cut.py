r"""The cut whose purity is a quartic form in the unitary.

The form's coefficients are ``tr(A_k A_l† A_m A_n†)``::

    +--A_k--A_l†--+       Once they are known, the work of a polar step
    |             |       does not grow with the legs a and b.
    +--A_n†--A_m--+
"""

from autoray import get_namespace

from ...numerics.backend import Array, Dims
from ...numerics.linalg import gram
from ...numerics.matrices import dagger
from .cut import Saved
from .wide_cut import WideCut


class QuarticCut(WideCut):
    """A `WideCut` with the k⁴ coefficients of its purity.

    Below, i and a are the legs of the narrow side, and j is U's other output.
    """

    def __init__(self, A: Array, dims: Dims) -> None:
        super().__init__(A, dims)
        # The legs are [(k, l), (a, a')], and then [(k, l), (m, n)].
        self.blocks = self.traced.reshape(*self.batch, self.k**2, -1)
        self.coefficients = gram(self.blocks)

    def _with_legs(self, U: Array) -> Array:
        """U as ``[i, k, j]``."""
        return self._narrow_first(U).swapaxes(-1, -2)

    def _block_weights(self, U: Array) -> Array:
        """``W[(i, i'), (k, l)]``, the weight of ``A_k A_l†`` in the block (i, i')."""
        V = self._with_legs(U)
        *batch, i, k, j = V.shape
        V = V.reshape(*batch, i * k, j)
        W = (V @ dagger(V)).reshape(*batch, i, k, i, k)
        return W.swapaxes(-3, -2).reshape(*batch, i * i, k * k)

    def purity(self, U: Array) -> tuple[Array, Saved]:
        W = self._block_weights(U)
        F = W @ self.coefficients
        purity = get_namespace(U).sum((F * W.conj()).real, axis=(-2, -1))
        return purity, (F, U)

    def purity_gradient(self, saved: Saved) -> Array:
        F, U = saved
        V = self._with_legs(U)
        *batch, i, k, j = V.shape
        F = F.reshape(*batch, i, i, k, k).swapaxes(-3, -2)  # [i, k, i', l]
        E = F.reshape(*batch, i * k, i * k) @ V.reshape(*batch, i * k, j)
        E = E.reshape(*batch, i, k, j).swapaxes(-1, -2)  # [i, j, k]
        return self._as_matrix(E)

    def saved_density(self, saved: Saved) -> Array:
        _, U = saved
        i = self.dims[0] if self.uses_left else self.dims[1]
        a = self.narrow
        blocks = self._block_weights(U) @ self.blocks
        batch = blocks.shape[:-2]
        blocks = blocks.reshape(*batch, i, i, a, a).swapaxes(-3, -2)  # [i, a, i', a']
        return blocks.reshape(*batch, i * a, i * a)
