"""`measure_peps`: expectation values of local operators, at the centre of an isoTNS."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
from autoray import get_namespace
from cotengra import einsum
from quimb.tensor import PEPS
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, MethodLike
from ..mps.chain import Chain
from ..mps.site_tensors import as_term
from ..numerics.backend import Array, Info, convert, eps, is_complex
from ..numerics.entry import MAX_SIZE, Seed, entry_point
from ..numerics.info import update_info
from ..numerics.linalg import gram
from ..numerics.matrices import dagger, with_sites_swapped
from ..numerics.tracing import stop_gradient
from .as_peps import plain_peps
from .grid import Grid, Site
from .options import as_move_options, warn_if_lossy
from .peps_grid import PepsGrid
from .peps_to_isotns import reading_grid

# A matrix for each key, which is a tuple of one site or of two.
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
    """The expectation values of operators on one site, or two of a row or column.

    One sweep of Moses moves carries the orthogonality centre through the columns, and
    another through the rows. At the centre, an expectation value is local.

    Parameters
    ----------
    peps : PEPS
        Open, in any gauge and of any norm. It stays as it is. It is converted as by
        `peps_to_isotns`, unless it is an isoTNS with its centre at ``(0, 0)``.
    terms : dict
        An operator for each key, as in quimb's ``ham.terms``. A key is a tuple of one
        site, or of any two in one row or column, in the order of the operator's legs.
    max_bond, max_center_bond : int, optional
        The bond dimensions of the sweeps, as in `moses_move`. Above the state's own
        bond dimensions, the values converge quickly. Without both limits the values are
        exact, which only a small lattice allows.
    method, seed, max_size
        As in `moses_move`.
    info : dict, optional
        Receives ``"discarded"``, the weight that the conversion and the sweeps lost.
        Above 1% there is a warning.
    progbar : bool, optional
        Show a progress bar.

    Returns
    -------
    dict
        ``<peps|operator|peps> / <peps|peps>`` under each key of ``terms``. It is a
        float for a Hermitian operator or if all is real, and carries no gradient.

    See Also
    --------
    sample_peps : Configurations of the state.
    peps_to_isotns : Converts once, for many calls.

    Examples
    --------
    One site's magnetisation, beside the value from the dense state:

    >>> import quimb as qu
    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> peps = qtn.PEPS.rand(3, 3, 2, dist="uniform", seed=0)
    >>> limits = {"max_bond": 4, "max_center_bond": 8}
    >>> X = qu.pauli("X").real
    >>> values = fd.measure_peps(peps, {((1, 1),): X}, seed=0, **limits)
    >>> vector = qu.normalize(peps.to_dense())
    >>> exact = qu.expec(qu.ikron(X, [2] * 9, 4), vector)
    >>> print(f"{values[((1, 1),)]:.3f} {exact:.3f}")
    0.998 0.998
    """
    moves = as_move_options(max_bond, max_center_bond, method, seed, max_size)
    peps = plain_peps(peps, max_size)
    if not isinstance(terms, Mapping):
        raise TypeError(
            f"terms must be a dict such as ham.terms, not {type(terms).__name__}."
        )
    lattice = PepsGrid(peps, moves)
    keys = {key: _as_sites(key, peps) for key in terms}
    operators = {}
    for key, sites in keys.items():
        sizes = lattice.dims_of(sites)
        operators[sites] = as_term(terms[key], sizes, f"terms[{key}]", hermitian=False)
    if len(operators) < len(keys):
        raise ValueError("terms has two keys for one site. Measure them in two calls.")
    grid, is_dense = reading_grid(peps, moves, progbar)
    with tqdm(total=len(operators), unit="term", disable=not progbar) as bar:
        values = expectation_values(grid, operators, is_dense, bar.update)
    warn_if_lossy(grid.discarded, moves)
    update_info(info, Info(discarded=grid.discarded))
    return {key: values[sites] for key, sites in keys.items()}


def _as_sites(key: Any, peps: PEPS) -> tuple[Site, ...]:
    """A key of ``terms``, checked. As in quimb, it may also be a bare site."""
    sites = (key,) if key in peps.sites else key
    if not (isinstance(sites, tuple) and sites and all(x in peps.sites for x in sites)):
        raise ValueError(
            f"terms has the key {key!r}, which must be a tuple of sites (x, y) of the "
            f"{peps.Lx} by {peps.Ly} lattice."
        )
    if len(set(sites)) < len(sites):
        raise ValueError(f"The key {key} of terms names one site twice.")
    rows, columns = (set(axis) for axis in zip(*sites))
    if len(sites) > 2 or (len(rows) > 1 and len(columns) > 1):
        raise ValueError(
            f"The key {key} of terms must be one site, or two in one row or column. "
            "For other sites, contract the PEPS with quimb: "
            "qtn.TensorNetworkGenVector.local_expectation("
            "peps, terms[key], key, max_bond=32, optimize='auto-hq')"
        )
    return sites


def expectation_values(
    grid: Grid,
    operators: Operators,
    is_dense: bool,
    on_value: Callable[[], object] = int,
) -> dict[tuple[Site, ...], Any]:
    """The values, from the dense state or from two sweeps over copies of the grid.

    The weight that the sweeps lose is added to ``grid.discarded``.
    """
    values = {}

    def record(sites: tuple[Site, ...], density: Array) -> None:
        values[sites] = _expectation(operators[sites], density)
        on_value()

    def visit(chain: Chain, column: list[Site]) -> None:
        for i, site in reversed(list(enumerate(column))):
            if (site,) in operators and (site,) not in values:
                chain.move_to(i)
                record((site,), _leading_density(chain.sites[i].swapaxes(0, 1), 1))
            partners = [
                j
                for j in range(i + 1, len(column))
                if (site, column[j]) in operators or (column[j], site) in operators
            ]
            for j, density in _pair_densities(chain, i, partners):
                if (site, column[j]) in operators:
                    record((site, column[j]), density)
                if (column[j], site) in operators:
                    sizes = chain.sites[i].shape[1], chain.sites[j].shape[1]
                    record((column[j], site), with_sites_swapped(density, sizes))

    if is_dense:
        psi = grid.to_dense()
        order = sorted(site for column in grid.places for site in column)
        for sites in operators:
            axes = tuple(order.index(site) for site in sites)
            moved = get_namespace(psi).moveaxis(psi, axes, tuple(range(len(axes))))
            record(sites, _leading_density(moved, len(axes)))
        return values

    for is_transposed in False, True:
        swept = grid.copy(grid.moves)
        if is_transposed:
            swept.transpose()
        column_of = {site: y for y, sites in enumerate(swept.places) for site in sites}
        waiting = [sites for sites in operators if sites not in values]
        if any(column_of[sites[0]] == column_of[sites[-1]] for sites in waiting):
            swept.sweep(visit)
            grid.discarded = swept.discarded
    return values


def _leading_density(psi: Array, count: int) -> Array:
    """The density matrix of the first ``count`` legs of a state."""
    return gram(stop_gradient(psi).reshape(math.prod(psi.shape[:count]), -1))


def _pair_densities(
    chain: Chain, i: int, partners: list[int]
) -> Iterator[tuple[int, Array]]:
    """The density matrix of site i with each of these later sites.

    With the centre on i, the sites before i and after j cancel against their bras.
    """
    if not partners:
        return
    chain.move_to(i)
    sites = [stop_gradient(site) for site in chain.sites]
    # s and t are the two physical legs, and capitals belong to the bra.
    carried = einsum("lspr,lSpR->sSrR", sites[i], sites[i].conj())
    for j in range(i + 1, partners[-1] + 1):
        with_ket = einsum("sSlL,ltpr->sSLtpr", carried, sites[j])
        if j in partners:
            density = einsum("sSLtpr,LTpr->stST", with_ket, sites[j].conj())
            yield j, density.reshape(len(carried) * sites[j].shape[1], -1)
        if j < partners[-1]:
            carried = einsum("sSLtpr,LtpR->sSrR", with_ket, sites[j].conj())


def _expectation(h: np.ndarray, density: Array) -> complex:
    """``tr(h density) / tr(density)``, as a float if it must be real."""
    # A real state may meet a complex operator.
    real = (convert(h.real.T, density) * density).sum()
    imag = (convert(h.imag.T, density) * density).sum()
    value = (complex(real) + 1j * complex(imag)) / complex(density.diagonal().sum())
    is_hermitian = abs(h - dagger(h)).max() <= 100 * eps(h) * abs(h).max()
    is_real = is_hermitian or not (is_complex(h) or is_complex(density))
    return value.real if is_real else value
