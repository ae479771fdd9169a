"""The best of several runs of the fast algorithm."""

from autoray import get_namespace
from numpy.random import Generator

from ..numerics.backend import Array, Dims
from .objectives import Cut, compact, von_neumann
from .shapes import fast_unitary


def best_of_tries(
    A: Array, dims: Dims, rng: Generator, tries: int, both_orders: bool
) -> Array:
    """For each tensor, the fast unitary of least von Neumann entropy."""
    xp, cut = get_namespace(A), Cut(compact(A), dims)
    best, lowest = None, None
    for _ in range(tries):
        state = rng.bit_generator.state
        for other_order in (False, True) if both_orders else (False,):
            rng.bit_generator.state = state  # both orders see the same vector
            U = fast_unitary(A, dims, rng, other_order)
            cost = von_neumann(cut.density(cut.matrix(U)))
            if best is not None:
                U = xp.where((cost < lowest)[..., None, None], U, best)
                cost = xp.minimum(cost, lowest)
            best, lowest = U, cost
    return best
