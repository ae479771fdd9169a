"""The choice among several initial guesses of a fit, by a short trial of each."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ..numerics.lbfgs import Options, Run
from ..numerics.linalg import polar
from ..numerics.matrices import gaussian
from .ansatz import Ansatz, is_exact
from .chain import Chain
from .fit import fit
from .gates import Gate

# Each guess gets this share of the iterations, and the best one gets the rest. After a
# tenth, a guess that began far off is often still behind one that ends worse.
_TRIAL_SHARE = 0.2


def multistart(
    guesses: list[Ansatz],
    target: Chain,
    options: Options,
    rng: Generator,
    move_start: bool,
    lead: float = 1.0,
) -> tuple[Ansatz, Run]:
    """Optimise every initial guess briefly, then the best one fully.

    To be chosen, a later guess must end its trial at ``1 / lead`` of the first one's
    cost. The result is at least as good as every guess.
    """
    costs = [guess.cost(target) for guess in guesses]
    best, least = guesses[int(np.argmin(costs))], min(costs)
    if is_exact(least, target):
        return best, Run([least], "converged")
    if not options.max_iterations:
        return best, Run([least], "max_iterations")
    short = replace(
        options, max_iterations=math.ceil(_TRIAL_SHARE * options.max_iterations)
    )
    trials = [
        fit(_perturbed(guess, cost, rng), target, short, move_start, is_trial=True)
        for guess, cost in zip(guesses, costs)
    ]
    scores = [run.costs[-1] * (lead if n else 1) for n, (_, run) in enumerate(trials)]
    leader, first = trials[int(np.argmin(scores))]
    rest = replace(
        options, max_iterations=options.max_iterations + 1 - len(first.costs)
    )
    fitted, second = fit(leader, target, rest, move_start)
    if fitted.cost(target) < least:
        return fitted, Run(first.costs + second.costs[1:], second.stop_reason)
    return best, Run([least], "converged")


def _perturbed(ansatz: Ansatz, cost: float, rng: Generator) -> Ansatz:
    """The gates with a little noise, less for a lower cost.

    Real gates are a saddle point among complex ones, and a symmetric state can make
    the identity one. Without noise, a Heisenberg brickwork ends three times worse.
    """
    size = min(0.02, 0.3 * (cost / max(len(ansatz.gates), 1)) ** 0.5)
    gates = [
        Gate(polar(U + size * gaussian(rng, tuple(U.shape), U)), i)
        for U, i in ansatz.gates
    ]
    return replace(ansatz, gates=gates)
