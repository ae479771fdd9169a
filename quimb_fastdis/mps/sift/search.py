"""Sifting: drag each site through the chain, and keep the best chain that is seen.

This is R. Rudell's way to order a decision diagram (ICCAD 1993), with a gate at each
step. A drag goes on while the cost rises, so it passes the barriers at which greedy
sweeps stall.

::

    a  b  c [d] e      a  b [d] c  e      a [d] b  c  e      ...

The cost of a bond is a `SmoothCount` c of its weights. The cost of the chain is
``Σ c²`` over the bonds, which follows the stored numbers.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...numerics.checks import TooLargeError
from ..base_chain import BaseChain
from .gate_sets import GateSet, Moves, Step
from .smooth_count import SmoothCount

# A gate must lower the cost of its bond by this share, so the identity wins a tie.
_TIE = 1e-3

# Two costs that differ by this share are equal, as on a state with a mirror symmetry.
# The drag to the left then wins, whatever the rounding errors are.
_ROUNDING = 1e-9

# A drag ends once the cost is above its best by this many times the largest c² that it
# has passed. Half of this barrier gives the same sizes, and a quarter 9% more numbers.
_BARRIER = 2.0

# A drag also ends after this many steps without a new best. Where the cost is flat, as
# in a GHZ state, no barrier ends it, and the time would be quadratic in the length.
_PATIENCE = 16

# Greedy sweeps end by themselves, since each gate lowers the cost. This limit is for
# rounding errors.
_MOST_SWEEPS = 1000


class _Trial(NamedTuple):
    """A chain, each bond's c, the sum of c², and the steps from the search's chain."""

    chain: BaseChain
    counts: list[float]
    cost: float
    steps: tuple[Step, ...] = ()


class Search:
    """The best chain so far, and the ``steps`` that led to it."""

    def __init__(self, chain: BaseChain, gate_set: GateSet, count: SmoothCount) -> None:
        self.gate_set = gate_set
        self.count = count
        counts = [count.of_weights(weights) for weights in chain.spectra()]
        self.best = _Trial(chain, counts, sum(c * c for c in counts))
        self.steps: list[Step] = []
        # For each bond, the number of steps up to the last one that changed its sites.
        self.changed = [0] * len(counts)
        # For each attempt that has failed, the bonds that it saw, and when.
        self.failures: dict[tuple[object, ...], tuple[range, int]] = {}

    def sweep(self) -> None:
        """Put the best gate on each bond in turn, until nothing changes."""
        bonds = range(len(self.changed))
        for sweep in range(_MOST_SWEEPS):
            before = len(self.steps)
            rightward = sweep % 2 == 0
            for i in bonds if rightward else reversed(bonds):
                if self._would_fail_again(i):
                    continue
                limit = (1 - _TIE) * self.best.counts[i]
                trial = self._step(self.best, i, self.gate_set.moves, rightward, limit)
                if trial is not None:
                    self._accept(trial)
                self.failures[i,] = range(i, i + 1), len(self.steps)
            if len(self.steps) == before:
                break

    def sift(self, width: int) -> Iterator[None]:
        """Drag each group of ``width`` neighbours. Yields after each group."""
        for first in range(len(self.changed) + 2 - width):
            for moves in self.gate_set.drags:
                # A drag to the right brings a new site to this place.
                for _ in range(len(self.changed)):
                    if not self._drag_both_ways(first, width, moves):
                        break
            yield

    def _drag_both_ways(self, first: int, width: int, moves: Moves) -> bool:
        """Move a group to its best place. True if that place is to the right."""
        if self._would_fail_again(first, width, moves):
            return False
        self.best.chain.move_into(first, first + width - 1)
        left, lowest = self._drag(first, width, moves, rightward=False)
        right, highest = self._drag(first, width, moves, rightward=True)
        found = right if right.cost < (1 - _ROUNDING) * left.cost else left
        if found is self.best:
            self.failures[first, width, moves] = range(lowest, highest), len(self.steps)
            return False
        self._accept(found)
        return found is right

    def _drag(
        self, first: int, width: int, moves: Moves, rightward: bool
    ) -> tuple[_Trial, int]:
        """The best chain on the group's way, and the farthest site that it has met."""
        best = trial = self.best
        largest = 0.0  # of the counts that the group has passed
        if rightward:
            passed = range(first + width, len(best.chain))
        else:
            passed = range(first - 1, -1, -1)
        site = first + width - 1 if rightward else first
        for site in passed:
            # The group passes a site if that site crosses the group the other way.
            bonds = range(site, site + width)
            if rightward:
                bonds = range(site - 1, site - 1 - width, -1)
            # No site beyond a bond of dimension 1 is entangled with the group.
            if self.best.chain.bond_dimension(bonds[0]) == 1:
                break
            carries_right = rightward == (width == 1)
            largest = max(largest, *(self.best.counts[i] for i in bonds))
            most = best.cost + _BARRIER * largest**2
            later = self._steps(trial, bonds, moves, carries_right, most)
            if later is None:
                break
            trial = later
            touched = sum(trial.counts[i] ** 2 for i in bonds)
            if trial.cost < best.cost - 2 * _TIE * touched:
                best = trial
            if len(trial.steps) - len(best.steps) >= _PATIENCE * width:
                break
        return best, site

    def _steps(
        self,
        trial: _Trial,
        bonds: Sequence[int],
        moves: Moves,
        rightward: bool,
        most: float,
    ) -> _Trial | None:
        """The best move on each bond, or None if the cost must end above ``most``."""
        for n, i in enumerate(bonds):
            room = most - trial.cost + sum(trial.counts[j] ** 2 for j in bonds[n:])
            later = self._step(trial, i, moves, rightward, math.sqrt(max(room, 0)))
            if later is None:
                return None
            trial = later
        return trial

    def _step(
        self, trial: _Trial, i: int, moves: Moves, rightward: bool, limit: float
    ) -> _Trial | None:
        """The best move on bond i, or None if none leaves a c below ``limit``."""
        try:
            found = self.gate_set.best(
                trial.chain, i, moves, rightward, self.count, limit
            )
        except TooLargeError:  # the search goes on without this trial
            return None
        if found is None:
            return None
        counts = list(trial.counts)
        counts[i] = found.smooth_count
        cost = trial.cost + counts[i] ** 2 - trial.counts[i] ** 2
        return _Trial(
            found.chain,
            counts,
            cost,
            (*trial.steps, Step(self.gate_set, i, found.move)),
        )

    def _accept(self, trial: _Trial) -> None:
        self.best = trial._replace(steps=())
        self.steps += trial.steps
        for _, bond, _ in trial.steps:
            for i in range(max(bond - 1, 0), min(bond + 2, len(self.changed))):
                self.changed[i] = len(self.steps)

    def _would_fail_again(self, *attempt: object) -> bool:
        """Whether the attempt has failed before, and none of its sites has changed."""
        if attempt not in self.failures:
            return False
        bonds, when = self.failures[attempt]
        return all(self.changed[i] <= when for i in bonds)
