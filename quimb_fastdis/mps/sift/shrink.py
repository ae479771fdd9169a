"""The passes of the search, with their gates applied to an accurate chain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import autoray as ar
from tqdm import tqdm

from ...numerics.backend import Array, as_double, eps
from ...numerics.split import SPLIT_NOISE, Truncation
from ...numerics.tracing import to_host
from ..base_chain import BaseChain
from ..chain import SMALL_SPLIT, Chain, directions
from .aim import Aim, Forecast, Outcome
from .gate_sets import GateSet, Step
from .search import Search

# In double precision a split drops this weight as noise, which is what some hundreds of
# gates leave.
_DOUBLE_NOISE = 1e-24

# A sweep of the search's splits may discard this share of the final loss. At 1 the
# results are 5% larger, and at 0.01 the search is slower and no better.
_SEARCH_SHARE = 0.05

# From this cutoff on, the weights of a density matrix are accurate enough for a split.
_DENSITY_CUTOFF = 1e-13

# A search ends once a pass has gained less than this share of a bond's mean cost.
_LEAST_GAIN = 0.1
_MOST_PASSES = 12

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


class Result(NamedTuple):
    """The best outcome, the steps that led to it, and the size without any steps."""

    outcome: Outcome
    steps: list[Step]
    plain_size: int


class Shrinking:
    """The search for an aim, on a chain from `for_search`.

    Attributes
    ----------
    reached : tuple
        The input after the steps so far, not yet truncated, and these steps. They are
        consistent at any moment, also after Ctrl-C.
    """

    def __init__(self, chain: BaseChain, aim: Aim, progbar: bool = False) -> None:
        if isinstance(chain, Chain):
            chain.least_density_cutoff = _DENSITY_CUTOFF
        self.start = chain
        self.aim = aim
        self.free_bond = max(_FREE_BOND, chain.largest_bond())
        self.reached: tuple[BaseChain, list[Step]] = chain, []
        self.progbar = progbar

    def run(self, gate_sets: Sequence[GateSet]) -> Result:
        """Search with each set in turn, and truncate with and without the steps."""
        if len(self.start) == 1:
            size = self.start.size()
            return Result(Outcome(self.start, size, True), [], size)
        with tqdm(unit="drag", disable=not self.progbar) as bar:
            for gate_set in gate_sets:
                self._search(gate_set, bar)
        chain, steps = self.reached
        gated = self.aim.truncated(chain) if steps else None
        plain = self.aim.truncated_plainly(self.start, gated)
        best = plain.or_better(gated)
        best.chain.restore_isometries()
        return Result(best, steps if best is gated else [], plain.size)

    def _search(self, gate_set: GateSet, bar: tqdm) -> None:
        """Sift single sites until they stall, and then groups of sites too."""
        chain, _ = self.reached
        forecast = self.aim.forecast(chain.spectra())
        search = self._new_search(gate_set, forecast)
        widest = 1
        for _ in range(_MOST_PASSES):
            done = len(search.steps)
            search.sweep()
            before = search.best.cost
            for width in range(1, widest + 1):
                for _ in search.sift(width):
                    bar.update()
            search.sweep()
            if len(search.steps) > done:
                latest = self._advance(search.steps[done:], forecast)
                if latest is None:
                    return
                forecast = latest
            if not 1 / _STALE < forecast.scale / search.scale < _STALE:
                search = self._new_search(gate_set, forecast)
            elif before - search.best.cost < _LEAST_GAIN * before / len(chain):
                if widest == gate_set.widest_group:
                    return
                widest = gate_set.widest_group

    def _new_search(self, gate_set: GateSet, forecast: Forecast) -> Search:
        chain, _ = self.reached
        cutoff = _SEARCH_SHARE * forecast.loss / len(chain)
        cutoff = max(cutoff, self.aim.noise, _DENSITY_CUTOFF)
        rough = chain.copy(Truncation(cutoff=cutoff))
        rough.compress(0)
        return Search(rough, gate_set, forecast.scale)

    def _advance(self, steps: list[Step], forecast: Forecast) -> Forecast | None:
        """Take more steps. Returns the new forecast, or None if they are given up."""
        chain, earlier = self.reached
        later = self._replayed(chain, steps, forecast.loss)
        if later is None:
            return None
        self.reached = later, earlier + steps
        latest = self.aim.forecast(later.spectra())
        # The gates may have made the final loss as small as the losses on their way.
        noise = self.aim.noise * len(earlier + steps)
        if later.discarded > 10 * _ACCURATE_SHARE * latest.loss + noise:
            again = self._replayed(self.start, earlier + steps, latest.loss)
            if again is not None:
                self.reached = again, earlier + steps
                latest = self.aim.forecast(again.spectra())
        return latest

    def _replayed(
        self, chain: BaseChain, steps: list[Step], loss: float
    ) -> BaseChain | None:
        """A copy of the chain after these steps, or None if a bond grows too large."""
        chain = chain.continued()
        cutoff = _ACCURATE_SHARE * loss / max(len(chain), len(steps))
        chain.truncation = _Accurate(
            cutoff=max(cutoff, self.aim.noise),
            fine_cutoff=max(min(cutoff, _FINE_CUTOFF), self.aim.noise),
            noise=self.aim.noise,
            free_bond=self.free_bond,
        )
        bonds = [step.bond for step in steps]
        for (gate_set, i, move), rightward in zip(steps, directions(bonds)):
            gate_set.apply(chain, i, move, rightward)
            if chain.bond_dimension(i) > _LARGEST_GROWTH * self.free_bond:
                return None
        return chain
