r"""A binary MERA on a ring, as arrays over the unit cell of each layer.

::

         |           |
       w[j-1]       w[j]          Unitary j acts on the site 2j + offset and the next.
      /     \     /     \         Isometry j acts on the second of those and the next,
             [u[j]]               and gives the site j + offset of the layer above.
             |    |
    2j + offset

An isometry is held as the first columns of a unitary, which the optimiser can move. So
is the top tensor, a vector on the last two sites.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from ..arrays.bases import gram_schmidt
from ..numerics.backend import Array
from ..numerics.matrices import gaussian


@dataclass(frozen=True)
class Layers:
    """The site dimension at each level, each layer's offset, and the matrices.

    The matrices are the stacks u and w of each layer in turn, and then the top.
    """

    dims: list[int]
    offsets: list[int]
    matrices: list[Array]

    def unitaries(self, layer: int) -> Array:
        """``u[j, lower, lower, upper, upper]``."""
        return self.matrices[2 * layer].reshape(-1, *[self.dims[layer]] * 4)

    def isometries(self, layer: int) -> Array:
        """``w[j, lower, lower, upper]``."""
        lower, upper = self.dims[layer : layer + 2]
        columns = self.matrices[2 * layer + 1][..., :upper]
        return columns.reshape(-1, lower, lower, upper)

    def top(self) -> Array:
        """The state of the last two sites."""
        return self.matrices[-1][:, 0].reshape(self.dims[-1], -1)

    def tensors(self) -> list[Array]:
        """The stacks of unitaries and of isometries of all layers."""
        layers = range(len(self.offsets))
        return [*map(self.unitaries, layers), *map(self.isometries, layers)]

    @property
    def period(self) -> int:
        """After how many sites the tensors repeat."""
        return 2 * len(self.matrices[0]) if self.offsets else 2

    def repeated(self, period: int) -> "Layers":
        """A copy in which the tensors of the first ``period`` sites repeat."""
        matrices = [
            M[np.arange(cell_of(n // 2, period)) % len(M)]
            for n, M in enumerate(self.matrices[:-1])
        ]
        return replace(self, matrices=[*matrices, self.matrices[-1]])


def level_dims(site_dim: int, max_bond: int, length: int) -> list[int]:
    """The site dimension below each layer, and at the top."""
    dims = [site_dim]
    while 2 ** len(dims) < length:
        dims.append(min(dims[-1] ** 2, max_bond))
    return dims


def cell_of(layer: int, period: int) -> int:
    """How many different unitaries a layer has, if the terms have this period."""
    return max(1, period >> (layer + 1))


def padded_unitary(u: np.ndarray, dim: int) -> np.ndarray:
    """``u[lower, lower, upper, upper]`` as a matrix, padded by the identity."""
    matrix = np.eye(dim * dim, dtype=u.dtype).reshape([dim] * 4)
    matrix[tuple(map(slice, u.shape))] = u
    return matrix.reshape(dim * dim, -1)


def padded_isometry(w: np.ndarray, dim: int, rng: Generator) -> np.ndarray:
    """``w[lower, lower, upper]`` as the first columns of a unitary on larger sites.

    The next columns become new states when the bond dimension grows. These columns lie
    mostly among the old lower states, to which the Hamiltonian couples.
    """
    matrix = 0.01 * gaussian(rng, (dim, dim, dim * dim), w)
    matrix[: len(w), : w.shape[1]] *= 100
    matrix[..., : w.shape[2]] = 0
    matrix[tuple(map(slice, w.shape))] = w
    return gram_schmidt(matrix.reshape(dim * dim, -1))


def grown(layers: Layers, dims: list[int], rng: Generator) -> Layers:
    """The same state, with its levels padded to these dimensions."""
    matrices = []
    for n, dim in enumerate(dims[:-1]):
        unitaries = [padded_unitary(u, dim) for u in layers.unitaries(n)]
        isometries = [padded_isometry(w, dim, rng) for w in layers.isometries(n)]
        matrices += [np.array(unitaries), np.array(isometries)]
    top = padded_isometry(layers.top()[..., None], dims[-1], rng)
    return Layers(dims, layers.offsets, [*matrices, top])
