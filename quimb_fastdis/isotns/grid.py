"""A rectangle of arrays in isometric form, which is the working copy of a PEPS.

Between sweeps the orthogonality centre is the top left site, and every isometry points
up or left. A sweep carries the centre to the top right, and the grid is then mirrored
to bring it back. Transposing the grid turns its rows into columns.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import cotengra
import numpy as np
from autoray import get_namespace

from ..mps.chain import Chain
from ..numerics.backend import Array, eps
from ..numerics.checks import check_size
from ..numerics.entry import warn
from ..numerics.scale import normalized, unit
from ..numerics.tracing import stop_gradient
from .column import fit_columns, split_column
from .forecast import check_sweep, missing_limits
from .gauge import balance_bond, scale_bond
from .options import MoveOptions

Site: TypeAlias = tuple[int, int]

# A function that works on the centre column. It also gets the column's lattice sites.
ColumnTask: TypeAlias = Callable[[Chain, list[Site]], object]

# The bonds are rescaled until no factor's logarithm is above this.
_SCALE_TOL = 0.1

# The most rounds of rescaling the bonds. A gauge of 1e8 on 6 by 6 sites needs about 14.
_SCALE_ROUNDS = 300

# The bonds are balanced until no bond lowers the norms of its sites by this factor.
# Without balancing, the error of a conversion depends on the gauge, and can be far
# larger.
_BALANCE_TOL = 1.001

# The most rounds of balancing the bonds. A random gauge needs three to five.
_BALANCE_ROUNDS = 10

# Above this relative error of a site, from rounding in its gauge, the user is warned.
_GAUGE_ERROR = 1e-2


# Imaginary-time evolution meets nearly the same column in each step. From this bond
# dimension on, a move starts from the isometries of the previous step, and needs a
# third of the iterations. At a smaller bond dimension such a start stays in a worse
# local minimum, and up to doubles the error of TEBD².
_RESUMING_BOND = 3


class Grid:
    """Columns of sites ``(up, physical, left, right, down)``, and the log of the norm.

    ``places`` holds the lattice site of each array. Mirroring and transposing change
    it.
    """

    def __init__(self, columns: list[list[Array]], moves: MoveOptions) -> None:
        self.columns = columns
        self.moves = moves
        self.places = [[(x, y) for x in range(len(c))] for y, c in enumerate(columns)]
        self.log_norm = 0.0
        self.discarded = 0.0
        # The isometries of the last move from each column to a neighbouring one.
        self.memory: dict[tuple[Site, ...], list[Array]] = {}

    def copy(self, moves: MoveOptions) -> "Grid":
        """An independent grid."""
        grid = copy.copy(self)
        grid.columns = [list(column) for column in self.columns]
        grid.moves = moves
        grid.memory = dict(self.memory)
        return grid

    def mirror(self) -> None:
        """Swap left and right."""
        self.columns = [[t.swapaxes(2, 3) for t in c] for c in self.columns[::-1]]
        self.places = self.places[::-1]

    def transpose(self) -> None:
        """Swap rows and columns: up with left, and right with down."""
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
        outer = self.moves.max_bond or math.inf
        center = self.moves.center.max_bond or math.inf
        for y, column in enumerate(self.columns):
            for x, site in enumerate(column):
                up, _, left, _, _ = site.shape
                if up > (outer if y else center) or left > (outer if x else center):
                    return False
        return True

    def amplitudes(self) -> int:
        """The size of the dense state."""
        return math.prod(site.shape[1] for column in self.columns for site in column)

    def to_dense(self) -> Array:
        """The state with norm 1 and no gradient, with its sites in row-major order."""
        arrays = {}
        legs = {}
        for y, column in enumerate(self.columns):
            for x, site in enumerate(column):
                # A bond is named for its midpoint, and a physical leg for its site.
                place = self.places[y][x]
                arrays[place] = unit(stop_gradient(site))
                up, down = ((x + step, y) for step in (-0.5, 0.5))
                left, right = ((x, y + step) for step in (-0.5, 0.5))
                legs[place] = up, place, left, right, down
        inputs = list(legs.values())
        shapes = [tuple(x.shape) for x in arrays.values()]
        tree = cotengra.array_contract_tree(
            inputs,
            sorted(legs),
            shapes=shapes,
            optimize="greedy",
        )
        size = max(self.amplitudes(), tree.max_size())
        cure = missing_limits(self.moves.max_bond, self.moves.center)
        check_size(size, self.moves.max_size, "The exact contraction", cure)
        # Each intermediate is rescaled, since a product of many could underflow.
        with np.errstate(all="ignore"):
            psi, _ = tree.contract(list(arrays.values()), strip_exponent=True)
        if not abs(psi).max() > 0:
            raise ValueError("peps is zero, so it is not a state.")
        return unit(psi)

    def _on_all_bonds(
        self, update: Callable[[Array, Array], tuple[Array, Array, Array]]
    ) -> dict[tuple[Site, Site], Array]:
        """Call ``update`` on each pair of neighbours, and collect the imbalances."""
        results = {}
        for _ in range(2):  # the vertical bonds, and then the horizontal ones
            for y, column in enumerate(self.columns):
                self.rescale(y)
                for x, bond in enumerate(pairwise(self.places[y])):
                    column[x], column[x + 1], results[bond] = update(*column[x : x + 2])
            self.transpose()
        return results

    def scale_bonds(self) -> None:
        """Take any diagonal gauge off the bonds. This keeps gradients exact."""
        for _ in range(_SCALE_ROUNDS):
            changes = list(self._on_all_bonds(scale_bond).values())
            xp = get_namespace(self.columns[0][0])
            if not changes or xp.stack(changes).max() < _SCALE_TOL:
                break

    def balance_bonds(self) -> None:
        """Remove a gauge that is not diagonal. Warn if rounding has spoilt a site."""
        errors: dict[Site, float] = defaultdict(lambda: eps(self.columns[0][0]))
        growths = self._on_all_bonds(balance_bond)
        for bond, growth in growths.items():
            for site in bond:
                errors[site] *= float(growth)
        worst = max(errors.values(), default=0.0)
        if worst > _GAUGE_ERROR:
            warn(
                "peps is in a gauge so ill-conditioned that rounding may have changed "
                f"a site by {min(worst, 1):.0%}. Build it in a better gauge, or in "
                "higher precision."
            )
        for _ in range(_BALANCE_ROUNDS - 1):
            if all(growth < _BALANCE_TOL for growth in growths.values()):
                break
            growths = self._on_all_bonds(balance_bond)

    def move_weight_right(self) -> None:
        """Make each row canonical, with its centre on the right.

        A sweep from the right then truncates by nearly the true Schmidt values.
        """
        self.transpose()
        for y, column in enumerate(self.columns):
            self.store(y, self.chain(y, len(column) - 1))
        self.transpose()

    def chain(self, y: int, center: int) -> Chain:
        """A column in canonical form, to be given back with `store`."""
        # [up, physical, (left, right), down]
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
        old = self.columns[y]
        moves = self.moves
        key = (*self.places[y], self.places[y + 1][0])
        isometries, rest, discarded = split_column(old, moves, self.memory.get(key))
        if moves.method.can_resume and (moves.max_bond or math.inf) >= _RESUMING_BOND:
            self.memory[key] = isometries
        if moves.sweeps and discarded > 0:
            fitted = fit_columns(old, isometries, rest, moves.sweeps)
            isometries, rest, discarded = fitted
        self.columns[y] = isometries
        pairs = zip(rest, self.columns[y + 1])
        self.columns[y + 1] = [_absorb(R, site, moves.max_size) for R, site in pairs]
        self.discarded += discarded

    def sweep(self, visit: ColumnTask | None = None) -> None:
        """Move the centre across all columns, then mirror it back to the top left."""
        moves = self.moves
        for y in range(len(self.columns) - 1):
            check_sweep(self.columns[y:], moves.max_bond, moves.center, moves.max_size)
            self.compress_column(y, len(self.columns[y]) - 1, visit)
            self.move(y)
        self.compress_column(len(self.columns) - 1, 0, visit)
        self.mirror()


def _absorb(rest: Array, site: Array, max_size: int) -> Array:
    """``rest[up, left, right, down]`` multiplied into the site on its right."""
    xp = get_namespace(site)
    u, left, _, d = rest.shape
    up, s, _, right, down = site.shape
    check_size(u * up * s * left * right * d * down, max_size, "A site of the column")
    both = xp.tensordot(rest, site, ((2,), (2,)))  # [u, left, d, up, s, right, down]
    both = xp.transpose(both, (0, 3, 4, 1, 5, 2, 6))
    return both.reshape(u * up, s, left, right, d * down)
