"""The choice among several starts of an optimisation, by a short trial of each."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from numpy.random import Generator

from .backend import Array
from .lbfgs import Run
from .linalg import polar
from .matrices import gaussian

Point = TypeVar("Point")

# Each start's trial takes this share of the iterations. Without trials, a MERA can stay
# in a higher local minimum, and the fit of a Néel quench ends at 1.5 times the
# infidelity.
TRIAL_SHARE = 1 / 8


def multistart(
    starts: Sequence[Point],
    optimize: Callable[[Point, int], tuple[Point, Run]],
    max_iterations: int,
) -> tuple[Point, Run]:
    """Optimise every start briefly, and then the best start to the end.

    ``optimize`` takes a start and the most iterations. All runs together take at most
    ``max_iterations``. The record holds, for each iteration, the lowest cost up to that
    iteration.
    """
    if len(starts) == 1:
        return optimize(starts[0], max_iterations)
    trials = [optimize(start, int(TRIAL_SHARE * max_iterations)) for start in starts]
    record = trials[0][1]
    for _, run in trials[1:]:
        record = record.then(run)
    leader, _ = min(trials, key=lambda trial: trial[1].costs[-1])
    best, run = optimize(leader, max_iterations - record.iterations)
    return best, record.then(run)


def perturbed(U: Array, size: float, rng: Generator) -> Array:
    """Unitaries with some noise, which takes them off a saddle point."""
    return polar(U + size * gaussian(rng, tuple(U.shape), U))
