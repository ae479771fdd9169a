"""The cost of a bond: a smooth count of its weights p.

::

    c = Σ log(1 + p / λ) = log det(1 + density / λ)

A weight far above the scale λ counts about the same whatever its size, and a weight
below λ counts as itself. So c follows the bond dimension that a truncation will keep.
One Cholesky factorisation gives c, with no eigenvalues.
"""

from typing import NamedTuple

from autoray import get_namespace

from ...numerics.backend import Array
from ...numerics.linalg import log_det
from ...numerics.matrices import identity
from ...numerics.tracing import as_lists

# A sharp count rises from this many times below the scale to as many times above it.
_SHARP_WIDTH = 10


class SmoothCount(NamedTuple):
    """The count at a scale.

    The plain count still grows with the logarithm of a large weight. That guides the
    search while all bonds are full, but it also lets a weak link stretch over many
    bonds. In the sharp count, all large weights count exactly the same.
    """

    scale: float
    is_sharp: bool = False

    def of_weights(self, weights: Array) -> float:
        """The count of one bond's weights."""
        xp = get_namespace(weights)
        logs = [xp.log(1 + abs(weights) / scale).sum() for scale in self._scales()]
        return float(logs[0] - sum(logs[1:]))

    def of_densities(self, densities: Array) -> list[float]:
        """The count of each density matrix in a stack."""
        eye = identity(densities.shape[-1], densities)
        logs = [log_det(eye + densities / scale) for scale in self._scales()]
        return as_lists(logs[0] - sum(logs[1:]))

    def _scales(self) -> list[float]:
        """The scale λ and, for a sharp count, the scale of the count to subtract."""
        if self.is_sharp:
            return [self.scale / _SHARP_WIDTH, self.scale * _SHARP_WIDTH]
        return [self.scale]
