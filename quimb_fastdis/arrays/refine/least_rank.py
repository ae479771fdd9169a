"""The unitary after which a split at a given cutoff keeps the fewest states.

The search has two stages. A run on the Rényi-½ entropy shows any exact low rank, as a
gap in the spectrum. The search then aims at ever lower ranks, until a run fails. Wei,
Dektor and Yang, arXiv:2508.19409, use a bisection instead.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.backend import Array, as_double, convert
from ...numerics.lbfgs import Options, Run
from ...numerics.split import effective_cutoff
from ...numerics.tracing import as_lists
from ..objectives import Cost
from ..problem import Problem
from .core import LEAST_COUNT_TO_CONVERGE, cores_within, may_have_core
from .descent import Descent

# The gains below are from `ablation.py truncation`: means over five tensors.

# The run on the Rényi-½ entropy stops at this tolerance, which saves 20% of the time.
_RENYI_TOL = 1e-4

# A gap follows a weight if all later weights sum to less than this share of it. To aim
# at shallower gaps too takes 14% longer, and gains nothing.
_GAP = 0.1

# A run has failed if it would miss the cutoff even after this many more iterations.
# With no such limit, the search takes 3 times as long.
_HORIZON = 80

# The pace of a run is its mean over this many iterations. If runs are judged from their
# first iteration, the rank of a Gaussian tensor is 35% higher.
_PACE_ITERATIONS = 10

# A core may lack this share of the cutoff. The search stays twice as far below the
# cutoff, which also covers the rounding errors of the split that follows.
_MARGIN = 0.01


def least_rank(
    problem: Problem, start: Array, cutoff: float, options: Options
) -> tuple[Array, Run, int]:
    """The unitary for a problem with no batch, its record, and the rank that it needs.

    The rank is never above that of ``start[(i, j), k]`` or the identity. The identity
    wins a tie.
    """
    cutoff = effective_cutoff(cutoff, start)
    problem = problem.with_tensors(map(as_double, problem.tensors))
    full = Descent(problem)
    small = full
    if options.max_iterations and may_have_core(problem, LEAST_COUNT_TO_CONVERGE):
        cores = cores_within(problem, _MARGIN * cutoff)
        if cores is not None:
            small = Descent(cores)
    rivals = [full.eye, convert(start, full.eye)]
    search = _RankSearch(small, rivals, (1 - 2 * _MARGIN) * cutoff, options)
    search.lower()
    # The full tensor decides, with the unitary as the user will get it.
    rounded = convert(convert(search.best.unitary, start), full.eye)
    found = [_spectrum_after(full, U, cutoff) for U in (rivals[0], rounded, rivals[1])]
    best = min(found, key=lambda spectrum: spectrum.rank)
    return convert(best.unitary, start), search.record(best), best.rank


class _Spectrum(NamedTuple):
    """A unitary, the rank that it needs, and ``tails[r]``, the weight beyond rank r.

    With several cuts, the rank is the highest of theirs, and the tails are the mean.
    """

    unitary: Array
    rank: int
    tails: np.ndarray

    def beyond(self, rank: int) -> float:
        """The weight that a truncation to this rank discards."""
        return float(self.tails[rank]) if rank < len(self.tails) else 0.0


def _spectrum_of(U: Array, weights: Sequence[Array], cutoff: float) -> _Spectrum:
    """What a split at this cutoff makes of the weights that U leaves on each cut."""
    tails = np.zeros((len(weights), max(map(len, weights))))
    for row, p in zip(tails, weights):
        row[: len(p)] = np.cumsum(np.abs(as_lists(p))[::-1])[::-1]
    rank = max(1, int((tails > cutoff).sum(1).max()))
    return _Spectrum(U, rank, tails.mean(0))


def _spectrum_after(descent: Descent, U: Array, cutoff: float) -> _Spectrum:
    """The result of `_spectrum_of`, from accurate weights."""
    return _spectrum_of(
        U, [cut.singular_values(U) ** 2 for cut in descent.cuts], cutoff
    )


class _RankSearch:
    """The best unitary so far, and the spectrum after each iteration."""

    def __init__(
        self, descent: Descent, starts: Sequence[Array], cutoff: float, options: Options
    ) -> None:
        self.descent = descent
        self.start = starts[-1]
        self.cutoff = cutoff
        self.options = options
        found = [_spectrum_after(descent, U, cutoff) for U in starts]
        self.best = min(found, key=_preference)
        self.history = [self.best._replace(unitary=None)]
        self.stop_reason = "max_iterations"

    def _watch(self, U: Array, weights: Sequence[Array]) -> None:
        found = _spectrum_of(U, weights, self.cutoff)
        self.history.append(found._replace(unitary=None))
        self.best = min(self.best, found, key=_preference)

    def lower(self) -> None:
        """Lower the rank that is needed, until no run lowers it further."""
        if not self.options.max_iterations:
            return
        self.stop_reason = "converged"
        self._to_gap()
        self._by_aims()

    def _by_aims(self) -> None:
        """Aim one below the rank that is needed, until a run fails."""
        for _ in range(self.best.rank):  # each round lowers the rank
            if self.best.rank == 1 or not self._reaches(
                self.best.rank - 1, self.best.unitary
            ):
                break

    def _to_gap(self) -> None:
        """Lower the Rényi-½ entropy, and aim at the deepest gap that this opens."""
        options = Options(
            self.options.max_iterations, max(self.options.tol, _RENYI_TOL)
        )
        U, _ = self.descent.run(self.start, Cost(alpha=0.5), options, self._watch)
        found = _spectrum_after(self.descent, U, self.cutoff)
        tails = found.tails[: min(found.rank, self.best.rank)]
        # For each weight, the sum of all later weights over the weight itself.
        shares = tails[1:] / np.maximum(tails[:-1] - tails[1:], self.cutoff)
        if len(shares) and shares.min() < _GAP:
            self._reaches(int(shares.argmin()) + 1, U)

    def _reaches(self, aim: int, U: Array) -> bool:
        """Whether a run from U meets the cutoff at this rank."""

        def is_done(costs: list[float]) -> bool:
            if self.best.rank <= aim:
                return True
            if len(costs) <= _PACE_ITERATIONS or costs[-1] <= self.cutoff:
                return False
            pace = math.log(costs[-1 - _PACE_ITERATIONS] / costs[-1]) / _PACE_ITERATIONS
            return pace * _HORIZON < math.log(costs[-1] / self.cutoff)

        cost = Cost(rank=aim, goal=self.cutoff)
        options = Options(
            self.options.max_iterations, self.options.tol, is_done=is_done
        )
        _, run = self.descent.run(U, cost, options, self._watch)
        has_reached = self.best.rank <= aim
        has_run_out = run.stop_reason == "max_iterations" and not has_reached
        self.stop_reason = "max_iterations" if has_run_out else "converged"
        return has_reached

    def record(self, result: _Spectrum) -> Run:
        """The least weight beyond the result's rank, up to each iteration."""
        last = result.beyond(result.rank)
        costs = np.minimum.accumulate([x.beyond(result.rank) for x in self.history])
        costs = np.maximum(costs, last)
        return Run(costs.tolist(), self.stop_reason).ending_with(last)


def _preference(spectrum: _Spectrum) -> tuple[int, float]:
    """The lowest rank, and then the least weight beyond the next lower rank."""
    return spectrum.rank, spectrum.beyond(spectrum.rank - 1)
