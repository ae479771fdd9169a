"""The cut for a state of definite charge, which works block by block. It needs NumPy.

The entries of all blocks of T lie in one vector, block after block. A block with more
rows than columns is stored transposed, so that its density matrix is the smaller one.
"""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ...numerics.backend import Array, Dims
from ...numerics.linalg import eigh, eigvalsh, gram
from ...numerics.matrices import dagger
from ...numerics.scale import normalized
from ..charges import Sectors
from ..objectives import Cost
from .blocks import Blocks
from .cut import Cut, in_one_order


class _Sector(NamedTuple):
    """A sector's block of U, the columns (a, b) of A that it uses, and their target.

    ``U[block] @ matrix`` holds the entries of T at the ``places`` in the vector.
    """

    block: tuple[np.ndarray, ...]
    matrix: np.ndarray
    places: np.ndarray


class BlockedCut(Cut):
    """A cut for unitaries with these sectors, on one tensor ``A[k, a, b]`` of any norm.

    Its density matrix is one row, which holds the entries of the blocks' density
    matrices in turn.
    """

    def __init__(self, A: Array, dims: Dims, sectors: Sectors, blocks: Blocks) -> None:
        super().__init__(A, dims)
        self.shapes = [(min(shape), max(shape)) for shape in blocks.filled_shapes]
        self.size = sum(rows * columns for rows, columns in self.shapes)
        row_places, column_places = _places(blocks)
        members = []
        matrices = []
        places = []
        for sector, in_use in enumerate(blocks.in_use):
            k = np.flatnonzero(sectors.sector_of_k == sector)
            i, j = np.divmod(k, dims[1])
            a, b = np.divmod(np.flatnonzero(in_use), self.b)
            members.append(k)
            matrices.append(np.stack([A[n][in_use] for n in k]))
            places.append(row_places[i].take(a, 1) + column_places[j].take(b, 1))
        entries, _ = normalized(np.concatenate([M.ravel() for M in matrices]))
        matrices = _unpacked(entries, [M.shape for M in matrices])
        self.sectors = [
            _Sector(np.ix_(k, k), M, its_places)
            for k, M, its_places in zip(members, matrices, places)
        ]

    def _entries(self, U: Array) -> np.ndarray:
        """The vector that holds the blocks of T."""
        entries = np.zeros(self.size, self.tensor.dtype)
        for block, M, places in self.sectors:
            entries[places] = U[block] @ M
        return entries

    def matrices(self, U: Array) -> list[Array]:
        return _unpacked(self._entries(U), self.shapes)

    def _squares(self, row: np.ndarray) -> list[np.ndarray]:
        """The blocks of a matrix that is stored like the density matrix."""
        return _unpacked(row[0], [(rows, rows) for rows, _ in self.shapes])

    def by_unitary(self, gradients: list[Array]) -> Array:
        conjugates = np.concatenate([G.ravel() for G in gradients]).conj()
        result = np.zeros((self.k, self.k), self.tensor.dtype)
        for block, M, places in self.sectors:
            result[block] = conjugates.take(places) @ M.T
        return result.conj()

    def density(self, U: Array) -> tuple[Array, Array]:
        entries = self._entries(U)
        matrices = _unpacked(entries, self.shapes)
        row = np.concatenate([gram(T).ravel() for T in matrices])[None]
        return row, entries

    def environment(self, F: Array, factor: Array) -> Array:
        pairs = zip(self._squares(F), _unpacked(factor, self.shapes))
        return self.by_unitary([square @ T for square, T in pairs])

    def eigenvalues(self, density: Array) -> Array:
        p, _ = in_one_order([eigvalsh(block) for block in self._squares(density)])
        return p

    def diagonalize(self, density: Array) -> tuple[Array, Array]:
        weights, bases = zip(*map(eigh, self._squares(density)))
        p, by_block = in_one_order(weights)
        return p, (bases, by_block)

    def gradient(self, derivatives: Array, V: Array, factor: Array) -> Array:
        bases, by_block = V
        slopes = by_block(2 * derivatives)
        gradients = []
        for basis, slope, T in zip(bases, slopes, _unpacked(factor, self.shapes)):
            gradients.append((basis * slope) @ dagger(basis) @ T)
        return self.by_unitary(gradients)

    def weights(self, U: Array, cost: Cost) -> Array:
        if U.ndim == 2:
            return super().weights(U, cost)
        return np.stack([self.weights(member, cost) for member in U])

    def density_on_k(self) -> Array:
        density = np.zeros((self.k, self.k), self.tensor.dtype)
        for block, M, _ in self.sectors:
            density[block] = gram(M)
        return density


def _places(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Tables ``[i, a]`` and ``[j, b]``, whose sum is an entry's place in the vector."""
    heights, widths = blocks.shapes.T
    starts = np.cumsum(heights * widths) - heights * widths
    is_transposed = heights > widths
    row_strides = np.where(is_transposed, 1, widths)
    column_strides = np.where(is_transposed, heights, 1)
    rows = _numbers_in_block(blocks.rows, heights) * row_strides[blocks.rows]
    columns = _numbers_in_block(blocks.columns, widths) * column_strides[blocks.columns]
    return starts[blocks.rows] + rows, columns


def _numbers_in_block(labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each entry, the number of earlier entries with the same label."""
    order = np.argsort(labels, axis=None, kind="stable")
    numbers = np.empty(labels.size, int)
    numbers[order] = np.arange(labels.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return numbers.reshape(labels.shape)


def _unpacked(vector: np.ndarray, shapes: list) -> list[np.ndarray]:
    """Views of consecutive parts of a vector, with these shapes."""
    ends = accumulate(map(math.prod, shapes), initial=0)
    parts = (vector[start:stop] for start, stop in pairwise(ends))
    return [part.reshape(shape) for part, shape in zip(parts, shapes)]
