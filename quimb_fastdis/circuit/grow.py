"""Circuits of more and more layers that prepare a chain of qubits.

Adding a layer and refitting all gates is due to Rudolph et al., arXiv:2209.00595.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.random import Generator

from ..arrays.methods import Method
from ..arrays.problem import Problem
from ..mps.base_chain import Gate
from ..mps.chain import Chain, directions, inverted, sites_of
from ..mps.fit.optimize import Ansatz, fit, is_exact
from ..mps.layers import Layout, are_disjoint, disentangle_layer
from ..numerics.backend import Array, Info
from ..numerics.lbfgs import Options, Run
from ..numerics.linalg import eigh, polar, svd
from ..numerics.matrices import dagger, pad
from ..numerics.split import EXACT, Truncation


def grow(
    target: Chain,
    layout: Layout,
    options: Options,
    method: Method,
    rng: Generator,
    real: bool,
) -> Iterator[tuple[Ansatz, Run]]:
    """The best circuit found with 1, 2, ... layers, each no worse than the last.

    A circuit acts on a product state, and comes with the record of its last fit. The
    sequence ends with the first circuit that is exact.
    """
    if real:
        method = _Rotation(method)
    disentangled = target.fresh_copy()
    disentanglers: list[Gate] = []
    last = Ansatz(_product_state(target, real), [])
    before_last = last
    for layer in count():
        bonds = layout(len(target) - 1, layer)
        # The new layer is the first in time. With identity gates, it changes nothing.
        best = Ansatz(last.start, last.start.identities(bonds[::-1]) + last.gates)
        all_bonds = sites_of(best.gates)
        cost = best.cost(target)
        run = Run([cost], "converged")
        if not is_exact(cost, target):
            disentanglers += disentangle_layer(disentangled, bonds, method, rng)
            guesses = [
                _with_first_layer(last, target, bonds, real),
                _on_product_state(disentangled, inverted(disentanglers), real),
            ]
            if layer >= 2 and are_disjoint(bonds):  # two more layers at the end
                eyes = last.start.identities(all_bonds[len(before_last.gates) :])
                guesses.append(Ansatz(before_last.start, before_last.gates + eyes))
            # A qubit that no gate reaches can only move with the start.
            reached = {*all_bonds, *(i + 1 for i in all_bonds)}
            move_start = len(reached) < len(target)
            found, run = fit(guesses, target, options, rng, move_start)
            run = Run([cost], "converged").then(run)
            found_cost = found.cost(target)
            if found_cost < cost:
                best = found
                cost = found_cost
        yield best, run
        if is_exact(cost, target):
            return
        before_last = last
        last = best


def _product_state(chain: Chain, real: bool) -> Chain:
    """A product state near the chain."""
    sites = chain.truncated(Truncation(1)).sites
    if not real:
        sites = [site.astype(complex) for site in sites]
    return Chain(sites, 0, EXACT, chain.max_size)


def _on_product_state(chain: Chain, gates: list[Gate], real: bool) -> Ansatz:
    """These gates on a product state near the chain, all complex unless ``real``."""
    gates = [Gate(U if real else U.astype(complex), i) for U, i in gates]
    return Ansatz(_product_state(chain, real), gates)


def _with_first_layer(
    circuit: Ansatz, target: Chain, bonds: list[int], real: bool
) -> Ansatz:
    """The circuit with a new first layer, fitted to what it misses of the target.

    Going backwards in time, each gate maps the leading states of its two qubits to
    states in which the qubits that meet no earlier gate are zero. For a staircase this
    construction is exact at bond dimension 2 (Ran, arXiv:1908.07958).
    """
    rest = target.after(inverted(circuit.gates), target.truncation)
    gates = []
    # The number of gates still to come on each qubit.
    waiting = Counter([*bonds, *(i + 1 for i in bonds)])
    for i, rightward in zip(bonds, directions(bonds)):
        waiting.subtract((i, i + 1))
        first_states = (0, 1) if waiting[i] else (0,)
        second_states = (0, 1) if waiting[i + 1] else (0,)
        kept = [2 * a + b for a in first_states for b in second_states]
        others = [n for n in range(4) if n not in kept]
        A = rest.pair(i)
        U = svd(pad(A.reshape(4, -1), 4))[0]
        gate = np.empty_like(U)
        for columns, states in zip((kept, others), np.hsplit(U, [len(kept)])):
            # Of all bases of these states, take the one nearest to the identity.
            gate[:, columns] = states @ polar(dagger(states[columns]))
        if real and np.linalg.det(gate) < 0:
            gate[:, others[-1]] *= -1
        projected = dagger(gate).copy()
        projected[others] = 0
        rest.apply(Gate(projected, i), rightward, A)
        gates.append(Gate(gate, i))
    return _on_product_state(rest, gates[::-1] + circuit.gates, real)


@dataclass(frozen=True)
class _Rotation(Method):
    """Another method's real unitary with the determinant +1, which saves a CNOT."""

    method: Method

    def solve(self, problem: Problem, rng: Generator, info: Info | None) -> Array:
        U = self.method.solve(problem, rng, info)
        if np.linalg.det(U) > 0:
            return U
        # Reflecting the input state of least weight changes the result the least.
        flat = problem.tensors[0].reshape(len(U), -1)
        lightest = eigh(flat @ flat.T)[1][:, -1]
        return U - 2 * np.outer(U @ lightest, lightest)
