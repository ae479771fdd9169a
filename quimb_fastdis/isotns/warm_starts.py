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
# While the state still changes fast, a minimum is soon outdated, so the first visits to
# a place ask for more.
_ALIKE, _ALIKE_AT_FIRST, _FIRST_VISITS = 0.9, 0.99, 4
# A smaller gate finds its best minimum afresh, and resuming would hold it in a worse.
_SMALLEST_GATE = 8

Memory: TypeAlias = dict[Hashable, tuple[Array, int]]


@dataclass(frozen=True)
class Resumed(Method):
    """A descent at one place, whose last ``U·A`` and visits ``memory`` holds."""

    method: Converged
    memory: Memory
    place: Hashable

    def solve(self, A: Array, dims: Dims, rng: Generator, info: Info | None) -> Array:
        if len(A) < _SMALLEST_GATE:
            return self.method.solve(A, dims, rng, info)
        key, flat = (self.place, dims, tuple(A.shape)), unit(A).reshape(len(A), -1)
        U, (last, visits) = None, self.memory.get(key, (None, 0))
        if visits:
            left, overlaps, right = svd(last @ dagger(flat))
            if overlaps.sum() > (_ALIKE_AT_FIRST if visits < _FIRST_VISITS else _ALIKE):
                U = self.method.resume(A, dims, left @ right)
        if U is None:
            U = self.method.solve(A, dims, rng, info)
        self.memory[key] = U @ flat, visits + 1
        return U
