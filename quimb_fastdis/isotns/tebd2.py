"""TEBD²: imaginary-time evolution of an isometric tensor network state."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from autoray import get_namespace
from quimb.tensor import PEPS, LocalHam2D
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, MethodLike
from ..mps.base_chain import Gate
from ..mps.chain import Chain
from ..mps.site_tensors import as_term
from ..numerics.backend import Info, as_complex, convert, is_complex
from ..numerics.checks import TooLargeError, check_int, check_real
from ..numerics.entry import MAX_SIZE, Seed, entry_point, inplace_variant
from ..numerics.matrices import dagger, with_sites_swapped
from ..numerics.tracing import requires_grad
from .as_peps import are_neighbours, plain_peps
from .grid import Grid, Site
from .measure_peps import Operators, expectation_values
from .options import as_move_options, with_refinements
from .peps_grid import PepsGrid
from .peps_to_isotns import isometric_grid

# A Hermitian matrix for each ordered pair of neighbours, in both orders.
Terms: TypeAlias = dict[tuple[Site, Site], np.ndarray]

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
        ``"center"``. The energies are exact up to 2**16 amplitudes. On a larger
        lattice they are found as by `measure_peps`, with the run's limits. The last
        energy uses ``max_bond + 2`` and twice ``max_center_bond``. Measuring does not
        change the result, but can double the time.
    progbar : bool, optional
        Show a progress bar.
    inplace : bool, optional
        Change ``peps`` itself, as ``tebd2_`` does.

    Returns
    -------
    PEPS
        An isoTNS of norm 1, with its centre at ``(0, 0)``. It is complex if ``ham`` is.

    See Also
    --------
    moses_move : The move that a sweep repeats.
    measure_peps : Measures the result.

    References
    ----------
    M. P. Zaletel and F. Pollmann, arXiv:1902.05100.

    Examples
    --------
    The Ising model in a field, on 3 by 3 sites. Its exact energy is -32.402:

    >>> import numpy as np
    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> ham = qtn.ham_2d_ising(3, 3, j=-4, bx=7)
    >>> peps = qtn.PEPS.product_state([[np.ones(2)] * 3] * 3)
    >>> limits = {"max_bond": 2, "max_center_bond": 4}
    >>> info = {}
    >>> out = fd.tebd2(peps, ham, tau=0.1, steps=5, seed=0, info=info, **limits)
    >>> print(f"{info['energies'][-1]:.1f}")
    -32.4

    Five more steps, in place. The state keeps the norm 1:

    >>> out = fd.tebd2_(out, ham, tau=0.1, steps=5, seed=0, **limits)
    >>> print(f"{out.norm():.3f}")
    1.000
    """
    moves = as_move_options(max_bond, max_center_bond, method, seed, max_size)
    moves = with_refinements(moves, cutoff, sweeps)
    check_int(steps, "steps", 0)
    tau = check_real(tau, "tau", positive=True)
    if tau == math.inf:
        raise ValueError("tau must be finite.")
    peps = plain_peps(peps, max_size, inplace)
    terms = _terms(ham, PepsGrid(peps, moves))
    grid = isometric_grid(peps, moves)
    if any(map(is_complex, terms.values())):
        grid.columns = [[as_complex(t) for t in column] for column in grid.columns]
    half = partial(_evolve_column, terms, tau / 2)
    whole = partial(_evolve_column, terms, tau)
    # Measuring has its own random numbers, so that asking for energies does not change
    # the run.
    for_measuring = replace(moves, rng=np.random.default_rng(moves.rng.integers(2**32)))

    # The centre holds the gradient of the norm only after a sweep.
    if steps or any(map(requires_grad, peps.arrays)):
        _lead_in(grid, steps)
        grid.sweep(half if steps else None)
    energies = []
    bar = tqdm(range(steps), unit="step", disable=not progbar)
    for step in bar:
        grid.transpose()
        grid.sweep(whole)
        grid.transpose()
        is_last = step == steps - 1
        if is_last:
            grid.sweep(half)
        if info is not None:
            state = grid.copy(for_measuring)
            if not is_last:
                state.sweep(half)
            energies.append(_energy(state, terms, accurate=is_last))
            bar.set_postfix(energy=energies[-1], refresh=False)
        if not is_last:
            grid.sweep(whole)  # this step's second half, and the next one's first

    grid.log_norm = 0.0
    grid.exponent = 0.0
    center = grid.columns[0][0]
    if requires_grad(center):  # the norm has a gradient too
        grid.columns[0][0] = center / get_namespace(center).sum(abs(center) ** 2) ** 0.5
    return grid.deliver(peps, (0, 0), inplace, info, energies=energies)


tebd2_ = inplace_variant(tebd2)


def _evolve_column(terms: Terms, tau: float, chain: Chain, sites: list[Site]) -> None:
    """Apply a column's ``exp(-tau H)`` to second order: half steps up, then down."""
    halves = []
    for i, pair in enumerate(pairwise(sites)):
        if pair in terms:
            w, V = np.linalg.eigh(terms[pair])
            half = (V * np.exp(-tau / 2 * (w - w[0]))) @ dagger(V)
            halves.append(Gate(convert(half, chain.sites[0]), i))
    if not halves:
        return
    top, *others = halves
    for gate in reversed(others):
        chain.apply(gate, rightward=False)
    chain.apply(Gate(top.matrix @ top.matrix, top.site), rightward=True)
    for gate in others:
        chain.apply(gate, rightward=True)
    if chain.is_zero():
        raise ValueError(
            "exp(-tau·ham) underflowed to zero on this state, which has no overlap "
            "with the ground state of a term. Use a smaller tau, or another start."
        )


def _energy(grid: Grid, terms: Terms, accurate: bool) -> float:
    """The energy of a copy of the run's grid. ``accurate`` raises its limits."""
    operators: Operators = {(a, b): h for (a, b), h in terms.items() if a < b}
    is_dense = grid.amplitudes() <= _MOST_AMPLITUDES
    if accurate and not is_dense:
        # Measuring at the limits (4, 8) has a sixth of the error of measuring at (2,
        # 4).
        larger = grid.moves
        if larger.max_bond is not None:
            larger = replace(larger, max_bond=larger.max_bond + 2)
        if larger.center.max_bond is not None:
            wider = replace(larger.center, max_bond=2 * larger.center.max_bond)
            larger = replace(larger, center=wider)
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
