"""Circuits of more and more layers that prepare a qubit chain, in NumPy."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.random import Generator

from ..arrays.methods import Method
from ..mps.bonds import disentangle_bonds
from ..mps.chain import Chain, directions
from ..mps.fit import Ansatz, FitOptions, is_exact
from ..mps.layouts import Layout, are_disjoint
from ..mps.multistart import multistart
from ..numerics.backend import Array, Dims, Info
from ..numerics.lbfgs import Run
from ..numerics.linalg import eigh, polar, svd
from ..numerics.matrices import dagger, pad
from ..numerics.split import EXACT, Truncation

_PRODUCT = Truncation(1)


def grow(
    target: Chain,
    layout: Layout,
    options: FitOptions,
    method: Method,
    rng: Generator,
    real: bool,
) -> Iterator[tuple[Ansatz, Run]]:
    """The best circuit found with 1, 2, ... layers, each no worse than the last.

    A circuit acts on a product state, and comes with the record of its last fit. The
    sequence ends with the first circuit that is exact.
    """
    method = _Rotation(method) if real else method
    disentangled = target.copy()
    disentangled.gates = []
    history = [Ansatz(_product_state(target, real), [], [])]
    run = Run([math.inf], "max_iterations")
    for layer in count():
        bonds, last = layout(len(target) - 1, layer), history[-1]
        eyes = [np.eye(4, dtype=last.start.sites[0].dtype)] * len(bonds)
        # The new layer is the first in time. As identities, it changes nothing.
        best = Ansatz(last.start, eyes + last.gates, bonds[::-1] + last.bonds)
        cost = best.cost(target)[0]
        if not is_exact(cost, target):
            disentangle_bonds(disentangled, bonds, method, rng)
            starts = [
                _with_peeled_layer(last, target, bonds, real),
                _run_backwards(disentangled, best.bonds, real),
            ]
            if layer >= 2 and are_disjoint(bonds):
                starts.append(_with_last_layers(history[-2], best.bonds))
            # A qubit that no gate reaches can only move with the start.
            unreached = len({*best.bonds, *(i + 1 for i in best.bonds)}) < len(target)
            found, run = multistart(starts, target, options, rng, move_start=unreached)
            if found.cost(target)[0] < cost:
                best = found
        elif not layer:
            run = Run([cost], "converged")
        history = [last, best]
        yield best, run
        if is_exact(best.cost(target)[0], target):
            return


def _product_state(chain: Chain, real: bool) -> Chain:
    """A product state near the chain."""
    nearest = chain.copy(_PRODUCT)
    nearest.compress(0)
    sites = nearest.sites if real else [site.astype(complex) for site in nearest.sites]
    return Chain(sites, 0, EXACT, chain.max_size)


def _with_peeled_layer(
    circuit: Ansatz, target: Chain, bonds: list[int], real: bool
) -> Ansatz:
    """The circuit, after a layer that prepares most of what it leaves of the target.

    Going backwards in time, each gate turns the leading states of its pair into those
    in which the qubits that it is the last to meet are zero. That is exact at bond 2.
    """
    rest, gates = circuit.undone(target, 0, target.truncation), []
    waiting = Counter([*bonds, *(i + 1 for i in bonds)])
    for i, rightward in zip(bonds, directions(bonds)):
        waiting.subtract((i, i + 1))
        kept = [
            2 * a + b
            for a in range(2 if waiting[i] else 1)
            for b in range(2 if waiting[i + 1] else 1)
        ]
        others = [n for n in range(4) if n not in kept]
        A = rest.pair(i)
        U = svd(pad(A.reshape(4, -1), 4))[0]
        gate = np.empty_like(U)
        for columns, states in (kept, U[:, : len(kept)]), (others, U[:, len(kept) :]):
            # Of all bases of these states, the one nearest to the identity.
            gate[:, columns] = states @ polar(dagger(states[columns]))
        if real and np.linalg.det(gate) < 0:
            gate[:, others[-1]] *= -1
        projected = dagger(gate).copy()
        projected[others] = 0
        rest.apply(projected, i, rightward, A)
        gates.append(gate if real else gate.astype(complex))
    return Ansatz(
        _product_state(rest, real),
        gates[::-1] + circuit.gates,
        bonds[::-1] + circuit.bonds,
    )


def _run_backwards(disentangled: Chain, bonds: list[int], real: bool) -> Ansatz:
    """The disentangler's gates, undone on the product state that they leave."""
    gates = disentangled.gates_undone(bonds)
    if not real:
        gates = [gate.astype(complex) for gate in gates]
    return Ansatz(_product_state(disentangled, real), gates, bonds)


def _with_last_layers(circuit: Ansatz, bonds: list[int]) -> Ansatz:
    """The circuit, followed by identities until it has all of these bonds."""
    eyes = [np.eye(4, dtype=circuit.start.sites[0].dtype)] * (
        len(bonds) - len(circuit.bonds)
    )
    return Ansatz(circuit.start, circuit.gates + eyes, bonds)


@dataclass(frozen=True)
class _Rotation(Method):
    """Another method's real unitary, made to have the determinant +1."""

    method: Method

    def solve(self, A: Array, dims: Dims, rng: Generator, info: Info | None) -> Array:
        U = self.method.solve(A, dims, rng, info)
        if np.linalg.det(U) > 0:
            return U
        # A reflection of the faintest state changes the least.
        flat = A.reshape(len(A), -1)
        lightest = eigh(flat @ flat.T)[1][:, -1]
        return U - 2 * np.outer(U @ lightest, lightest)
