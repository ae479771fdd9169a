"""A rectangle of arrays in isometric form, which is the working copy of a PEPS.

Between sweeps the orthogonality centre is the top left site, and every isometry points
up or left. A sweep carries the centre to the top right, and the grid is then mirrored
to bring it back. Transposing the grid turns its rows into columns.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import cotengra
from autoray import get_namespace
from numpy.random import Generator

from ..arrays.methods import Method
from ..mps.chain import Chain
from ..numerics.backend import Array
from ..numerics.checks import MAX_SIZE, check_size
from ..numerics.scale import normalized, unit
from ..numerics.split import NO_PADDING, Truncation, split, split_exactly
from ..numerics.tracing import stop_gradient
from .column import fit_columns, split_column
from .forecast import SET_LIMITS, check_exact_sweep
from .warm_starts import Memory, Resumed

Site: TypeAlias = tuple[int, int]
# A function that works on the centre column. It also gets the lattice sites of that
# column.
ColumnTask: TypeAlias = Callable[[Chain, list[Site]], object]

# Rounds over all bonds that balance a PEPS's gauge. Without them, the error of a
# conversion depends on the gauge, and can be many times larger.
_BALANCE_ROUNDS = 5


@dataclass(frozen=True)
class MoveOptions:
    """The options of a Moses move. ``center`` truncates the centre's row and column."""

    max_bond: int | None
    center: Truncation
    sweeps: int
    method: Method
    rng: Generator
    max_size: int = MAX_SIZE

    @property
    def is_exact(self) -> bool:
        """Whether nothing is ever truncated."""
        return self.max_bond is None and self.center.is_exact


