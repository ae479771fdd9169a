"""Preconditioned coordinates for the moves of unitary matrices.

A unitary that acts on a state with the density matrix eigenvalues w has a curvature of
about ``w[k] + w[l]`` along the rotation of eigenvector k into l. Dividing that out is
due to Hauru, Van Damme and Haegeman, arXiv:2007.03638.

A Rényi entropy of the order ``1 - stiffness`` is steeper. It charges about
``w[l] ** -stiffness`` for each unit of weight that is moved onto the state l.

A discarded weight is far flatter, since the heavy states stay inside the kept space as
they rotate. Its curvatures are measured: they are the diagonal of its Gauss-Newton
matrix, estimated from random gradients.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from autoray import get_namespace

from .backend import Array, is_complex
from .linalg import inverse, reproducible_eigh
from .matrices import dagger, generic, identity
from .tracing import choose

# A measured curvature is at least this share of the one that the density matrix gives,
# plus this share of the cost. The results hardly depend on either share.
_DENSITY_SHARE = 1e-5
_COST_SHARE = 1e-3

# A kick of size 1 turns by at most this angle.
_KICK_ANGLE = 0.3


class Curvature(NamedTuple):
    """What the preconditioner knows of a cost.

    Attributes
    ----------
    densities : sequence of arrays
        The density matrix of the state that each unitary acts on.
    floor : float
        A lower bound on the eigenvalues that the preconditioner divides by.
    stiffness : float
        One minus the order of a Rényi entropy, if that is positive.
    samples : callable or None
        For a sum of squares: a function from the unitaries and their cost to random
        gradients, whose covariance is the Gauss-Newton matrix. It may give none.
    """

    densities: Sequence[Array]
    floor: float
    stiffness: float = 0.0
    samples: Callable[[list[Array], float], list[list[Array]]] | None = None


class Coordinates:
    """Real coordinates for the moves ``U -> U W cayley(X) W†`` of all unitaries.

    W is the eigenbasis of a unitary's density matrix, and X is anti-Hermitian. Its real
    part is antisymmetric and its imaginary part symmetric, so their sum holds both. The
    coordinates are scaled by the preconditioner's root, which leaves plain L-BFGS to
    do. A point is a list of stacks ``U W``, one for each shape among the unitaries.
    """

    def __init__(self, curvature: Curvature) -> None:
        densities, floor, stiffness, _ = curvature
        self.xp = get_namespace(densities[0])
        self.count = len(densities)
        self.is_complex = is_complex(densities[0])
        by_shape: dict[tuple[int, ...], list[int]] = {}
        for n, density in enumerate(densities):
            by_shape.setdefault(tuple(density.shape), []).append(n)
        self.groups = list(by_shape.values())
        # The limit on a step depends on the basis, so all backends must have one basis.
        weights, self.bases = zip(*map(reproducible_eigh, self._stacked(densities)))
        self.inverse_bases = [dagger(W) for W in self.bases]
        self.eyes = [identity(W.shape[-1], W) for W in self.bases]
        curvatures = []
        for w in weights:
            w = abs(w) + floor / 2
            one_way = w[..., None] * w[..., None, :] ** -stiffness
            curvatures.append(one_way + one_way.swapaxes(-1, -2))
        self.curvatures = self._joined(curvatures)
        self.scale = self.curvatures**-0.5
        self.half_scale = self.scale / 2
        # Where each stack's coordinates lie in the one long vector.
        self.ends = [0, *accumulate(math.prod(W.shape) for W in self.bases)]

    def _stacked(self, matrices: Sequence[Array]) -> list[Array]:
        if self.count == 1:
            return list(matrices)
        stacks = []
        for group in self.groups:
            members = [matrices[n] for n in group]
            stacks.append(members[0] if len(group) == 1 else self.xp.stack(members))
        return stacks

    def _joined(self, parts: list[Array]) -> Array:
        if len(parts) == 1:
            return parts[0].reshape(-1)
        return self.xp.concatenate([x.reshape(-1) for x in parts])

    def point(self, unitaries: Sequence[Array]) -> list[Array]:
        """The stacks ``U W``."""
        return [U @ W for U, W in zip(self._stacked(unitaries), self.bases)]

    def unitaries(self, point: list[Array]) -> list[Array]:
        """The inverse of `point`."""
        if self.count == 1:
            return [point[0] @ self.inverse_bases[0]]
        found: dict[int, Array] = {}
        for group, V, inverse_basis in zip(self.groups, point, self.inverse_bases):
            stack = V @ inverse_basis
            members = [stack] if len(group) == 1 else stack
            found.update(zip(group, members))
        return [found[n] for n in range(self.count)]

    def _generators(self, point: list[Array], gradients: list[Array]) -> list[Array]:
        """Twice the gradients by the matrices X."""
        generators = []
        for V, G, W in zip(point, self._stacked(gradients), self.bases):
            X = dagger(V) @ G @ W
            generators.append(X - dagger(X))
        return generators

    def gradient(self, point: list[Array], gradients: list[Array]) -> Array:
        """The gradient by the coordinates, from the gradients by the unitaries."""
        parts = self._generators(point, gradients)
        if self.is_complex:
            parts = [X.real + X.imag for X in parts]
        return self._joined(parts) * self.half_scale

    def measure(
        self, point: list[Array], samples: list[list[Array]], cost: float
    ) -> Array:
        """Take the curvatures from random gradients, and so rescale the coordinates.

        Returns the factor by which each coordinate of a given move grows.
        """
        if not samples:
            return 1.0
        squares: Array = 0.0
        for gradients in samples:
            generators = self._generators(point, gradients)
            squares = squares + self._joined([abs(X) ** 2 for X in generators])
        measured = squares / (len(samples) * (2 if self.is_complex else 1))
        least = _DENSITY_SHARE * self.curvatures + _COST_SHARE * cost
        old_scale = self.scale
        self.scale = (measured + least) ** -0.5
        self.half_scale = self.scale / 2
        return old_scale / self.scale

    def kick(self, cost: float, size: float) -> Array:
        """A fixed pseudo-random step, which about doubles the cost at the size ±1."""
        parts = []
        for W in self.bases:
            X = generic(math.prod(W.shape[:-1]), W.shape[-1], self.scale)
            X = X.reshape(W.shape)
            parts.append(X if self.is_complex else (X - X.swapaxes(-1, -2)) / 2**0.5)
        step = self._joined(parts)
        step = step * (2 * cost / len(step)) ** 0.5
        angle = abs(step * self.scale).max()
        shrinkage = _KICK_ANGLE / choose(angle > _KICK_ANGLE, angle, _KICK_ANGLE)
        return step * (size * shrinkage)

    def moved(self, point: list[Array], step: Array) -> list[Array]:
        """The point after a step, by the Cayley map ``2 / (1 - X/2) - 1``."""
        halves = step * self.half_scale
        result = []
        for V, eye, (start, stop) in zip(point, self.eyes, pairwise(self.ends)):
            half = halves[start:stop].reshape(V.shape)  # X / 2
            if self.is_complex:
                half = (0.5 + 0.5j) * half - (0.5 - 0.5j) * half.swapaxes(-1, -2)
            result.append(2 * (V @ inverse(eye - half)) - V)
        return result
