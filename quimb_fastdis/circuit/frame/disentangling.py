"""The searches for Clifford gates on a cluster, after a gate has entangled it."""

import math
from collections.abc import Iterable
from dataclasses import replace

from ...mps.chain import Chain, directions
from ...mps.sift.gate_sets import Cliffords, Swaps
from ...mps.sift.search import Search
from ...mps.sift.smooth_count import SmoothCount
from ...numerics.split import Truncation

_CLIFFORDS = Cliffords(real=False)
_SWAPS = Swaps(["q"], widest_group=1)
_COUNT = SmoothCount(1e-6)

# A gate must lower the smooth count by this much, as the loss of one weight of 5e-5
# does. Each gate lengthens later strings, so a smaller gain does not pay: with 0.05, a
# W state takes 20 times as long, and no circuit ends at a clearly higher fidelity.
_LEAST_GAIN = 4.0

# Counts that differ by less than this are equal, and the earlier gate wins.
_ROUNDING = 1e-6

# The sites are reordered whenever the bond dimension has doubled within this range.
# That keeps hidden shifts exact, which otherwise can end at the fidelity 0.66. On
# larger bonds the search takes four times as long as all other work.
_REORDERED_BONDS = range(16, 129)


def compress(chain: Chain, limits: Truncation, reordered_bond: int) -> int:
    """Reorder the sites if their bonds have grown, and truncate to ``max_bond``.

    Takes and returns the bond dimension that the last reordering has left.
    """
    max_bond = limits.max_bond or math.inf
    bond = chain.largest_bond()
    has_doubled = bond >= 2 * reordered_bond and bond in _REORDERED_BONDS
    is_first_loss = bond > max_bond >= reordered_bond
    if has_doubled or is_first_loss:
        _reorder(chain)
        reordered_bond = chain.largest_bond()
    if chain.largest_bond() > max_bond:
        chain.truncation = replace(chain.truncation, max_bond=limits.max_bond)
        chain.compress(0)
    return reordered_bond


def sweep(chain: Chain, bonds: Iterable[int]) -> None:
    """Put the best gate on each of these bonds, and then beside each new gate."""
    pending = set(bonds)
    for rightward in False, True:
        order = range(len(chain) - 1)
        for i in order if rightward else reversed(order):
            if i in pending and _has_gained(chain, i, rightward):
                pending |= {i - 1, i + 1}
            pending.discard(i)


def _has_gained(chain: Chain, i: int, rightward: bool) -> bool:
    """Apply the best gate on bond i, if it gains enough."""
    if chain.bond_dimension(i) == 1:
        return False
    counts, pairs = _CLIFFORDS.counts(chain, i, (0, *_CLIFFORDS.moves), _COUNT)
    least = min(counts)
    if least > counts[0] - _LEAST_GAIN:
        return False
    move = next(n for n, count in enumerate(counts) if count <= least + _ROUNDING)
    _CLIFFORDS.apply(chain, i, move, rightward, pairs[move])
    return True


def _reorder(chain: Chain) -> None:
    """Drag each site through the chain to its best place, as `shrink_mps` does.

    Only swaps are tried. Other Clifford gates would lengthen the strings of later
    gates, which can cost far more than the gates gain.
    """
    chain.order = tuple(range(len(chain)))
    search = Search(chain.fresh_copy(), _SWAPS, _COUNT)
    for _ in search.sift(1):
        pass
    bonds = [step.bond for step in search.steps]
    for i, rightward in zip(bonds, directions(bonds)):
        _SWAPS.apply(chain, i, 0, rightward)