class Grid:
    """Columns of sites ``(up, physical, left, right, down)``, and the log of the norm.

    ``places`` holds the lattice site of each, which mirroring and transposing change.
    """

    def __init__(self, columns: list[list[Array]], moves: MoveOptions) -> None:
        self.columns, self.moves = columns, moves
        self.places = [[(x, y) for x in range(len(c))] for y, c in enumerate(columns)]
        self.log_norm, self.discarded = 0.0, 0.0
        self.memory: Memory = {}

    def copy(self, moves: MoveOptions) -> "Grid":
        """An independent grid."""
        grid = copy.copy(self)
        grid.columns, grid.moves = [list(column) for column in self.columns], moves
        grid.memory = dict(self.memory)
        return grid

    def mirror(self) -> None:
        """Swap left and right."""
        self.columns = [[t.swapaxes(2, 3) for t in c] for c in self.columns[::-1]]
        self.places = self.places[::-1]

    def transpose(self) -> None:
        """Swap rows and columns."""
        rows = zip(*self.columns)
        self.columns = [[t.swapaxes(0, 2).swapaxes(3, 4) for t in r] for r in rows]
        self.places = [list(row) for row in zip(*self.places)]

    def rescale(self, y: int) -> None:
        """Give each site of a column the norm 1."""
        for x, site in enumerate(self.columns[y]):
            self.columns[y][x], log_norm = normalized(site, "peps")
            self.log_norm += log_norm

    def within_limits(self) -> bool:
        """Whether the bond dimensions obey the limits, for a centre at the top left."""
        outer, center = self.moves.max_bond, self.moves.center.max_bond
        return all(
            size <= (limit or size)
            for y, column in enumerate(self.columns)
            for x, site in enumerate(column)
            for size, limit in (
                (site.shape[0], outer if y else center),
                (site.shape[2], outer if x else center),
            )
        )

    def amplitudes(self) -> int:
        """The size of the dense state."""
        return math.prod(site.shape[1] for column in self.columns for site in column)

    def to_dense(self) -> Array:
        """The state with norm 1 and no gradient, with its sites in row-major order."""
        arrays, inputs, sites = [], [], []
        for y, column in enumerate(self.columns):
            for x, site in enumerate(column):
                arrays.append(unit(stop_gradient(site)))
                sites.append(self.places[y][x])
                up, left, right, down = (
                    (x - 0.5, y),
                    (x, y - 0.5),
                    (x, y + 0.5),
                    (x + 0.5, y),
                )
                inputs.append((up, sites[-1], left, right, down))
        shapes = [tuple(x.shape) for x in arrays]
        tree = cotengra.array_contract_tree(
            inputs, sorted(sites), shapes=shapes, optimize="greedy"
        )
        size = max(self.amplitudes(), tree.max_size())
        check_size(size, self.moves.max_size, "The exact contraction", SET_LIMITS)
        psi = unit(
            cotengra.array_contract(arrays, inputs, sorted(sites), optimize="greedy")
        )
        if not psi.any():
            raise ValueError("peps is zero, so it is not a state.")
        return psi

    def balance(self) -> None:
        """Balance the gauge of each bond, then move each row's weight to the right.

        A sweep from the right then truncates by nearly the true Schmidt values.
        """
        for _ in range(2 * _BALANCE_ROUNDS):
            for y, column in enumerate(self.columns):
                for x in range(len(column) - 1):
                    column[x : x + 2] = _balanced(*column[x : x + 2])
                self.rescale(y)
            self.transpose()
        self.transpose()
        for y, column in enumerate(self.columns):
            self.store(y, self.chain(y, len(column) - 1))
        self.transpose()

    def chain(self, y: int, center: int) -> Chain:
        """A column in canonical form, to be given back with `store`."""
        sites = [t.reshape(*t.shape[:2], -1, t.shape[4]) for t in self.columns[y]]
        return Chain(sites, center, self.moves.center.lossless(), self.moves.max_size)

    def store(self, y: int, chain: Chain) -> None:
        """Store a column that `chain` gave out."""
        self.columns[y] = [
            new.reshape(*new.shape[:2], *old.shape[2:4], -1)
            for new, old in zip(chain.sites, self.columns[y])
        ]
        self.log_norm += chain.log_norm
        self.discarded += chain.discarded

    def compress_column(
        self, y: int, center: int, visit: ColumnTask | None = None
    ) -> None:
        """Truncate a column, let ``visit`` work on it, and put its centre in a row."""
        chain = self.chain(y, 0)
        if chain.is_zero():
            raise ValueError("peps is zero, so it is not a state.")
        chain.truncation = self.moves.center
        chain.move_to(len(chain) - 1, truncate=True)
        if visit is not None:
            visit(chain, self.places[y])
        chain.move_to(center)
        self.store(y, chain)

    def move(self, y: int) -> None:
        """The Moses move of a column whose centre is its last site.

        The next column takes the remainder, and has yet to be compressed.
        """
        old, moves = self.columns[y], self.moves
        isometries, rest, discarded = split_column(
            old, moves.max_bond, moves.center, self._methods(y), moves.rng
        )
        if moves.sweeps and discarded > 0:
            isometries, rest, discarded = fit_columns(
                old, isometries, rest, moves.sweeps
            )
        self.columns[y] = isometries
        self.columns[y + 1] = [
            _absorb(r, t, moves.max_size) for r, t in zip(rest, self.columns[y + 1])
        ]
        self.discarded += discarded

    def _methods(self, y: int) -> list[Method]:
        """The method for each site of a column that is about to move."""
        method, here, ahead = self.moves.method, self.places[y], self.places[y + 1]
        if not method.can_resume:
            return [method] * len(here)
        # The column's first site tells its two orientations apart.
        return [
            Resumed(method, self.memory, (*step, here[0])) for step in zip(here, ahead)
        ]

    def sweep(self, visit: ColumnTask | None = None) -> None:
        """Move the centre across all columns, then mirror it back to the top left."""
        for y in range(len(self.columns) - 1):
            if self.moves.is_exact:
                check_exact_sweep(self.columns[y:], self.moves.max_size)
            self.compress_column(y, len(self.columns[y]) - 1, visit)
            self.move(y)
        self.compress_column(len(self.columns) - 1, 0, visit)
        self.mirror()


def _balanced(upper: Array, lower: Array) -> tuple[Array, Array]:
    """Two sites, with the weights of their bond shared equally between them."""
    P, X = split_exactly(upper.reshape(-1, len(lower)), NO_PADDING)
    Q, Y = split_exactly(lower.reshape(len(lower), -1).T, NO_PADDING)
    U, rest, _ = split(X @ Y.T, NO_PADDING)
    root = get_namespace(rest).sum(abs(stop_gradient(rest)) ** 2, axis=1) ** 0.25
    root = get_namespace(rest).where(root > 0, root, 1)
    upper = (P @ (U * root)).reshape(*upper.shape[:4], -1)
    return upper, ((rest / root[:, None]) @ Q.T).reshape(-1, *lower.shape[1:])


def _absorb(rest: Array, site: Array, max_size: int) -> Array:
    """``rest[up, left, right, down]`` multiplied into the site on its right."""
    xp = get_namespace(site)
    (u, left, _, d), (up, s, _, right, down) = rest.shape, site.shape
    check_size(u * up * s * left * right * d * down, max_size, "A site of the column")
    both = xp.transpose(xp.tensordot(rest, site, ((2,), (2,))), (0, 3, 4, 1, 5, 2, 6))
    return both.reshape(u * up, s, left, right, d * down)
