"""The split of a column in the Moses move of Zaletel and Pollmann.

::

    --T--        --A-->--R--      T and A: [up, physical, left, right, down]
      ^            ^     ^        R: [up, left, right, down]
    --T--   ->   --A-->--R--
      ^            ^     ^        The A are isometries, and keep the physical legs.
    --T--        --A-->--R--      The R are the rest.
"""

from collections.abc import Sequence

from autoray import get_namespace
from cotengra import einsum

from ..numerics.backend import Array, Dims
from ..numerics.linalg import polar
from ..numerics.matrices import identity
from ..numerics.scale import normalized
from ..numerics.split import NO_PADDING, Truncation, split_exactly
from ..numerics.tracing import stop_gradient
from .options import MoveOptions
from .tripartite import tripartite

Column = list[Array]


def split_column(
    column: Sequence[Array], moves: MoveOptions, previous: Column | None
) -> tuple[Column, Column, float]:
    """Split a column from its last site, which is its centre, upwards.

    Returns the column of isometries A, the column R with norm 1, and the discarded
    weight. The optimisations start from the ``previous`` isometries, if there are any.
    """
    xp = get_namespace(column[0])
    isometries = []
    rest = []
    discarded = 0.0
    carried = identity(1, column[0])[None]  # [A's bond, the old bond, R's bond]
    for x in reversed(range(len(column))):
        site = column[x]
        lower = carried.swapaxes(0, 1)
        T = site.reshape(-1, len(lower)) @ lower.reshape(len(lower), -1)
        T = T.reshape(*site.shape[:4], *lower.shape[1:])
        T = xp.transpose(T, (1, 2, 4, 0, 3, 5))
        physical, left, down, up, right, below = T.shape
        T, _ = normalized(T.reshape(physical * left * down, up, right * below))
        start = None
        if previous is not None:
            start = xp.transpose(previous[x], (1, 2, 4, 0, 3))
            start = start.reshape(-1, *start.shape[3:])  # the legs of `Tripartite.iso`
        parts = tripartite(
            T,
            move_limits(x, len(T), moves.max_bond, moves.center),
            moves.center,
            moves.method,
            moves.rng,
            at_most=True,
            previous=start,
        )
        _, i, j = parts.iso.shape  # the new bonds up and to the right
        A = parts.iso.reshape(physical, left, down, i, j)
        isometries.append(xp.transpose(A, (3, 0, 1, 4, 2)))
        rest.append(parts.right.reshape(-1, j, right, below))
        carried = parts.left
        discarded += parts.discarded
    phase, _ = normalized(carried)  # all that is left above the top site
    rest[-1] = rest[-1] * phase.reshape(())
    return isometries[::-1], rest[::-1], discarded


def move_limits(x: int, rows: int, max_bond: int | None, center: Truncation) -> Dims:
    """The largest bonds, up and to the right, of an isometry from ``rows`` states."""
    if x == 0:  # its bond to the right lies in the centre's row
        return 1, center.max_bond or rows
    return max_bond or rows, max_bond or rows


def fit_columns(
    column: Sequence[Array], isometries: Column, rest: Column, sweeps: int
) -> tuple[Column, Column, float]:
    """Maximise the overlap of the two new columns with the old, one site at a time.

    A sweep goes down and up again. Also returns the infidelity that is left.
    """
    # Above a row, the old column, A and R have the legs u, v and w. Below the row they
    # have d, e and f. Within the row, s is physical, l is left, r is right, and h joins
    # A and R.
    xp = get_namespace(column[0])
    A = list(isometries)
    R = list(rest)
    count = len(column)
    edge = identity(1, column[0])[None]
    above = [edge] * count  # the overlap of the rows above x, as [u, v, w]
    below = [edge] * count  # the overlap of the rows below x, as [d, e, f]

    def with_above(x: int) -> Array:
        return einsum("uvw,uslrd,vslhe->whrde", above[x], column[x], A[x].conj())

    def with_below(x: int) -> Array:
        return einsum("def,uslrd,vslhe->fhruv", below[x], column[x], A[x].conj())

    def fit_isometry(x: int) -> None:
        equation = "uvw,uslrd,whrf,def->slevh"
        E = stop_gradient(einsum(equation, above[x], column[x], R[x].conj(), below[x]))
        best = polar(E.reshape(-1, E.shape[3] * E.shape[4]))
        A[x] = xp.transpose(best.reshape(E.shape), (3, 0, 1, 4, 2))

    def step_down(x: int) -> None:
        """Fit R in this row, and move its centre to the next."""
        opened = with_above(x)
        M = einsum("whrde,def->whrf", opened, below[x])
        Q, L = split_exactly(M.reshape(-1, M.shape[3]), NO_PADDING)
        R[x] = Q.reshape(*M.shape[:3], -1)
        R[x + 1] = einsum("wf,fhrg->whrg", L, R[x + 1])
        above[x + 1] = einsum("whrde,whrf->def", opened, R[x].conj())

    def step_up(x: int) -> None:
        """Fit R in this row, and move its centre to the row before."""
        opened = with_below(x)
        M = einsum("fhruv,uvw->whrf", opened, above[x])
        Q, L = split_exactly(M.reshape(len(M), -1).T, NO_PADDING)
        R[x] = Q.T.reshape(-1, *M.shape[1:])
        R[x - 1] = einsum("ghrw,fw->ghrf", R[x - 1], L)
        below[x - 1] = einsum("fhruv,whrf->uvw", opened, R[x].conj())

    for x in range(count - 1, 0, -1):
        below[x - 1] = einsum("fhruv,whrf->uvw", with_below(x), R[x].conj())
    for _ in range(sweeps):
        for x in range(count - 1):
            fit_isometry(x)
            step_down(x)
        for x in range(count - 1, 0, -1):
            fit_isometry(x)
            step_up(x)
    fit_isometry(0)
    center = einsum("fhruv,uvw->whrf", with_below(0), above[0])
    overlap = float(xp.linalg.norm(stop_gradient(center).reshape(-1)))
    R[0], _ = normalized(center)
    return A, R, max(0.0, 1 - overlap**2)
