"""Imaginary-time evolution of a grid in isometric form, and its energy."""

import math
from collections.abc import Iterator

import numpy as np
from autoray import get_namespace
from cotengra import array_contract

from ..mps.chain import Chain
from ..mps.gates import Gate
from ..numerics.backend import Array, convert
from ..numerics.tracing import stop_gradient
from .grid import ColumnTask, Grid, Site

# Up to this many amplitudes, the energy comes from the dense state.
DENSE_LIMIT = 2**16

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


def energy(grid: Grid, terms: Terms) -> float:
    """Exact on a small lattice, and else from two sweeps that change the grid."""
    if math.prod(t.shape[1] for column in grid.columns for t in column) <= DENSE_LIMIT:
        return _dense_energy(grid, terms)
    values = []

    def visit(chain: Chain, sites: list[Site]) -> None:
        for i, term in reversed(list(_bonds(terms, sites))):
            values.append(_expectation(term, chain.pair(i)))

    for _ in range(2):
        grid.sweep(visit)
        grid.transpose()
    return sum(values)


def _expectation(term: np.ndarray, psi: Array) -> float:
    """For a state whose leading legs are the term's."""
    xp, M = get_namespace(psi), stop_gradient(psi).reshape(len(term), -1)
    density = M @ M.conj().T
    return float(xp.sum(convert(term.T, M) * density).real / xp.trace(density).real)


def _dense_energy(grid: Grid, terms: Terms) -> float:
    arrays, inputs, sites = [], [], []
    for y, column in enumerate(grid.columns):
        for x, site in enumerate(column):
            arrays.append(stop_gradient(site))
            sites.append(grid.places[y][x])
            up, left, right, down = (
                (x - 0.5, y),
                (x, y - 0.5),
                (x, y + 0.5),
                (x + 0.5, y),
            )
            inputs.append((up, sites[-1], left, right, down))
    psi = array_contract(arrays, inputs, sites, optimize="greedy")
    xp = get_namespace(psi)
    return sum(
        _expectation(term, xp.moveaxis(psi, (sites.index(a), sites.index(b)), (0, 1)))
        for (a, b), term in terms.items()
        if a < b
    )
