"""The blocks of ``T[(i, a), (j, b)]``, read from the exact zeros of ``A[k, a, b]``.

If the state has a definite charge and U conserves it, T is block diagonal up to an
order of its rows and columns. An entry of T can be nonzero only if A has a nonzero
entry at the same a and b, for some k in the sector of (i, j). The blocks are the
connected components of these entries, so a and b need no labels. A stray entry merges
two blocks, which costs time but never accuracy.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...numerics.backend import Array
from ..charges import Sectors

# A tensor with blocks has at most this share of nonzero entries. Parity leaves a half.
_FULLEST = 0.7


class Blocks(NamedTuple):
    """Where T can be nonzero.

    Attributes
    ----------
    in_use : array of bool, [sector, a, b]
        Whether A has a nonzero entry there.
    rows, columns : array of int, [i, a] and [j, b]
        The block of each row and of each column of T.
    shapes : array of int, [block, 2]
        Each block's numbers of rows and of columns. A row or column of zeros is a block
        of its own, with no entries.
    """

    in_use: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    shapes: np.ndarray

    @property
    def filled_shapes(self) -> list[list[int]]:
        """The shapes of the blocks that have entries."""
        return self.shapes[self.shapes.all(1)].tolist()


def may_have_blocks(A: Array, sectors: Sectors | None) -> bool:
    """A test that reads a few rows of each ``A[..., k, a, b]``. Blocks need NumPy."""
    if sectors is None or type(A) is not np.ndarray:
        return False
    rows = A[..., :: max(1, A.shape[-2] // 4), :]
    return bool(np.count_nonzero(rows) <= _FULLEST * rows.size)


def find_blocks(A: np.ndarray, sectors: Sectors) -> Blocks:
    """The blocks that any unitary with these sectors leaves in ``A[k, a, b]``."""
    _, a, b = A.shape
    in_use = np.zeros((len(sectors.charges), a, b), bool)
    for sector, matrix in zip(sectors.sector_of_k, A):
        in_use[sector] |= is_nonzero(matrix)
    # States of i or of j with one charge have one pattern, so the first stands for all.
    first_i, kind_of_i = _kinds(sectors.left)
    first_j, kind_of_j = _kinds(sectors.right)
    sector_of = sectors.sector_of_k.reshape(len(kind_of_i), -1)
    sector_of = sector_of[np.ix_(first_i, first_j)]
    pattern = in_use[sector_of].swapaxes(1, 2)  # [kind of i, a, kind of j, b]
    count, rows, columns = components(pattern.reshape(len(first_i) * a, -1))
    rows = rows.reshape(-1, a)[kind_of_i]
    columns = columns.reshape(-1, b)[kind_of_j]
    sizes = [np.bincount(x.ravel(), minlength=count) for x in (rows, columns)]
    return Blocks(in_use, rows, columns, np.stack(sizes, axis=1))


def is_nonzero(M: np.ndarray) -> np.ndarray:
    """``M != 0``. NumPy compares real numbers far faster than complex numbers."""
    if M.dtype.kind != "c" or M.strides[-1] != M.itemsize:
        return M != 0
    parts = np.not_equal(M.view(M.real.dtype), 0, order="C")
    return parts.view(np.uint16) != 0  # two truth values at a time


def _kinds(charges: tuple[tuple[int, ...], ...]) -> tuple[list[int], list[int]]:
    """The first state of each charge, and the number of each state's charge."""
    kinds = list(dict.fromkeys(charges))
    return [charges.index(q) for q in kinds], [kinds.index(q) for q in charges]


def components(pattern: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of connected components, and that of each row and of each column.

    A graph of all entries would take longer to build than a step takes. The first entry
    of each row and column already connects a full block. Any entry that then lies
    between two components joins the graph.
    """
    height, width = pattern.shape
    rows = np.concatenate([np.arange(height), pattern.argmax(0)])
    columns = np.concatenate([pattern.argmax(1), np.arange(width)])
    is_entry = pattern[rows, columns]
    edges = rows[is_entry], columns[is_entry]
    count, of_rows, of_columns = _connected(edges, height, width)
    strays = pattern & (of_rows[:, None] != of_columns)
    if not strays.any():
        return count, of_rows, of_columns
    rows, columns = map(np.concatenate, zip(edges, strays.nonzero()))
    return _connected((rows, columns), height, width)


def _connected(
    edges: tuple[np.ndarray, np.ndarray], height: int, width: int
) -> tuple[int, np.ndarray, np.ndarray]:
    """The result of `components`, for a matrix with entries at these places."""
    rows, columns = edges
    nodes = height + width
    graph = coo_array((np.ones(len(rows)), (rows, height + columns)), (nodes, nodes))
    count, labels = connected_components(graph, directed=False)
    return count, labels[:height], labels[height:]
