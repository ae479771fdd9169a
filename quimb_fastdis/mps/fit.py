"""Optimisation of gates, and of the chain that they act on, for a target state.

All gates move together, by L-BFGS on ``-log(fidelity)``. ``benchmarks/ablation.py``
measures what each of the settings below gains.
"""

import math
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from ..arrays.bases import gram_schmidt
from ..numerics.backend import Array
from ..numerics.checks import check_size
from ..numerics.lbfgs import Options, Run, minimize
from ..numerics.linalg import gram
from ..numerics.matrices import identity, pad
from ..numerics.split import Truncation
from .ansatz import Ansatz, is_exact
from .chain import Chain
from .gates import Gate, directions, inverted, sites_of
from .overlap import GATE, START, Overlap
from .sites import carried_density, site_matrix

# L-BFGS remembers this many steps. With 12, the Ising chain ends a quarter worse.
FIT_MEMORY = 30
# Beyond this many elements for each site, the exact contraction takes longer than
# fitting blocks of a few layers in turn, between truncated states.
_FIT_WORK, _GATES_ON_A_BOND, _BLOCK_BOND, _BLOCK_CUTOFF = 2**19, 2, 32, 1e-8
# The preconditioner is renewed after this many iterations, as the gates' inputs change.
_ROUND = 150
# The preconditioner's density matrices come from a state of this bond dimension.
_DENSITY_BOND = 8
# The first 90% of the iterations use a truncated target, which is faster. It may lose
# 0.5% of the current infidelity.
_TRUNCATED_SHARE, _TARGET_LOSS = 0.9, 5e-3
# Lower bound on the density-matrix eigenvalues that the preconditioner divides by.
_FLOOR = 3e-4


def fit(
    ansatz: Ansatz,
    target: Chain,
    options: Options,
    move_start: bool = False,
    is_trial: bool = False,
) -> tuple[Ansatz, Run]:
    """Raise the fidelity with the target. With ``move_start``, the start moves too.

    The result is never worse than ``ansatz``, and the run begins with its cost. A trial
    sees only the truncated target.
    """
    first = ansatz.cost(target)
    if is_exact(first, target):
        return ansatz, Run([first], "converged")
    share = 1 if is_trial else _TRUNCATED_SHARE
    early = replace(options, max_iterations=int(share * options.max_iterations))
    fitted, run = _rounds(ansatz, target, [first], early, move_start, True)
    if not is_trial:
        fitted, run = _rounds(fitted, target, run.costs, options, move_start, False)
    if len(run.costs) > 1 and fitted.cost(target) < first:
        return fitted, run
    return ansatz, Run([first], run.stop_reason)


def _rounds(
    ansatz: Ansatz,
    target: Chain,
    costs: list[float],
    options: Options,
    move_start: bool,
    truncate_target: bool,
) -> tuple[Ansatz, Run]:
    """Continue a run that had these costs, in rounds that each fit every block."""
    blocks, costs = _blocks(ansatz, target), list(costs)
    length = max((_ROUND if truncate_target else _ROUND // 3) // len(blocks), 10)
    while len(costs) <= options.max_iterations:
        goal, unfinished = target, False
        if truncate_target:
            cutoff = _TARGET_LOSS * min(max(costs[-1], 0), 1) / len(target)
            goal = target.truncated(Truncation(None, cutoff))
        for block in blocks:
            if not (budget := min(length, options.max_iterations + 1 - len(costs))):
                return ansatz, Run(costs, "max_iterations")
            limited = replace(options, max_iterations=budget, memory=FIT_MEMORY)
            with_start = move_start and not block.start
            ansatz, run = _fit_block(ansatz, goal, block, limited, with_start)
            costs += run.costs[1:]
            unfinished |= run.stop_reason == "max_iterations"
        if not unfinished:
            return ansatz, Run(costs, "converged")

    return ansatz, Run(costs, "max_iterations")


def _blocks(ansatz: Ansatz, target: Chain) -> list[slice]:
    """Blocks of consecutive gates, each of which can be contracted exactly."""
    bonds = sites_of(ansatz.gates)
    work = Overlap(target.sites, bonds, ansatz.start.sites).work
    starts, counts = [0], Counter[int]()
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
    limit = Truncation(max(_BLOCK_BOND, target.largest_bond()), _BLOCK_CUTOFF)
    start = ansatz.start.after(ansatz.gates[: block.start], limit)
    goal = target.after(inverted(ansatz.gates[block.stop :]), limit)
    gates = ansatz.gates[block]
    # A site that moves is the first columns of a unitary, whose input is its left bond.
    unitaries = _completed_sites(start) if move_start else []
    sites, count = list(start.sites), len(unitaries)
    overlap = Overlap(goal.sites, sites_of(gates), sites)
    check_size(overlap.work, target.max_size, "The gates' cached environments")
    densities = _bond_densities(start) if move_start else []
    densities += _gate_densities(start.copy(Truncation(_DENSITY_BOND)), gates)

    def as_sites(unitaries: list[Array]) -> list[Array]:
        pairs = zip(unitaries[:count], sites)
        return [U[:, : len(site)].T.reshape(site.shape) for U, site in pairs] or sites

    def cost_function(unitaries: list[Array]) -> tuple[float, list[Array]]:
        matrices = unitaries[count:]
        cost, G = overlap.cost_and_gradient(matrices, as_sites(unitaries), move_start)
        by_site = [
            pad(G[START, i].reshape(len(sites[i]), -1).T, len(unitaries[i]))
            for i in range(count)
        ]
        by_gate = [G[GATE, n].reshape(U.shape) for n, U in enumerate(matrices)]
        return cost, by_site + by_gate

    unitaries += [U for U, _ in gates]
    unitaries, run = minimize(cost_function, unitaries, densities, _FLOOR, options)
    all_gates, start = list(ansatz.gates), ansatz.start.copy()
    all_gates[block] = map(Gate, unitaries[count:], sites_of(gates))
    if move_start:
        start.sites, start.center = as_sites(unitaries), 0
    return Ansatz(start, all_gates), run


def _completed_sites(chain: Chain) -> list[Array]:
    """Move the centre to the first site, and complete each site to a unitary."""
    chain.move_to(0)
    isometries = [site_matrix(site, False) for site in chain.sites]
    return [gram_schmidt(pad(V, len(V))) for V in isometries]


def _bond_densities(chain: Chain) -> list[Array]:
    """The density matrix on each site's left bond, padded to its unitary's size."""
    densities, density = [], identity(1, chain.sites[0])
    for site in chain.sites:
        size = math.prod(site.shape[1:])
        densities.append(pad(pad(density, size).T, size))
        density = carried_density(density, site)
    return densities


def _gate_densities(chain: Chain, gates: list[Gate]) -> list[Array]:
    """The density matrix of the two sites that enter each gate."""
    densities = []
    for gate, rightward in zip(gates, directions(sites_of(gates))):
        A = chain.pair(gate.site)
        densities.append(gram(A.reshape(len(A), -1)))
        chain.apply(gate, rightward, A)
    return densities
