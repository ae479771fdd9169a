"""Imaginary-time evolution of the centre column of a grid."""

from collections.abc import Iterator

import numpy as np

from ..mps.chain import Chain
from ..mps.gates import Gate
from ..numerics.backend import convert
from .grid import ColumnTask, Site

# A Hermitian matrix for each ordered pair of neighbours, in both orders.
Terms = dict[tuple[Site, Site], np.ndarray]


def _bonds(terms: Terms, sites: list[Site]) -> Iterator[tuple[int, np.ndarray]]:
    for i in range(len(sites) - 1):
        if (term := terms.get((sites[i], sites[i + 1]))) is not None:
            yield i, term


def column_evolution(terms: Terms, tau: float) -> ColumnTask:
    """Applies ``exp(-tau H)`` of a column to second order: up by halves, then down."""

    def visit(chain: Chain, sites: list[Site]) -> None:
        halves = []
        for i, term in _bonds(terms, sites):
            w, V = np.linalg.eigh(term)
            half = (V * np.exp(-tau / 2 * (w - w[0]))) @ V.conj().T
            halves.append((i, convert(half, chain.sites[0])))
        for i, half in halves[:0:-1]:
            chain.apply(Gate(half, i), rightward=False)
        for n, (i, half) in enumerate(halves):
            chain.apply(Gate(half if n else half @ half, i), rightward=True)
        if chain.is_zero():
            raise ValueError(
                "exp(-tau·ham) underflowed to zero on this state, which has no overlap "
                "with the ground state of a term. Use a smaller tau, or another start."
            )

    return visit
