"""The cost of a sweep of Moses moves that lacks a limit, to refuse it beforehand."""

import math
from collections.abc import Sequence
from itertools import pairwise

from ..numerics.backend import Array
from ..numerics.checks import TooLargeError, check_size
from ..numerics.entry import MAX_SIZE
from ..numerics.split import Truncation
from .column import move_limits
from .tripartite import choose_dims

# A sweep is always attempted while its sites have at most this many elements, which
# takes milliseconds. A structured state may grow less than the forecast for a generic
# state.
_CHEAP_SITE = 2**14

# One split may take this many multiplications for each element of ``max_size``. With
# the default ``max_size``, a split then takes some seconds and a sweep about a minute.
_WORK_PER_ELEMENT = 16


def missing_limits(max_bond: int | None, center: Truncation) -> str:
    """The advice for a sweep that is too large."""
    if max_bond is None and center.max_bond is None:
        return "Set max_bond and max_center_bond"
    if max_bond is None:
        return "Set max_bond"
    if center.max_bond is None:
        return f"Set max_center_bond, for instance to {4 * max_bond}"
    return "Lower max_bond or max_center_bond"


def check_sweep(
    columns: Sequence[Sequence[Array]],
    max_bond: int | None,
    center: Truncation,
    max_size: int,
) -> None:
    """Refuse a sweep from the first of these columns, if it would grow out of reach."""
    has_limits = center.cutoff or (max_bond and center.max_bond)
    shapes = [list(site.shape) for site in columns[0]]
    if has_limits or max(map(math.prod, shapes)) <= min(_CHEAP_SITE, max_size):
        return
    cure = missing_limits(max_bond, center)

    def split_rank(rows: int, cols: int) -> int:
        """The bond dimension that the split of a matrix of this shape keeps."""
        check_size(rows * cols, max_size, "A site of the isometric form", cure)
        work = rows * cols * min(rows, cols)
        if work > _WORK_PER_ELEMENT * max(max_size, MAX_SIZE):
            raise TooLargeError(
                f"The isometric form would split matrices of {rows} by {cols}, which "
                f"takes minutes or more. {cure}, or raise max_size."
            )
        return min(rows, cols, center.max_bond or rows)

    for column in [*columns[1:], None]:
        # The column is compressed, upwards and then downwards.
        for lower, upper in pairwise(shapes[::-1]):
            upper[4] = lower[0] = split_rank(math.prod(lower[1:]), lower[0])
        for upper, lower in pairwise(shapes):
            upper[4] = lower[0] = split_rank(math.prod(upper[:4]), upper[4])
        if column is None:
            return
        # The column is split as in `split_column`, and the next column absorbs its
        # factor R.
        down = 1
        below = 1
        for x in reversed(range(len(shapes))):
            up, physical, left, right, _ = shapes[x]
            rows = physical * left * down
            others = up * right * below
            split_rank(rows, others)
            limits = move_limits(x, rows, max_bond, center)
            i, j = choose_dims(rows, min(rows, others), limits)
            above = split_rank(i * up, j * right * below)
            its_up, its_physical, _, its_right, its_down = column[x].shape
            shapes[x] = [above * its_up, its_physical, j, its_right, below * its_down]
            down = i
            below = above
