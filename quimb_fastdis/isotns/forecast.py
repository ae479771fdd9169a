"""The sizes of an exact sweep of Moses moves, which refuse it before it runs."""

import math
from collections.abc import Sequence
from itertools import pairwise

from ..numerics.backend import Array
from ..numerics.checks import check_size
from .tripartite import choose_dims

SET_LIMITS = "Set max_bond and max_center_bond"
# Up to this size a site takes milliseconds. So far the sweep runs, since a structured
# state grows less than the generic one that is forecast.
_CHEAP_SITE = 2**14


def check_exact_sweep(columns: Sequence[Sequence[Array]], max_size: int) -> None:
    """Refuse a sweep from the first of these columns that would pass ``max_size``."""
    shapes = [list(site.shape) for site in columns[0]]
    if max(map(math.prod, shapes)) <= min(_CHEAP_SITE, max_size):
        return
    for column in columns[1:]:
        for ordered, near, far in (shapes, 0, 4), (shapes[::-1], 4, 0):
            for site, after in pairwise(ordered):  # compression, down and up
                site[far] = after[near] = min(site[far], math.prod(site) // site[far])
        down = below = 1
        for x in reversed(range(len(shapes))):  # as in `split_column`
            up, physical, left, right, _ = shapes[x]
            rows, others = physical * left * down, up * right * below
            i, j = choose_dims(rows, min(rows, others), (rows if x else 1, rows))
            above = min(i * up, j * right * below)
            its_up, its_physical, _, its_right, its_down = column[x].shape
            shapes[x] = [above * its_up, its_physical, j, its_right, below * its_down]
            largest = max(rows * others, math.prod(shapes[x]))
            check_size(
                largest, max_size, "A site of the exact isometric form", SET_LIMITS
            )
            down, below = i, above
