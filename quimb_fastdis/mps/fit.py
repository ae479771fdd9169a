"""The fit of neighbouring gates, and of the chain that they act on, to a target."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

from autoray import get_namespace

from ..arrays.bases import gram_schmidt
from ..numerics.backend import Array, eps
from ..numerics.checks import check_size
from ..numerics.lbfgs import Run, curvature_basis, minimize
from ..numerics.linalg import polar
from ..numerics.matrices import dagger, identity, pad
from ..numerics.split import Truncation
from .chain import Chain, directions
from .overlap import GATE, START, Overlap
from .sites import carried_density, site_matrix

# Gates that cost more than this per site to contract are fitted in slabs of a few
# layers, between truncated states. They are still measured exactly up to _MEASURE_WORK.
_FIT_WORK, _MEASURE_WORK = 2**19, 2**24
_GATES_ON_A_BOND, _BLOCK_BOUNDARY = 2, Truncation(32, 1e-8)
_SIMULATION = Truncation(256, 1e-14)
# The preconditioner is renewed after this many iterations.
_ROUND = 150
# A fit also ends once a whole round gains less than this many times the tolerance.
_STAGNATION = 1e4
FIT_MEMORY = 30
# The preconditioner needs the states only roughly.
_SKETCH = Truncation(8)
# This share of a fit's iterations may use a target that lacks some weight: this share
# of the infidelity so far.
_ROUGH_SHARE, _ROUGHNESS = 0.9, 5e-3
# The preconditioner takes no input state to be fainter than this.
_FLOOR = 3e-4


@dataclass(frozen=True)
class Ansatz:
    """The state that gates, as matrices in time order, make of a start of norm 1."""

    start: Chain
    gates: list[Array]
    bonds: list[int]

    def state_before(self, number: int, truncation: Truncation) -> Chain:
        """The state that enters a gate."""
        chain = self.start.copy(truncation)
        chain.apply_all(self.gates[:number], self.bonds[:number])
        return chain

    def undone(self, target: Chain, number: int, truncation: Truncation) -> Chain:
        """The target, with the gates from this one on taken back."""
        chain = target.copy(truncation)
        adjoints = [dagger(gate) for gate in self.gates[number:]]
        chain.apply_all(adjoints[::-1], self.bonds[number:][::-1])
        return chain

    def cost(self, target: Chain) -> tuple[float, float]:
        """``-log(fidelity)``, and the weight that was discarded in finding it."""
        cost, _, discarded = self.measure(target)
        return cost, discarded

    def measure(self, target: Chain) -> tuple[float, Array, float]:
        """As `cost`, with the phase of ``<target|state>`` in between."""
        start, gates = self.start.copy(), self.gates
        overlap = Overlap(target.sites, self.bonds, start.sites)
        if overlap.work > _MEASURE_WORK * len(target):
            start, gates = self.state_before(len(gates), _SIMULATION), []
            overlap = Overlap(target.sites, [], start.sites)
        cost, phase = overlap.cost_and_phase(gates, start.sites)
        return max(cost, 0.0), phase, start.discarded


@dataclass(frozen=True)
class FitOptions:
    """How long one fit may take, and what to call after each of its iterations.

    Without ``finish`` it is only a trial, which never turns to the full target.
    """

    max_iterations: int
    tol: float
    on_step: Callable[[], object]
    finish: bool = True


def fit(
    ansatz: Ansatz, target: Chain, options: FitOptions, move_start: bool = False
) -> tuple[Ansatz, Run]:
    """Raise the fidelity with the target, moving everything together.

    The result is never worse than ``ansatz``, and the run's first cost is its own.
    """
    first = ansatz.cost(target)[0]
    if is_exact(first, target):
        return ansatz, Run([first], "converged")
    rough = options
    if options.finish:
        rough = replace(
            options, max_iterations=int(_ROUGH_SHARE * options.max_iterations)
        )
    fitted, run = _rounds(
        ansatz, target, [first], rough, move_start, truncate_target=True
    )
    if options.finish:
        fitted, run = _rounds(
            fitted, target, run.costs, options, move_start, truncate_target=False
        )
    if len(run.costs) > 1 and fitted.cost(target)[0] < first:
        return fitted, run
    return ansatz, Run([first], run.stop_reason)


def _rounds(
    ansatz: Ansatz,
    target: Chain,
    costs: list[float],
    options: FitOptions,
    move_start: bool,
    truncate_target: bool,
) -> tuple[Ansatz, Run]:
    """Go on from a run with these costs, in rounds that each fit every slab."""
    blocks, costs = _blocks(ansatz, target), list(costs)
    length = max((_ROUND if truncate_target else _ROUND // 3) // len(blocks), 10)
    while len(costs) <= options.max_iterations:
        goal = _truncated_target(target, costs[-1]) if truncate_target else target
        before, unfinished = costs[-1], False
        for block in blocks:
            budget = min(length, options.max_iterations + 1 - len(costs))
            if not budget:
                return ansatz, Run(costs, "max_iterations")
            turn, with_start = (
                replace(options, max_iterations=budget),
                move_start and not block.start,
            )
            ansatz, run = _fit_block(ansatz, goal, block, turn, with_start)
            costs += run.costs[1:]
            unfinished |= run.stop_reason == "max_iterations"
        stagnates = before - costs[-1] < _STAGNATION * options.tol * before
        if not unfinished or (stagnates and len(costs) <= options.max_iterations):
            return ansatz, Run(costs, "converged")
    return ansatz, Run(costs, "max_iterations")


def _truncated_target(target: Chain, cost: float) -> Chain:
    """The target, without the faint states that a fit at this cost cannot yet see."""
    rough = target.copy(
        Truncation(None, _ROUGHNESS * min(max(cost, 0), 1) / len(target))
    )
    rough.compress(0)
    return rough


def is_exact(cost: float, target: Chain) -> bool:
    """Whether a cost is no more than the rounding error of its contraction."""
    return cost < 20 * eps(target.sites[0]) * len(target)


def _blocks(ansatz: Ansatz, target: Chain) -> list[slice]:
    """Runs of consecutive gates that can each be contracted."""
    work = Overlap(target.sites, ansatz.bonds, ansatz.start.sites).work
    starts, counts = [0], Counter[int]()
    if work > min(_FIT_WORK * len(target), target.max_size / 4):
        for number, i in enumerate(ansatz.bonds):
            if counts[i] == _GATES_ON_A_BOND:
                starts.append(number)
                counts.clear()
            counts[i] += 1
    return [slice(a, b) for a, b in pairwise([*starts, len(ansatz.bonds)])]


def _fit_block(
    ansatz: Ansatz, target: Chain, block: slice, options: FitOptions, move_start: bool
) -> tuple[Ansatz, Run]:
    ends = replace(_BLOCK_BOUNDARY, max_bond=max(32, target.largest_bond()))
    start = ansatz.state_before(block.start, ends)
    gates, bonds = ansatz.gates[block], ansatz.bonds[block]
    # A site that moves is the first columns of a unitary, whose input is its left bond.
    unitaries = _completed_sites(start) if move_start else []
    sites, count = list(start.sites), len(unitaries)
    overlap = Overlap(ansatz.undone(target, block.stop, ends).sites, bonds, sites)
    check_size(overlap.work, target.max_size, "The gates' cached environments")
    densities = _bond_densities(start) if move_start else []
    densities += _gate_densities(start.copy(_SKETCH), gates, bonds)
    variables = _Variables(unitaries + gates, densities)

    def unpacked(matrices: list[Array]) -> tuple[list[Array], list[Array]]:
        moved = [
            U[:, : len(site)].T.reshape(site.shape)
            for U, site in zip(matrices[:count], sites)
        ]
        return matrices[count:], moved or sites

    def cost_function(stacks: list[Array]) -> tuple[float, list[Array]]:
        cost, G = overlap.cost_and_gradient(
            *unpacked(variables.matrices(stacks)), move_start
        )
        by_site = [
            pad(G[START, i].reshape(len(sites[i]), -1).T, len(U))
            for i, U in enumerate(unitaries)
        ]
        by_gate = [G[GATE, n].reshape(gate.shape) for n, gate in enumerate(gates)]
        return cost, variables.stacks(by_site + by_gate)

    stacks, run = minimize(
        cost_function,
        variables.stacks(unitaries + gates),
        variables.preconditioners,
        options.max_iterations,
        options.tol,
        FIT_MEMORY,
        options.on_step,
    )
    all_gates, start = list(ansatz.gates), ansatz.start.copy()
    all_gates[block], moved = unpacked(variables.matrices([polar(U) for U in stacks]))
    if move_start:
        start.sites, start.center = moved, 0
    return Ansatz(start, all_gates, ansatz.bonds), run


class _Variables:
    """Unitaries as one stack for each size, each in the eigenbasis of its input."""

    def __init__(self, unitaries: list[Array], densities: list[Array]) -> None:
        self.xp, self.count = get_namespace(unitaries[0]), len(unitaries)
        by_size: dict[int, list[int]] = {}
        for n, U in enumerate(unitaries):
            by_size.setdefault(len(U), []).append(n)
        self.groups = list(by_size.values())
        pairs = [curvature_basis(x, _FLOOR) for x in self._stacked(densities)]
        self.bases = [W for W, _ in pairs]
        self.preconditioners = [scales for _, scales in pairs]

    def _stacked(self, matrices: list[Array]) -> list[Array]:
        return [self.xp.stack([matrices[n] for n in group]) for group in self.groups]

    def stacks(self, matrices: list[Array]) -> list[Array]:
        return [U @ W for U, W in zip(self._stacked(matrices), self.bases)]

    def matrices(self, stacks: list[Array]) -> list[Array]:
        found: dict[int, Array] = {}
        for group, V, W in zip(self.groups, stacks, self.bases):
            found.update(zip(group, V @ dagger(W)))
        return [found[n] for n in range(self.count)]


def _completed_sites(chain: Chain) -> list[Array]:
    """Move the centre to the first site, and complete each site to a unitary."""
    chain.move_to(0)
    isometries = [site_matrix(site, False) for site in chain.sites]
    return [gram_schmidt(pad(V, len(V))) for V in isometries]


def _bond_densities(chain: Chain) -> list[Array]:
    """The state on each site's left bond, padded to the size of its unitary."""
    densities, density = [], identity(1, chain.sites[0])
    for site in chain.sites:
        size = math.prod(site.shape[1:])
        densities.append(pad(pad(density, size).T, size))
        density = carried_density(density, site)
    return densities


def _gate_densities(chain: Chain, gates: list[Array], bonds: list[int]) -> list[Array]:
    """The state of the two sites that enter each gate."""
    densities = []
    for gate, i, rightward in zip(gates, bonds, directions(bonds)):
        A = chain.pair(i)
        M = A.reshape(len(A), -1)
        densities.append(M @ dagger(M))
        chain.apply(gate, i, rightward, A)
    return densities
