"""TEBD²: imaginary-time evolution of an isometric tensor network state."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from autoray import get_namespace
from quimb.tensor import PEPS, LocalHam2D
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, MethodLike
from ..network.inplace import inplace_variant
from ..network.terms import as_term, with_sites_swapped
from ..numerics.backend import Info, as_complex, is_complex
from ..numerics.checks import (
    MAX_SIZE,
    Seed,
    TooLargeError,
    check_flag,
    check_info,
    check_int,
    check_real,
)
from ..numerics.entry import entry_point
from ..numerics.tracing import requires_grad
from .as_peps import are_neighbours, plain_peps
from .evolution import Terms, column_evolution
from .grid import Grid
from .measure import Operators, expectation_values
from .moses import as_move_options, deliver, isometric_grid
from .peps_grid import PepsGrid

# Up to this size, the dense state gives the energy sooner than two sweeps do.
_MOST_AMPLITUDES = 2**16


@entry_point
def tebd2(
    peps: PEPS,
    ham: LocalHam2D,
    tau: float,
    steps: int,
    *,
    max_bond: int | None = None,
    max_center_bond: int | None = None,
    cutoff: float = 0.0,
    sweeps: int = 0,
    method: MethodLike = TRUNCATING,
    seed: Seed = None,
    info: Info | None = None,
    progbar: bool = False,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> PEPS:
    """Apply ``exp(-tau·ham)`` to a PEPS ``steps`` times, keeping it an isoTNS.

    A step is the second-order product ``exp(-tau V/2) exp(-tau H) exp(-tau V/2)`` of
    the terms within columns, V, and within rows, H. Each factor is one sweep of Moses
    moves, and neighbouring halves are merged.

    Parameters
    ----------
    peps : PEPS
        The start: a product state, or any open PEPS.
    ham : LocalHam2D
        Hermitian terms between nearest neighbours, on an open lattice.
    tau : float
        The imaginary time of one step. Each move adds an error, so a smaller step is
        not always better.
    steps : int
        How many steps to take.
    max_bond, max_center_bond, cutoff, sweeps, method, seed, max_size
        As in `moses_move`.
    info : dict, optional
        Receives ``"energies"``, the total energy after each step, ``"discarded"`` and
        ``"center"``. The energies are exact up to 2**16 amplitudes; beyond that they
        are found as by `measure_peps`: the last at larger bond dimensions, and the
        others at those of the run. They do not change the result, but can double the
        time.
    progbar : bool, optional
        Show a progress bar.
    inplace : bool, optional
        Change ``peps`` itself, as ``tebd2_`` does.

    Returns
    -------
    PEPS
        An isoTNS of norm 1, with its centre at ``(0, 0)``. It is complex if ``ham`` is.

    References
    ----------
    M. P. Zaletel and F. Pollmann, arXiv:1902.05100.
    """
    moves = as_move_options(
        max_bond, max_center_bond, cutoff, sweeps, method, seed, max_size
    )
    check_info(info)
    check_flag(progbar, "progbar")
    check_flag(inplace, "inplace")
    check_int(steps, "steps", 0)
    if (tau := check_real(tau, "tau", positive=True)) == math.inf:
        raise ValueError("tau must be finite.")
    peps = plain_peps(peps, max_size, inplace)
    terms = _terms(ham, PepsGrid(peps, moves))
    grid = isometric_grid(peps, moves)
    if any(map(is_complex, terms.values())):
        grid.columns = [[as_complex(t) for t in column] for column in grid.columns]
    half, whole = column_evolution(terms, tau / 2), column_evolution(terms, tau)
    # Measuring has random numbers of its own, so that it leaves the run as it is.
    for_measuring = replace(moves, rng=np.random.default_rng(moves.rng.integers(2**32)))
    energies = []
    # The centre holds the gradient of the norm only after a sweep.
    if steps or any(map(requires_grad, peps.arrays)):
        _lead_in(grid, steps)
        grid.sweep(half if steps else None)
    for step in (bar := tqdm(range(steps), unit="step", disable=not progbar)):
        grid.transpose()
        grid.sweep(whole)
        grid.transpose()
        last = step == steps - 1
        if last:
            grid.sweep(half)
        if info is not None:
            state = grid.copy(for_measuring)
            if not last:
                state.sweep(half)
            energies.append(_energy(state, terms, accurate=last))
            bar.set_postfix(energy=energies[-1], refresh=False)
        if not last:
            grid.sweep(whole)
    grid.log_norm = grid.exponent = 0.0
    if requires_grad(center := grid.columns[0][0]):  # the norm has a gradient too
        grid.columns[0][0] = center / get_namespace(center).sum(abs(center) ** 2) ** 0.5
    return deliver(grid, peps, (0, 0), info, inplace, energies=energies)


tebd2_ = inplace_variant(tebd2)


def _energy(grid: Grid, terms: Terms, accurate: bool) -> float:
    """The energy of a copy of the run's grid. ``accurate`` raises its limits."""
    operators: Operators = {(a, b): h for (a, b), h in terms.items() if a < b}
    is_dense, moves = grid.amplitudes() <= _MOST_AMPLITUDES, grid.moves
    if accurate and not is_dense:
        # From (2, 4) to (4, 8), the error falls sixfold.
        bond, center = moves.max_bond, moves.center.max_bond
        wider = replace(moves.center, max_bond=center and 2 * center)
        larger = replace(moves, max_bond=bond and bond + 2, center=wider)
        with suppress(TooLargeError):
            return _energy(grid.copy(larger), terms, accurate=False)
    return sum(expectation_values(grid, operators, is_dense).values()).real


def _lead_in(grid: Grid, steps: int) -> None:
    """Move to the corner from which the steps end at ``(0, 0)``."""
    if steps % 2:
        grid.transpose()
    grid.sweep()
    if steps % 2:
        grid.transpose()


def _terms(ham: LocalHam2D, grid: PepsGrid) -> Terms:
    """The Hamiltonian's terms, checked against the lattice."""
    if not isinstance(ham, LocalHam2D):
        raise TypeError(f"ham must be a quimb LocalHam2D, not {type(ham).__name__}.")
    lattice = len(grid.columns[0]), len(grid.columns)
    if (ham.Lx, ham.Ly) != lattice:
        raise ValueError(f"ham has the lattice {ham.Lx, ham.Ly}, but peps {lattice}.")
    terms: Terms = {}
    for (a, b), data in ham.terms.items():
        name = f"ham's term on {a} and {b}"
        inside = all(0 <= n < size for site in (a, b) for n, size in zip(site, lattice))
        if not inside or not are_neighbours(a, b):
            raise ValueError(
                f"{name} is periodic (cyclic) or long-ranged. Terms must join nearest "
                "neighbours of an open lattice."
            )
        sizes = grid.dims_of((a, b))
        terms[a, b] = as_term(data, sizes, name, hermitian=True)
        terms[b, a] = with_sites_swapped(terms[a, b], sizes)
    return terms
