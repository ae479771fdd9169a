"""One layer of disentanglers on a chain."""

from collections.abc import Sequence
from functools import partial

from numpy.random import Generator

from ..arrays.methods import Method
from ..numerics.matrices import is_identity
from ..numerics.tracing import stop_gradient
from .chain import Chain
from .gates import Gate, directions
from .layouts import are_disjoint

# From this bond dimension on, the short cuts below save more time than they take.
_LARGE_BOND = 32


def disentangle_bonds(
    chain: Chain, bonds: Sequence[int], method: Method, rng: Generator
) -> list[Gate]:
    """Find and apply a gate on each of these bonds. Returns them in that order."""
    gates = {}
    order = chain.from_nearer_end(bonds) if are_disjoint(bonds) else bonds
    for i, rightward in zip(order, directions(order)):
        A, dims = chain.pair(i), chain.dims(i)
        if is_large := min(A.shape[1:]) >= _LARGE_BOND:
            entropy = partial(chain.entropy_beside_center, i)
            U = method.solve_on_bond(stop_gradient(A), dims, rng, entropy)
        else:
            U = method.solve(stop_gradient(A), dims, rng, None)
        gates[i] = Gate(U, i)
        if is_large and is_identity(U):
            chain.apply_identity(gates[i], rightward)
        else:
            chain.apply(gates[i], rightward, A)
    return [gates[i] for i in bonds]
