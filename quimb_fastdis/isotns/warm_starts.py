"""Descents that go on from where the last sweep left the same site.

As an evolution settles, a Moses move meets nearly the same tensors again. Resuming
takes a few iterations in place of dozens, and they add up to a deeper minimum.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeAlias

from numpy.random import Generator

from ..arrays.methods import Converged, Method
from ..numerics.backend import Array, Dims, Info
from ..numerics.linalg import svd
from ..numerics.matrices import dagger
from ..numerics.scale import unit

# A remembered tensor is a start if some unitary gives the new one this overlap with it.
_ALIKE = 0.99
# A smaller gate finds its best minimum afresh, and resuming would hold it in a worse.
_SMALLEST_GATE = 8

Memory: TypeAlias = dict[Hashable, Array]


@dataclass(frozen=True)
class Resumed(Method):
    """A descent at one place, which ``memory`` holds the last result ``U·A`` for."""

    method: Converged
    memory: Memory
    place: Hashable

    def solve(self, A: Array, dims: Dims, rng: Generator, info: Info | None) -> Array:
        if len(A) < _SMALLEST_GATE:
            return self.method.solve(A, dims, rng, info)
        key, flat = (self.place, dims, tuple(A.shape)), unit(A).reshape(len(A), -1)
        U = None
        if key in self.memory:
            left, overlaps, right = svd(self.memory[key] @ dagger(flat))
            if overlaps.sum() > _ALIKE:
                U = self.method.resume(A, dims, left @ right)
        if U is None:
            U = self.method.solve(A, dims, rng, info)
        self.memory[key] = U @ flat
        return U
