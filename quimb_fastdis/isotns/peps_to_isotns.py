"""`peps_to_isotns`: bring a PEPS into isometric form, by Moses moves."""

import math
from dataclasses import replace

from quimb.tensor import PEPS
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, Identity, MethodLike
from ..numerics.backend import Info
from ..numerics.entry import MAX_SIZE, Seed, entry_point, inplace_variant
from ..numerics.tracing import requires_grad, stop_gradient
from .as_peps import plain_peps
from .grid import Grid
from .options import MoveOptions, as_move_options, warn_if_lossy, with_refinements
from .peps_grid import PepsGrid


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

    See Also
    --------
    moses_move : Moves the centre on.
    sample_peps, measure_peps : Use the isometric form.

    Examples
    --------
    The centre holds the whole norm of the state:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> peps = qtn.PEPS.rand(3, 3, 2, dist="uniform", seed=0)
    >>> limits = {"max_bond": 4, "max_center_bond": 8}
    >>> iso = fd.peps_to_isotns(peps, seed=0, **limits)
    >>> print(f"{iso[0, 0].norm() / peps.norm():.3f}")
    1.000

    In place:

    >>> norm = peps.norm()
    >>> peps = fd.peps_to_isotns_(peps, seed=0, **limits)
    >>> print(f"{peps[0, 0].norm() / norm:.3f}")
    1.000
    """
    moves = as_move_options(max_bond, max_center_bond, method, seed, max_size)
    moves = with_refinements(moves, cutoff, sweeps)
    peps = plain_peps(peps, max_size, inplace)
    grid = isometric_grid(peps, moves, progbar)
    warn_if_lossy(grid.discarded, moves)
    return grid.deliver(peps, (0, 0), inplace, info)


peps_to_isotns_ = inplace_variant(peps_to_isotns)


def isometric_grid(
    peps: PEPS, moves: MoveOptions, progbar: bool = False, any_bonds: bool = False
) -> PepsGrid:
    """The working copy of a PEPS, with its centre at the top left.

    An isoTNS that obeys the limits is left as it is. With ``any_bonds``, every isoTNS
    is left as it is.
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

    Unless the dense state is to be used, the grid is isometric. It carries no gradient.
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
