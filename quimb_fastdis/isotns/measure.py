"""`measure_peps`: expectation values of local operators, at the centre of an isoTNS."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from autoray import get_namespace
from quimb.tensor import PEPS
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, MethodLike
from ..mps.chain import Chain
from ..network.terms import as_term
from ..numerics.backend import Array, Info, convert, eps, is_complex
from ..numerics.checks import MAX_SIZE, Seed, check_flag, check_info
from ..numerics.entry import entry_point
from ..numerics.linalg import gram
from ..numerics.matrices import dagger
from ..numerics.tracing import stop_gradient
from .as_peps import are_neighbours, plain_peps
from .grid import Grid, Site
from .moses import as_move_options, reading_grid
from .peps_grid import PepsGrid

# A matrix for each key, which is a tuple of one site or of two neighbours.
Operators: TypeAlias = dict[tuple[Site, ...], np.ndarray]


@entry_point
def measure_peps(
    peps: PEPS,
    terms: Mapping[Any, Array],
    *,
    max_bond: int | None = None,
    max_center_bond: int | None = None,
    method: MethodLike = TRUNCATING,
    seed: Seed = None,
    info: Info | None = None,
    progbar: bool = False,
    max_size: int = MAX_SIZE,
) -> dict[Any, complex]:
    """The expectation values of operators on one site or on two neighbours.

    One sweep of Moses moves carries the orthogonality centre through the columns, and
    another through the rows. At the centre, an expectation value is local.

    Parameters
    ----------
    peps : PEPS
        Open, in any gauge and of any norm. It stays as it is. It is converted as by
        `peps_to_isotns`, unless it is an isoTNS with its centre at ``(0, 0)``.
    terms : dict
        An operator for each key, as in quimb's ``ham.terms``. A key is a tuple of one
        site or of two neighbours, in the order of the operator's legs.
    max_bond, max_center_bond : int, optional
        The bond dimensions of the sweeps, as in `moses_move`. Above those of the state,
        the values converge quickly. Without both they are exact, which only a small
        lattice allows.
    method, seed, max_size
        As in `moses_move`.
    info : dict, optional
        Receives ``"discarded"``, the weight that the conversion and the sweeps lost.
    progbar : bool, optional
        Show a progress bar.

    Returns
    -------
    dict
        ``<peps|operator|peps> / <peps|peps>`` under each key of ``terms``. It is a
        float for a Hermitian operator or if all is real, and carries no gradient.
    """
    moves = as_move_options(max_bond, max_center_bond, 0.0, 0, method, seed, max_size)
    check_info(info)
    check_flag(progbar, "progbar")
    peps = plain_peps(peps, max_size)
    if not isinstance(terms, Mapping):
        raise TypeError(
            f"terms must be a dict such as ham.terms, not {type(terms).__name__}."
        )
    lattice = PepsGrid(peps, moves)
    keys = {key: _as_sites(key, peps) for key in terms}
    operators = {
        sites: as_term(
            terms[key], lattice.dims_of(sites), f"terms[{key}]", hermitian=False
        )
        for key, sites in keys.items()
    }
    if len(operators) < len(keys):
        raise ValueError("terms has two keys for one site. Measure them in two calls.")
    grid, is_dense = reading_grid(peps, moves, progbar)
    with tqdm(total=len(operators), unit="term", disable=not progbar) as bar:
        values = expectation_values(grid, operators, is_dense, bar.update)
    if info is not None:
        info["discarded"] = grid.discarded
    return {key: values[sites] for key, sites in keys.items()}


def _as_sites(key: Any, peps: PEPS) -> tuple[Site, ...]:
    """A key of ``terms``, checked. As in quimb, it may also be a bare site."""
    sites = (key,) if key in peps.sites else key
    if not (isinstance(sites, tuple) and sites and all(x in peps.sites for x in sites)):
        raise ValueError(
            f"terms has the key {key!r}, which must be a tuple of sites (x, y) of the "
            f"{peps.Lx} by {peps.Ly} lattice."
        )
    if len(sites) > 2 or (len(sites) == 2 and not are_neighbours(*sites)):
        raise ValueError(
            f"The key {key} of terms must be one site or two nearest neighbours. "
            "For distant sites, average over the configurations from sample_peps."
        )
    return sites


def expectation_values(
    grid: Grid,
    operators: Operators,
    is_dense: bool,
    on_value: Callable[[], object] = int,
) -> dict[tuple[Site, ...], Any]:
    """From the dense state, or from two sweeps over copies of an isometric grid.

    The weight that the sweeps lose is added to the grid's.
    """
    values = {}

    def measure(sites: tuple[Site, ...], psi: Array) -> None:
        """For a state whose leading legs are those of the sites."""
        h = operators[sites]
        M = stop_gradient(psi).reshape(len(h), -1)
        density = gram(M)
        # A real state may meet a complex operator.
        real, imag = ((convert(x.T, M) * density).sum() for x in (h.real, h.imag))
        value = (complex(real) + 1j * complex(imag)) / complex(density.diagonal().sum())
        is_hermitian = abs(h - dagger(h)).max() <= 100 * eps(h) * abs(h).max()
        is_real = is_hermitian or not (is_complex(h) or is_complex(M))
        values[sites] = value.real if is_real else value
        on_value()

    def visit(chain: Chain, sites: list[Site]) -> None:
        for i in reversed(range(len(sites))):
            if (key := (sites[i],)) in operators and key not in values:
                chain.move_to(i)
                measure(key, chain.sites[i].swapaxes(0, 1))
            for step in 1, -1:
                if i and (pair := tuple(sites[i - 1 : i + 1][::step])) in operators:
                    A = chain.pair(i - 1, for_gate=False).reshape(
                        *chain.dims(i - 1), -1
                    )
                    measure(pair, A if step == 1 else A.swapaxes(0, 1))

    if is_dense:
        psi, order = (
            grid.to_dense(),
            sorted(x for column in grid.places for x in column),
        )
        for sites in operators:
            axes = tuple(map(order.index, sites))
            measure(sites, get_namespace(psi).moveaxis(psi, axes, (0, 1)[: len(axes)]))
    for transposed in False, True:
        if len(values) < len(operators):
            copy = grid.copy(grid.moves)
            if transposed:
                copy.transpose()
            copy.sweep(visit)
            grid.discarded = copy.discarded
    return values
