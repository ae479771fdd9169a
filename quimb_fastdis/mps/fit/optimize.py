"""Optimisation of gates, and of the chain that they act on, for a target state.

All gates move together, by L-BFGS on the cost ``-log(fidelity)``.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

from numpy.random import Generator

from ...arrays.bases import gram_schmidt
from ...numerics.backend import Array, eps
from ...numerics.checks import check_size
from ...numerics.coordinates import Curvature
from ...numerics.lbfgs import Options, Run, minimize
from ...numerics.linalg import gram
from ...numerics.matrices import identity, pad, pad_square
from ...numerics.multistart import multistart, perturbed
from ...numerics.split import Truncation
from ..base_chain import Gate
from ..chain import Chain, directions, inverted, sites_of
from ..sites import carried_density, site_matrix
from .overlap import GATE, START, Overlap

# A fidelity is contracted exactly if the contraction has at most this many elements for
# each site, which takes some seconds.
_MEASURE_WORK = 2**24

# For a larger contraction, the gates are applied to the chain with this truncation.
_SIMULATION = Truncation(256, 1e-14)

# Beyond this many elements for each site, the exact contraction takes longer than
# fitting blocks of gates in turn, between truncated states.
_FIT_WORK = 2**19

# A block of gates has at most this many gates on a bond, so its contraction is cheap.
_GATES_ON_A_BOND = 2

# The states on both sides of a block keep the target's bond dimension, or this bond
# dimension if it is larger.
_BLOCK_BOND = 32

# The iterations of one round over all blocks. Short rounds let the blocks adapt to each
# other.
_ROUND = 150

# Lower bound on the density-matrix eigenvalues that the preconditioner divides by. With
# no preconditioner, the fits end at up to twice the infidelity.
_FLOOR = 3e-4


@dataclass(frozen=True)
class Ansatz:
    """A start of norm 1, and the gates that act on it, in time order."""

    start: Chain
    gates: list[Gate]

    def cost(self, target: Chain) -> float:
        """``-log(fidelity)`` with the target."""
        return self.measure(target)[0]

    def measure(self, target: Chain) -> tuple[float, Array, float]:
        """The cost, the phase of ``<target|state>``, and any weight discarded."""
        start = self.start.fresh_copy()
        matrices = [gate.matrix for gate in self.gates]
        overlap = Overlap(target.sites, sites_of(self.gates), start.sites)
        if overlap.work > _MEASURE_WORK * len(target):
            start = start.after(self.gates, _SIMULATION)
            matrices = []
            overlap = Overlap(target.sites, [], start.sites)
        cost, phase = overlap.cost_and_phase(matrices, start.sites)
        return max(cost, 0.0), phase, start.discarded


def is_exact(cost: float, target: Chain) -> bool:
    """Whether a cost is no more than the rounding error of its contraction."""
    return cost < 20 * eps(target.sites[0]) * len(target)


def fit(
    guesses: list[Ansatz],
    target: Chain,
    options: Options,
    rng: Generator,
    move_start: bool,
) -> tuple[Ansatz, Run]:
    """Raise the fidelity with the target. With ``move_start``, the start moves too.

    The result is at least as good as every guess.
    """
    costs = [guess.cost(target) for guess in guesses]
    least = min(costs)
    best = guesses[costs.index(least)]
    if is_exact(least, target):
        return best, Run([least], "converged")
    unmoved = Run([least], "max_iterations")
    if not options.max_iterations:
        return best, unmoved

    def optimize(ansatz: Ansatz, iterations: int) -> tuple[Ansatz, Run]:
        limited = replace(options, max_iterations=iterations)
        return _fit_blocks(ansatz, target, limited, move_start)

    starts = [_with_noise(guess, cost, rng) for guess, cost in zip(guesses, costs)]
    fitted, run = multistart(starts, optimize, options.max_iterations)
    cost = fitted.cost(target)
    if is_exact(cost, target):
        run = replace(run, stop_reason="converged")
    return fitted if cost < least else best, unmoved.then(run)


def _with_noise(ansatz: Ansatz, cost: float, rng: Generator) -> Ansatz:
    """The gates with a little noise, less for a lower cost.

    Real gates are a saddle point among complex gates. For a symmetric state the
    identity can be a saddle point too. Without noise, no gates are found for a GHZ
    state.
    """
    cost_per_gate = cost / max(len(ansatz.gates), 1)
    size = min(0.02, 0.3 * cost_per_gate**0.5)
    gates = [Gate(perturbed(U, size, rng), i) for U, i in ansatz.gates]
    return replace(ansatz, gates=gates)


def _fit_blocks(
    ansatz: Ansatz, target: Chain, options: Options, move_start: bool
) -> tuple[Ansatz, Run]:
    """Fit all gates at once or, if the contraction is too large, block by block."""
    blocks = _blocks(ansatz, target)
    if len(blocks) == 1:
        return _fit_block(ansatz, target, blocks[0], options, move_start)
    turn = max(_ROUND // len(blocks), 10)
    record = Run([ansatz.cost(target)], "max_iterations")
    finished = 0  # how many blocks in a row have converged early
    for block in itertools.cycle(blocks):
        left = options.max_iterations - record.iterations
        if finished == len(blocks):
            break
        if not left:
            return ansatz, replace(record, stop_reason="max_iterations")
        limited = replace(options, max_iterations=min(turn, left))
        with_start = move_start and block.start == 0
        ansatz, run = _fit_block(ansatz, target, block, limited, with_start)
        record = record.then(run)
        finished = 0 if run.stop_reason == "max_iterations" else finished + 1
    return ansatz, record


def _blocks(ansatz: Ansatz, target: Chain) -> list[slice]:
    """Blocks of consecutive gates, each of which can be contracted exactly."""
    bonds = sites_of(ansatz.gates)
    work = Overlap(target.sites, bonds, ansatz.start.sites).work
    starts = [0]
    counts: Counter[int] = Counter()
    if work > min(_FIT_WORK * len(target), target.max_size / 4):
        for number, i in enumerate(bonds):
            if counts[i] == _GATES_ON_A_BOND:
                starts.append(number)
                counts.clear()
            counts[i] += 1
    return [slice(a, b) for a, b in pairwise([*starts, len(bonds)])]


def _fit_block(
    ansatz: Ansatz, target: Chain, block: slice, options: Options, move_start: bool
) -> tuple[Ansatz, Run]:
    """Fit some gates, between the state before them and the target behind them."""
    limit = Truncation(max(_BLOCK_BOND, target.largest_bond()), 1e-8)
    start = ansatz.start.after(ansatz.gates[: block.start], limit)
    goal = target.after(inverted(ansatz.gates[block.stop :]), limit)
    gates = ansatz.gates[block]

    # A site that moves is the first columns of a unitary, whose input is its left bond.
    unitaries = _completed_sites(start) if move_start else []
    count = len(unitaries)
    unitaries += [gate.matrix for gate in gates]
    sites = list(start.sites)
    overlap = Overlap(goal.sites, sites_of(gates), sites)
    check_size(overlap.work, target.max_size, "The gates' cached environments")
    densities = _bond_densities(start) if move_start else []
    densities += _gate_densities(start, gates)

    def as_sites(unitaries: list[Array]) -> list[Array]:
        if not move_start:
            return sites
        return [U[:, : len(x)].T.reshape(x.shape) for U, x in zip(unitaries, sites)]

    def cost_function(unitaries: list[Array]) -> tuple[float, list[Array]]:
        matrices = unitaries[count:]
        cost, G = overlap.cost_and_gradient(matrices, as_sites(unitaries), move_start)
        gradients = []
        for i in range(count):
            columns = G[START, i].reshape(len(sites[i]), -1).T  # [(q, p, r), l]
            gradients.append(pad(columns, len(columns)))
        gradients += [G[GATE, n].reshape(U.shape) for n, U in enumerate(matrices)]
        return cost, gradients

    unitaries, run = minimize(
        cost_function, unitaries, Curvature(densities, _FLOOR), options
    )
    all_gates = list(ansatz.gates)
    all_gates[block] = map(Gate, unitaries[count:], sites_of(gates))
    start = ansatz.start.fresh_copy()
    if move_start:
        start.sites = as_sites(unitaries)
        start.center = 0
    return Ansatz(start, all_gates), run


def _completed_sites(chain: Chain) -> list[Array]:
    """Move the centre to the first site, and complete each site to a unitary."""
    chain.move_to(0)
    isometries = [site_matrix(site, False) for site in chain.sites]
    return [gram_schmidt(pad(V, len(V))) for V in isometries]


def _bond_densities(chain: Chain) -> list[Array]:
    """The density matrix on each site's left bond, padded to its unitary's size."""
    densities = []
    density = identity(1, chain.sites[0])
    for site in chain.sites:
        densities.append(pad_square(density, math.prod(site.shape[1:])))
        density = carried_density(density, site)
    return densities


def _gate_densities(chain: Chain, gates: list[Gate]) -> list[Array]:
    """The density matrix of the two sites that enter each gate."""
    chain = chain.fresh_copy()
    densities = []
    for gate, rightward in zip(gates, directions(sites_of(gates))):
        A = chain.pair(gate.site)
        densities.append(gram(A.reshape(len(A), -1)))
        chain.apply(gate, rightward, A)
    return densities
