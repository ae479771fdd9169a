"""The choice among several starts of a fit, by a short trial of each."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ..numerics.lbfgs import Run
from ..numerics.linalg import polar
from ..numerics.matrices import gaussian
from .chain import Chain
from .fit import Ansatz, FitOptions, fit, is_exact

# Each start gets this share of the iterations, and the best one gets the rest.
_TRIAL_SHARE = 0.1
# A start with this many times the cost of another gets none.
_HOPELESS = 5
# If the best one lowers the cost by less than this share, the second gets them too.
_REAL_GAIN = 0.05


def multistart(
    starts: list[Ansatz],
    target: Chain,
    options: FitOptions,
    rng: Generator,
    move_start: bool,
) -> tuple[Ansatz, Run]:
    """Fit each start a little, and the most promising to the end. None is better."""
    costs = [ansatz.cost(target)[0] for ansatz in starts]
    best, least = starts[int(np.argmin(costs))], min(costs)
    if is_exact(least, target):
        return best, Run([least], "converged")
    if not options.max_iterations:
        return best, Run([least], "max_iterations")
    short = math.ceil(_TRIAL_SHARE * options.max_iterations)
    trial = replace(options, max_iterations=short, finish=False)
    trials = [
        fit(_perturbed(ansatz, cost, rng), target, trial, move_start)
        for ansatz, cost in zip(starts, costs)
        if cost < _HOPELESS * least
    ]
    record = Run([least], "converged")
    for ansatz, first in sorted(
        trials, key=lambda result: _extrapolated_cost(result[1])
    )[:2]:
        rest = replace(
            options, max_iterations=options.max_iterations + 1 - len(first.costs)
        )
        ansatz, second = fit(ansatz, target, rest, move_start)
        if (cost := ansatz.cost(target)[0]) < least:
            best, least = ansatz, cost
            record = Run(first.costs + second.costs[1:], second.stop_reason)
        # A leader that has hardly moved was ahead only because it began at a minimum.
        if least < (1 - _REAL_GAIN) * min(costs):
            break
    return best, record


def _extrapolated_cost(run: Run) -> float:
    """The cost that a run would reach if its last third's progress came twice more."""
    now, earlier = run.costs[-1], run.costs[2 * len(run.costs) // 3]
    if run.stop_reason == "converged" or not 0 < now < earlier:
        return now
    return now * (now / earlier) ** 2


def _perturbed(ansatz: Ansatz, cost: float, rng: Generator) -> Ansatz:
    """Real gates are a saddle among complex ones, and a zero overlap has no slope."""
    size = min(0.02, 0.3 * (cost / max(len(ansatz.gates), 1)) ** 0.5)
    gates = [polar(U + size * gaussian(rng, tuple(U.shape), U)) for U in ansatz.gates]
    return replace(ansatz, gates=gates)
