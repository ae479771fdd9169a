"""Optimisations that resume from the unitary that the last sweep found at a site.

As an evolution converges, each Moses move meets nearly the same tensors again. Resuming
takes a few iterations in place of dozens.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.random import Generator

from ..arrays.methods import Method
from ..numerics.backend import Array, Dims, Info
from ..numerics.linalg import polar
from ..numerics.matrices import dagger
from ..numerics.scale import unit

# A smaller gate finds its best minimum from a cold start. Resuming would hold it in a
# worse one, and raise the error of TEBD² at bond dimension 2 by a fifth.
_SMALLEST_GATE = 8

Memory: TypeAlias = dict[Hashable, Array]


@dataclass(frozen=True)
class Resumed(Method):
    """A method at one place of the lattice. ``memory`` holds its last ``U·A`` there."""

    method: Any
    memory: Memory
    place: Hashable

    def solve(self, A: Array, dims: Dims, rng: Generator, info: Info | None) -> Array:
        key, flat = (self.place, dims, tuple(A.shape)), unit(A).reshape(len(A), -1)
        if key in self.memory and len(A) >= _SMALLEST_GATE:
            # Start from the unitary that brings A nearest to the last result.
            U = self.method.resume(A, dims, polar(self.memory[key] @ dagger(flat)))
        else:
            U = self.method.solve(A, dims, rng, info)
        self.memory[key] = U @ flat
        return U
