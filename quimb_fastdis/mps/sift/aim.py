"""The target of `shrink`, and the truncation that meets it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.backend import Array
from ...numerics.split import Truncation
from ...numerics.tracing import as_lists
from ..base_chain import BaseChain

# For a fidelity, the scale of the smooth count is this many times the largest weight
# that will be discarded. Factors from 1 to 20 give sizes within 5% of each other. For a
# bond dimension the factor is 1, since 2 and 0.25 each lose a tenth more.
_FIDELITY_FACTOR = 5.0

# The scale of an exact search. Rounding errors of the weights are far below it.
_LEAST_SCALE = 1e-10

# The search for a cutoff ends once the size is known to this share, or after this many
# sweeps.
_SIZE_TOL = 0.005
_MOST_SWEEPS = 20

# A truncation that has this share of its rival's size needs no further tries.
_CLEAR_WIN = 0.8

# A result counts as exact if it has lost the noise of this many splits for each site.
_NOISY_SPLITS = 100


class TruncationForecast(NamedTuple):
    """The scale of the count, and the weight that the truncation will discard."""

    scale: float
    loss: float


class TruncatedChain(NamedTuple):
    """A truncated chain, and whether it has the fidelity that was asked for.

    The chain's ``log_kept`` counts all losses since the input.
    """

    chain: BaseChain
    size: int
    meets_target: bool

    @property
    def loss(self) -> float:
        """The infidelity."""
        return abs(math.expm1(self.chain.log_kept))

    def or_better(self, other: "TruncatedChain | None") -> "TruncatedChain":
        """This outcome, or the other outcome if that is strictly better."""
        if other is None or (self.meets_target and not other.meets_target):
            return self
        if self.meets_target:
            return other if other.size < self.size else self
        return other if other.meets_target or other.loss < self.loss else self


class TruncationTarget(NamedTuple):
    """The fewest numbers at the infidelity ``loss``, within ``max_bond``.

    If ``max_bond`` does not allow that, the target is the least infidelity. Each split
    may drop the weight ``noise`` as rounding errors, even if ``loss`` is 0. The last
    sweep may also drop the weight ``cutoff`` on each bond.
    """

    loss: float
    max_bond: int | None
    noise: float
    cutoff: float = 0.0

    def forecast(self, spectra: Sequence[Array]) -> TruncationForecast:
        """What a truncation will do to a chain with these weights."""
        weights = [np.abs(as_lists(p)) for p in spectra] or [np.ones(1)]
        ascending = np.sort(np.concatenate(weights))
        is_kept = ascending.cumsum() > self.loss
        lightest = min(self.loss, ascending[is_kept].min(initial=1.0))
        lightest = max(lightest, self.cutoff)
        allowed = self.loss + self.cutoff * len(weights)
        scale = max(_FIDELITY_FACTOR * max(lightest, self.noise), _LEAST_SCALE)
        tails = np.concatenate([p[self.max_bond or len(p) :] for p in weights])
        if tails.sum() <= allowed:
            return TruncationForecast(scale, allowed)
        scale = max(scale, tails.max())
        return TruncationForecast(float(scale), min(float(tails.sum()), 0.5))

    def truncated(self, chain: BaseChain) -> TruncatedChain:
        """The best truncation of a chain that has had gates."""
        return self._without_bisection(chain) or self._bisect(chain, rightward=False)

    def truncated_plainly(
        self, chain: BaseChain, rival: TruncatedChain | None
    ) -> TruncatedChain:
        """A truncation that is as good as a user's own, unless a rival is far better.

        A user's own truncation may sweep either way.
        """
        found = self._without_bisection(chain)
        if found is not None:
            return found
        best = self._bisect(chain, rightward=False)
        if rival and rival.meets_target and rival.size < _CLEAR_WIN * best.size:
            return best
        return best.or_better(self._bisect(chain, rightward=True))

    def _without_bisection(self, chain: BaseChain) -> TruncatedChain | None:
        """The outcome if no loss is allowed, or if ``max_bond`` alone loses more."""
        if self.loss and chain.largest_bond() <= (self.max_bond or math.inf):
            return None
        best = self._sweep(chain, 0.0, rightward=False)
        if not best.meets_target:
            best = best.or_better(self._sweep(chain, 0.0, rightward=True))
        return None if self.loss and best.meets_target else best

    def _bisect(self, chain: BaseChain, rightward: bool) -> TruncatedChain:
        """The smallest chain that meets the target, with one cutoff for all bonds."""
        cutoff = self.loss / len(chain)
        low = 0.0
        high = self.loss
        good = None
        bad = None
        for sweep in range(_MOST_SWEEPS):
            found = self._sweep(chain, cutoff, rightward)
            if found.meets_target:
                good = found.or_better(good)
                low = cutoff
            else:
                bad = found
                high = cutoff
            if good and (high < 1.001 * low or (bad and _are_alike(good, bad))):
                break
            # The logarithm of the fidelity is about proportional to the cutoff. The
            # guess overshoots ever more, until two sweeps enclose the target.
            goal = math.log1p(-self.loss)
            ratio = goal / min(found.chain.log_kept, goal / 4)
            overshoot = 1 + 0.03 * 2**sweep
            ratio = (
                ratio * overshoot if found.meets_target else min(ratio, 1) / overshoot
            )
            cutoff = min(cutoff * ratio, high)
            if good and bad:
                cutoff = math.sqrt(low * high)
        return good or self._sweep(chain, 0.0, rightward)

    def _sweep(
        self, chain: BaseChain, cutoff: float, rightward: bool
    ) -> TruncatedChain:
        """A copy of the chain, truncated from one end to the other.

        The projectors of one sweep are nested, so the product of the weights that they
        keep is exactly the fidelity.
        """
        end = len(chain) - 1 if rightward else 0
        chain.move_to(len(chain) - 1 - end)  # once for all sweeps
        result = chain.copy()
        result.truncation = Truncation(
            self.max_bond, max(cutoff, self.cutoff, self.noise)
        )
        result.prefers_basis_states = True
        result.compress(end)
        # In the worst case, the amplitude lost on the way adds to the sweep's.
        allowed = self.loss - 2 * math.sqrt(chain.discarded * self.loss)
        if not self.loss:
            allowed = (self.noise * _NOISY_SPLITS + self.cutoff) * len(chain)
        return TruncatedChain(
            result, result.size(), -math.expm1(result.log_kept) <= allowed
        )


def _are_alike(good: TruncatedChain, bad: TruncatedChain) -> bool:
    """Whether no truncation between these two can be much smaller than the good one."""
    states = sum(good.chain.bond_dimensions()) - sum(bad.chain.bond_dimensions())
    return states <= 1 or good.size - bad.size <= _SIZE_TOL * good.size
