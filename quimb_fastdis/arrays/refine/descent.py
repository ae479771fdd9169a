"""One run of L-BFGS on the mean cost of some cuts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ...numerics.backend import Array, eps
from ...numerics.coordinates import Curvature
from ...numerics.lbfgs import Options, Run, minimize
from ...numerics.matrices import dagger, identity
from ..cuts.choice import cuts_of
from ..cuts.cut import mean, mean_cost
from ..objectives import Cost, Objective
from ..problem import Problem

# A function of a unitary, and of the weights that it leaves on each cut.
Watcher: TypeAlias = Callable[[Array, Sequence[Array]], None]

# The Gauss-Newton diagonal is the mean over this many random gradients. With 4, some
# results end a quarter higher.
_SAMPLES = 8

# The samples are drawn anew once the cost has changed by this factor.
_STALE = 2.0

# Unless its cost is known to be hard, a first run draws no samples for this many
# evaluations. A TNR's gates converge by then, in half the time that samples would take.
_EASY_RUN = 50


class Descent:
    """The cuts of a problem with no batch, and runs of L-BFGS on them.

    ``floor`` is a lower bound on the eigenvalues that the preconditioner divides by.
    """

    def __init__(self, problem: Problem, floor: float = 0.0) -> None:
        self.cuts = cuts_of(problem)
        self.sectors = sectors = problem.sectors
        density = self.cuts[0].density_on_k()  # all cuts share it
        self.eye = identity(len(density), density)
        self.floor = max(floor, eps(density) ** 0.5)
        # With charges, the optimiser treats each block of the gate as its own unitary.
        self.selectors = [] if sectors is None else sectors.selectors(density)
        self.densities = self._as_blocks(density)
        self.generators: list[Array] = []
        self.sampled_at = math.inf

    def _as_blocks(self, M: Array) -> list[Array]:
        return [P @ M @ P.T for P in self.selectors] if self.selectors else [M]

    def _as_gate(self, blocks: list[Array]) -> Array:
        if self.sectors is None:
            return blocks[0]
        return sum(P.T @ block @ P for P, block in zip(self.selectors, blocks))

    def cost(self, U: Array, cost: Cost) -> float:
        """The exact cost after ``U[(i, j), k]``."""
        return float(mean_cost(self.cuts, U, cost))

    def _random_generators(
        self, U: Array, objective: Objective, value: float
    ) -> list[Array]:
        """``U† G`` for the `Cut.random_gradients` G of the mean cost.

        They take as long as five iterations, so a set serves until the cost changes.
        """
        if not self.sampled_at / _STALE < value <= self.sampled_at * _STALE:
            rng = np.random.default_rng(0)
            found = [x.random_gradients(U, objective, _SAMPLES, rng) for x in self.cuts]
            adjoint = dagger(U) * len(found) ** -0.5
            self.generators = [adjoint @ sum(parts) for parts in zip(*found)]
            self.sampled_at = value
        return self.generators

    def run(
        self,
        U: Array,
        cost: Cost,
        options: Options,
        watch: Watcher | None = None,
        kick: float = 0.0,
        estimate_hessian: bool = False,
    ) -> tuple[Array, Run]:
        """The unitary at which L-BFGS ends, and the record of its regularised cost.

        ``watch`` sees the unitary after each iteration. With ``kick``, the run begins a
        fixed rotation away from U, as in `Coordinates.kick`. With ``estimate_hessian``,
        the curvatures of a discarded weight are sampled from the start.
        """
        latest: tuple[Array, Sequence[Array]] = U, []
        evaluations = 0
        objective = cost.objective(U)
        svd_limit = cost.svd_limit(eps(U))
        by_svd = svd_limit == math.inf

        def cost_function(blocks: list[Array]) -> tuple[float, list[Array]]:
            nonlocal by_svd, evaluations, latest
            evaluations += 1
            gate = self._as_gate(blocks)
            found = [cut.evaluate(gate, objective, by_svd) for cut in self.cuts]
            weights, values, gradients = zip(*found)
            value = float(mean(values))
            if value < svd_limit and not by_svd:
                by_svd = True
                return cost_function(blocks)
            latest = gate, weights
            return value, self._as_blocks(mean(gradients))

        def samples(blocks: list[Array], value: float) -> list[list[Array]]:
            is_needed = self.generators or estimate_hessian or cost.is_hard_near(value)
            if not is_needed and evaluations < _EASY_RUN:
                return []
            gate = self._as_gate(blocks)
            generators = self._random_generators(gate, objective, value)
            return [self._as_blocks(gate @ X) for X in generators]

        if watch is not None:  # an iteration ends with its last evaluation
            options = replace(options, on_step=lambda _: watch(*latest))
        curvature = Curvature(
            self.densities,
            self.floor,
            cost.stiffness,
            samples if cost.is_discarded_weight else None,
        )
        blocks, run = minimize(
            cost_function, self._as_blocks(U), curvature, options, kick
        )
        return self._as_gate(blocks), run
