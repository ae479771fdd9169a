"""The passes of the search, with their gates applied to an accurate chain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import autoray as ar
from tqdm import tqdm

from ...numerics.backend import Array, as_double, eps
from ...numerics.checks import TooLargeError
from ...numerics.split import SPLIT_NOISE, Truncation
from ...numerics.tracing import to_host
from ..base_chain import BaseChain
from ..chain import SMALL_SPLIT, directions
from .aim import TruncatedChain, TruncationTarget
from .gate_sets import GateSet, Step
from .search import Search
from .smooth_count import SmoothCount

# In double precision a split drops this weight as noise, which is what some hundreds of
# gates leave.
_DOUBLE_NOISE = 1e-24

# A sweep of the search's splits may discard this share of the final loss. With 0, the
# search for a fidelity takes 1.1 to 1.3 times as long. With 1, the infidelity at a
# small bond dimension is 4.6 times as high (`ablation.py sifting`).
_SEARCH_SHARE = 0.05

# From this cutoff on, the weights of a density matrix are accurate enough for a split.
_DENSITY_CUTOFF = 1e-13

# A search ends once a pass has gained less than this share of a bond's mean cost.
_LEAST_GAIN = 0.1
_MOST_PASSES = 12

# Groups and the sharp count take several times as long as the first passes. If another
# gate set follows, they run only up to this bond dimension, and only after some gain.
_CHEAP_BOND = 32

# The search starts anew if the right scale has changed by this factor.
_STALE = 3

# A split of the accurate chain drops at most this weight, up to this bond dimension or
# the input's. The reported fidelity is then true to about 1e-8, or far better.
_FINE_CUTOFF = 1e-12
_FREE_BOND = 64

# On a larger bond, a sweep of its splits may discard this share of the final loss.
_ACCURATE_SHARE = 1e-3

# Gates are given up if they need this many times that bond dimension.
_LARGEST_GROWTH = 4

# At a bond dimension, gates must lower the loss by this share. A smaller gain could be
# an error of the accurate chain.
_LEAST_FIDELITY_GAIN = 0.01


def for_search(x: Array) -> Array:
    """An array in double precision, and in NumPy unless it is on a GPU.

    JAX would compile for each new shape, and by default has no double precision.
    """
    if ar.infer_backend(x) == "jax" or getattr(x, "is_cpu", False):
        x = to_host(x)
    return as_double(x)


def noise_of(like: Array) -> float:
    """The relative weight of the rounding errors in a state of this precision."""
    return max(_DOUBLE_NOISE, (SPLIT_NOISE * eps(like)) ** 2)


@dataclass(frozen=True)
class _Accurate(Truncation):
    """A truncation that uses its whole cutoff only beyond ``free_bond``."""

    noise: float = 0.0
    fine_cutoff: float = 0.0
    free_bond: int = 0

    def rank(self, M: Array, s: Array) -> int:
        if len(s) <= SMALL_SPLIT:
            return Truncation(cutoff=self.noise).rank(M, s)
        fine = Truncation(self.free_bond, self.fine_cutoff).rank(M, s)
        return fine if fine < self.free_bond else max(fine, super().rank(M, s))


class ShrunkChain(NamedTuple):
    """The best outcome, the steps that led to it, and the size without any steps."""

    outcome: TruncatedChain
    steps: list[Step]
    plain_size: int


class ShrinkSearch:
    """The search for a target, on a chain from `for_search`.

    Attributes
    ----------
    reached : tuple
        The input after the steps so far, not yet truncated, and these steps. They are
        consistent at any moment, also after Ctrl-C.
    """

    def __init__(
        self, chain: BaseChain, target: TruncationTarget, progbar: bool = False
    ) -> None:
        chain.least_density_cutoff = _DENSITY_CUTOFF
        self.start = chain
        self.target = target
        self.free_bond = max(_FREE_BOND, chain.largest_bond())
        self.reached: tuple[BaseChain, list[Step]] = chain, []
        self.forecast = target.forecast(chain.spectra())
        self.best: TruncatedChain | None = None
        self.best_steps: list[Step] = []
        self.has_given_up = False
        self.progbar = progbar

    def run(self, gate_sets: Sequence[GateSet]) -> ShrunkChain:
        """Search with each set in turn, and truncate with and without the steps."""
        if len(self.start) == 1:
            size = self.start.size()
            return ShrunkChain(TruncatedChain(self.start, size, True), [], size)
        with tqdm(unit="drag", disable=not self.progbar) as bar:
            for gate_set in gate_sets:
                self._search(gate_set, gate_set is gate_sets[-1], bar)
        self._truncate()
        plain = self.target.truncated_plainly(self.start, self.best)
        best = plain.or_better(self.best)
        if (
            not best.meets_target
            and best.loss > (1 - _LEAST_FIDELITY_GAIN) * plain.loss
        ):
            best = plain
        best.chain.restore_isometries()
        return ShrunkChain(
            best, self.best_steps if best is self.best else [], plain.size
        )

    def _truncate(self) -> None:
        """Truncate the chain that is reached, and keep the best outcome."""
        chain, steps = self.reached
        if len(steps) > len(self.best_steps):
            outcome = self.target.truncated(chain)
            if self.best is None or self.best.or_better(outcome) is outcome:
                self.best = outcome
                self.best_steps = steps

    def _search(self, gate_set: GateSet, is_last: bool, bar: tqdm) -> None:
        """Sift single sites, then groups of sites, and last by the sharp count."""
        widths = range(1, gate_set.widest_group + 1)
        search = self._new_search(gate_set, is_sharp=False)
        search = self._passes(search, widths[:1], bar)
        is_cheap = search.best.chain.largest_bond() <= _CHEAP_BOND
        if not is_last and not (is_cheap and self.reached[1]):
            return
        if len(widths) > 1:
            self._passes(search, widths, bar)
        if is_last:  # the sharp count usually gains, but not always
            self._truncate()
        self._passes(self._new_search(gate_set, is_sharp=True), widths, bar)

    def _new_search(self, gate_set: GateSet, is_sharp: bool) -> Search:
        chain, _ = self.reached
        cutoff = _SEARCH_SHARE * self.forecast.loss / len(chain)
        cutoff = max(cutoff, self.target.noise, _DENSITY_CUTOFF)
        rough = chain.fresh_copy(Truncation(cutoff=cutoff))
        rough.charges = None  # only the gates of this chain are kept
        rough.compress(0)
        return Search(rough, gate_set, SmoothCount(self.forecast.scale, is_sharp))

    def _passes(self, search: Search, widths: range, bar: tqdm) -> Search:
        """Drag groups of these widths until that gains little. Returns the search."""
        if self.has_given_up:
            return search
        for _ in range(_MOST_PASSES):
            done = len(search.steps)
            search.sweep()
            before = search.best.cost
            for width in widths:
                for _ in search.sift(width):
                    bar.update()
            search.sweep()
            if len(search.steps) > done:
                self._advance(search.steps[done:])
            scale, is_sharp = search.count
            gain = before - search.best.cost
            if self.has_given_up:
                break
            if not 1 / _STALE < self.forecast.scale / scale < _STALE:
                search = self._new_search(search.gate_set, is_sharp)
            elif gain < _LEAST_GAIN * before / len(self.start):
                break
        return search

    def _advance(self, steps: list[Step]) -> None:
        """Take more steps on the accurate chain, and renew the forecast."""
        chain, earlier = self.reached
        later = self._replayed(chain, steps)
        if later is None:
            self.has_given_up = True
            return
        steps = earlier + steps
        self._reach(later, steps)
        # The gates may have made the final loss as small as the losses on their way.
        negligible = 10 * _ACCURATE_SHARE * self.forecast.loss
        if later.discarded > negligible + self.target.noise * len(steps):
            self._reach(self._replayed(self.start, steps) or later, steps)

    def _reach(self, chain: BaseChain, steps: list[Step]) -> None:
        self.reached = chain, steps
        self.forecast = self.target.forecast(chain.spectra())

    def _replayed(self, chain: BaseChain, steps: list[Step]) -> BaseChain | None:
        """A copy of the chain after these steps, or None if a bond grows too large."""
        chain = chain.copy()
        cutoff = _ACCURATE_SHARE * self.forecast.loss / max(len(chain), len(steps))
        chain.truncation = _Accurate(
            cutoff=max(cutoff, self.target.noise),
            fine_cutoff=max(min(cutoff, _FINE_CUTOFF), self.target.noise),
            noise=self.target.noise,
            free_bond=self.free_bond,
        )
        bonds = [step.bond for step in steps]
        for (gate_set, i, move), rightward in zip(steps, directions(bonds)):
            try:
                gate_set.apply(chain, i, move, rightward)
            except TooLargeError:
                return None
            if chain.bond_dimension(i) > _LARGEST_GROWTH * self.free_bond:
                return None
        return chain
