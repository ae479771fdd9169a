"""A disentangler on each of some bonds of a chain."""

from collections.abc import Sequence

from numpy.random import Generator

from ..arrays.dispatch import fast_unitary, random_vector
from ..arrays.methods import Method, Polished
from ..arrays.objectives import entropy, von_neumann
from ..arrays.polish import purest
from ..numerics.backend import Array, eps
from ..numerics.linalg import gram
from ..numerics.matrices import dagger, is_identity
from ..numerics.tracing import stop_gradient
from .chain import Chain, directions
from .layouts import are_disjoint
from .sites import site_matrix

# From this bond on, an entropy costs more than all of a qubit gate's polar steps.
_LARGE_BOND = 32


def disentangle_bonds(
    chain: Chain, bonds: Sequence[int], method: Method, rng: Generator
) -> None:
    """Find and apply a gate on each of these bonds in turn."""
    if are_disjoint(bonds):
        bonds = chain.from_nearer_end(bonds)
    for i, rightward in zip(bonds, directions(bonds)):
        A = chain.pair(i)
        is_large = min(A.shape[1:]) >= _LARGE_BOND
        if is_large and isinstance(method, Polished):
            _polish_large(chain, i, rightward, A, method, rng)
            continue
        gate = method.solve(stop_gradient(A), chain.dims(i), rng, None)
        if is_large and is_identity(gate.reshape(len(A), -1)):
            chain.apply_identity(i, rightward)
        else:
            chain.apply(gate, i, rightward, A)


def _polish_large(
    chain: Chain, i: int, rightward: bool, A: Array, method: Polished, rng: Generator
) -> None:
    """Apply the polished gate of least Rényi-2 entropy, if it lowers von Neumann's.

    The split after the gate gives that entropy, and the centre site the one before.
    """
    tensor, dims = stop_gradient(A), chain.dims(i)
    start = fast_unitary(tensor, dims, random_vector(tensor, rng))
    gate = purest(tensor, dims, start, int(method.max_steps), float(method.tol))
    update = chain.gated(gate, i, rightward, A)
    center = site_matrix(stop_gradient(chain.sites[chain.center]), chain.center == i)
    before = von_neumann(gram(dagger(center)))
    if entropy(update.singular_values**2) < before - 100 * eps(A):
        chain.commit(update)
    else:
        chain.apply_identity(i, rightward)
