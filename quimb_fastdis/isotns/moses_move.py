"""`moses_move`: move the orthogonality centre of an isoTNS by one column."""

from quimb.tensor import PEPS

from ..arrays.methods import TRUNCATING, MethodLike
from ..numerics.backend import Info
from ..numerics.checks import check_int
from ..numerics.entry import MAX_SIZE, Seed, entry_point, inplace_variant
from .as_peps import plain_peps
from .options import as_move_options, warn_if_lossy, with_refinements
from .peps_grid import PepsGrid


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
        The largest new bond dimension within the centre's row and column. By default
        there are no limits.
    cutoff : float, optional
        The relative weight that each split may discard (quimb's ``"rsum2"``).
    direction : {"right", "left"}, optional
        Towards larger or smaller y. By default right, except from the last column.
    sweeps : int, optional
        Variational sweeps that fit the two new columns to the old one.
    method : str, method object or callable, optional
        How to disentangle each split; see `find_disentangler`. The default is
        ``"truncating"``.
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

    See Also
    --------
    peps_to_isotns : Makes an isoTNS from any PEPS.
    split_tripartite : The step that this move repeats.

    References
    ----------
    M. P. Zaletel and F. Pollmann, arXiv:1902.05100.

    Examples
    --------
    Move the centre from column 0 to column 1, and then in place to column 2:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> peps = qtn.PEPS.rand(3, 3, 2, dist="uniform", seed=0)
    >>> limits = {"max_bond": 4, "max_center_bond": 8}
    >>> iso = fd.peps_to_isotns(peps, seed=0, **limits)
    >>> info = {}
    >>> moved = fd.moses_move(iso, 0, seed=0, info=info, **limits)
    >>> info["center"]
    (0, 1)
    >>> moved = fd.moses_move_(moved, 1, seed=0, info=info, **limits)
    >>> info["center"]
    (0, 2)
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


moses_move_ = inplace_variant(moses_move)
