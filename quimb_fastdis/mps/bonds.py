"""One layer of disentanglers on a chain."""

from collections.abc import Sequence

from numpy.random import Generator

from ..arrays.methods import Method
from ..numerics.matrices import is_identity
from ..numerics.tracing import stop_gradient
from .chain import Chain
from .gates import Gate, directions
from .layouts import are_disjoint

# From this bond dimension on, testing a gate for the identity costs less than it saves.
_LARGE_BOND = 32


def disentangle_bonds(
    chain: Chain, bonds: Sequence[int], method: Method, rng: Generator
) -> list[Gate]:
    """Find and apply a gate on each of these bonds. Returns them in that order."""
    gates = {}
    order = chain.from_nearer_end(bonds) if are_disjoint(bonds) else bonds
    for i, rightward in zip(order, directions(order)):
        A = chain.pair(i)
        gates[i] = Gate(method.solve(stop_gradient(A), chain.dims(i), rng, None), i)
        if min(A.shape[1:]) >= _LARGE_BOND and is_identity(gates[i].matrix):
            chain.apply_identity(gates[i], rightward)
        else:
            chain.apply(gates[i], rightward, A)
    return [gates[i] for i in bonds]
