"""`moses_move` and `peps_to_isotns`: moving the centre of an isoTNS, and making one."""

import math
from dataclasses import replace

from quimb.tensor import PEPS
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, Identity, MethodLike, as_method
from ..network.inplace import inplace_variant
from ..numerics.backend import Info
from ..numerics.checks import check_int
from ..numerics.entry import MAX_SIZE, Seed, as_rng, entry_point, warn
from ..numerics.split import MAX_PADDED_BOND, Truncation
from ..numerics.tracing import requires_grad, stop_gradient
from .as_peps import plain_peps
from .column import MoveOptions
from .grid import Grid
from .peps_grid import PepsGrid

# Above this discarded weight the user is warned. Good runs discard about 1e-3.
_LARGE_LOSS = 1e-2


@entry_point
def moses_move(
    peps: PEPS,
    column: int,
    *,
    max_bond: int | None = None,
    max_center_bond: int | None = None,
    cutoff: float = 0.0,
    direction: str | None = None,
    sweeps: int = 0,
    method: MethodLike = TRUNCATING,
    seed: Seed = None,
    info: Info | None = None,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> PEPS:
    """Move the orthogonality centre of an isoTNS to the next column.

    ::

        -->--O--<--o--<--        -->--o-->--O--<--
             ^     ^        ->        ^     ^
        -->--o--<--o--<--        -->--o-->--o--<--
           column                         column + 1

    Parameters
    ----------
    peps : PEPS
        Open, with every other column an isometry towards ``column``, as
        `peps_to_isotns` leaves it for column 0.
    column : int
        The centre column: the y of its sites ``(x, y)``.
    max_bond : int, optional
        The largest new bond dimension outside the centre's row and column.
    max_center_bond : int, optional
        The largest new bond dimension within them. By default there are no limits.
    cutoff : float, optional
        The relative weight that each split may discard (quimb's ``"rsum2"``).
    direction : {"right", "left"}, optional
        Towards larger or smaller y. By default right, except from the last column.
    sweeps : int, optional
        Variational sweeps that fit the two new columns to the old one.
    method : str, method object or callable, optional
        How to disentangle each split; see `find_disentangler`. The default is a short
        optimisation of the Rényi-½ entropy.
    seed : None, int or numpy.random.Generator, optional
        The source of the algorithm's random vectors.
    info : dict, optional
        Receives ``"discarded"``, which estimates the infidelity, and ``"center"``.
        Above 1% there is a warning.
    inplace : bool, optional
        Change ``peps`` itself, as ``moses_move_`` does.
    max_size : int, optional
        The most elements that a site may have along the way.

    Returns
    -------
    PEPS
        With the input's norm, and its centre in row 0 of the next column.

    References
    ----------
    M. P. Zaletel and F. Pollmann, arXiv:1902.05100.
    """
    moves = as_move_options(max_bond, max_center_bond, method, seed, max_size)
    moves = with_refinements(moves, cutoff, sweeps)
    peps = plain_peps(peps, max_size, inplace)
    grid = PepsGrid(peps, moves)
    if direction not in (None, "left", "right"):
        raise ValueError(f"direction must be 'left' or 'right', not {direction!r}.")
    last = peps.Ly - 1
    if not 0 <= check_int(column, "column", None) <= last:
        raise ValueError(f"column={column} is out of range: it must be 0 to {last}.")
    leftward = column == last if direction is None else direction == "left"
    target = column - 1 if leftward else column + 1
    if not 0 <= target <= last:
        raise ValueError(
            f"There is no column to the {'left' if leftward else 'right'} of "
            f"column={column}: peps has {peps.Ly} column(s)."
        )
    wrong = grid.non_isometric_site(column)
    if wrong is not None:
        centers = [y for y in range(peps.Ly) if grid.non_isometric_site(y) is None]
        cure = f"Column {centers[0]} is." if centers else "Call peps_to_isotns first."
        raise ValueError(
            f"column={column} is not the orthogonality centre: site {wrong} is not an "
            f"isometry towards it. {cure}"
        )

    if leftward:
        grid.mirror()
    y = last - column if leftward else column
    grid.store(y, grid.chain(y, peps.Lx - 1))
    grid.move(y)
    grid.compress_column(y + 1, 0)
    if leftward:
        grid.mirror()
    warn_if_lossy(grid.discarded, moves)
    return grid.deliver(peps, (0, target), inplace, info)


@entry_point
def peps_to_isotns(
    peps: PEPS,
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
    """Bring any open PEPS into isometric form, with its centre at ``(0, 0)``.

    Parameters
    ----------
    peps : PEPS
        Open, in any gauge and of any norm. An isoTNS within the limits is left as it
        is.
    max_bond, max_center_bond, cutoff, sweeps, method, seed, max_size
        As in `moses_move`.
    info : dict, optional
        Receives ``"discarded"`` and ``"center"``. The weights are measured before the
        rest of the network is isometric, so their sum is only a guide to the error.
        Above 1% there is a warning.
    progbar : bool, optional
        Show a progress bar.
    inplace : bool, optional
        Change ``peps`` itself, as ``peps_to_isotns_`` does.

    Returns
    -------
    PEPS
        Each site but the centre is an isometry onto its bonds towards smaller x and y.
    """
    moves = as_move_options(max_bond, max_center_bond, method, seed, max_size)
    moves = with_refinements(moves, cutoff, sweeps)
    peps = plain_peps(peps, max_size, inplace)
    grid = isometric_grid(peps, moves, progbar)
    warn_if_lossy(grid.discarded, moves)
    return grid.deliver(peps, (0, 0), inplace, info)


moses_move_ = inplace_variant(moses_move)
peps_to_isotns_ = inplace_variant(peps_to_isotns)


def as_move_options(
    max_bond: int | None,
    max_center_bond: int | None,
    method: MethodLike,
    seed: Seed,
    max_size: int,
) -> MoveOptions:
    """The options that all functions on a PEPS have, checked."""
    if max_bond is not None:
        check_int(max_bond, "max_bond")
    if max_center_bond is not None:
        check_int(max_center_bond, "max_center_bond")
    max_padded_bond = MAX_PADDED_BOND if max_bond is None else max_bond**2
    center = Truncation(max_center_bond, 0.0, max_padded_bond)
    return MoveOptions(max_bond, center, 0, as_method(method), as_rng(seed), max_size)


def with_refinements(moves: MoveOptions, cutoff: float, sweeps: int) -> MoveOptions:
    """Those options with two more, of the functions that return a PEPS."""
    center = replace(moves.center, cutoff=cutoff)
    return replace(moves, center=center, sweeps=check_int(sweeps, "sweeps", 0))


def warn_if_lossy(discarded: float, moves: MoveOptions) -> None:
    """Tell the user of a large truncation, and name the limits that caused it."""
    if not discarded > _LARGE_LOSS:
        return
    cures = []
    if moves.max_bond is not None:
        cures.append(f"raise max_bond from {moves.max_bond}")
    if moves.center.max_bond is not None:
        cures.append(f"raise max_center_bond from {moves.center.max_bond}")
    if moves.center.cutoff:
        cures.append(f"lower cutoff from {moves.center.cutoff}")
    warn(
        f"The truncations discarded a weight of {discarded:.2g}, so the result may be "
        f"far from that of peps. To lose less, {' and '.join(cures)}."
    )


def isometric_grid(
    peps: PEPS, moves: MoveOptions, progbar: bool = False, any_bonds: bool = False
) -> PepsGrid:
    """The working copy of a PEPS, with its centre at the top left.

    An isoTNS is left as it is if it obeys the limits or, with ``any_bonds``, in any
    case.
    """
    grid = PepsGrid(peps, moves)
    is_isometric = grid.non_isometric_site(0, row=0) is None
    if is_isometric and (any_bonds or grid.within_limits()):
        for y, column in enumerate(grid.columns):
            grid.rescale(y)
            for x, site in enumerate(column):
                outputs = site.shape[0] * site.shape[2]  # an isometry's squared norm
                column[x] = site * math.sqrt(outputs)
                grid.log_norm -= math.log(outputs) / 2
        return grid

    if grid.non_isometric_site(peps.Ly - 1) is not None:
        grid.scale_bonds()
        keeps_gradient = moves.is_exact and any(map(requires_grad, peps.arrays))
        if not keeps_gradient:
            grid.balance_bonds()
            grid.move_weight_right()
    for y in range(peps.Ly):
        grid.rescale(y)
    grid.mirror()
    with tqdm(total=peps.Ly, unit="column", disable=not progbar) as bar:
        grid.sweep(lambda *_: bar.update())
    return grid


def reading_grid(peps: PEPS, moves: MoveOptions, progbar: bool) -> tuple[Grid, bool]:
    """A grid to sample or to measure, and whether to use its dense state.

    If not, it is isometric. It carries no gradient.
    """
    peps = peps.copy()
    peps.apply_to_arrays(stop_gradient)
    if moves.is_exact:  # without a truncation, a disentangler gains nothing
        moves = replace(moves, method=Identity())
        grid = PepsGrid(peps, moves)
        # For an entangled state, the dense vector is far cheaper than an exact
        # isometric form. Its probabilities and their sums take four times its size.
        if (peps.max_bond() or 1) > 1 and 4 * grid.amplitudes() <= moves.max_size:
            grid.scale_bonds()
            grid.balance_bonds()
            return grid, True
    return isometric_grid(peps, moves, progbar, any_bonds=True), False
