"""The best of several runs of the fast algorithm."""

from numpy.random import Generator

from ..numerics.backend import Array, Dims
from .dispatch import fast_unitary, random_vector
from .objectives import Cut, compact, lowest, von_neumann


def best_of_tries(
    A: Array, dims: Dims, rng: Generator, tries: int, both_orders: bool
) -> Array:
    """For each tensor, the fast unitary of least von Neumann entropy."""
    vectors = [random_vector(A, rng) for _ in range(tries)]
    orders = (False, True) if both_orders else (False,)
    cut = Cut(compact(A), dims)
    unitaries = (fast_unitary(A, dims, r, order) for r in vectors for order in orders)
    return lowest((U, von_neumann(cut.density(cut.matrix(U)))) for U in unitaries)[0]
