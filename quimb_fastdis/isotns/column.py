r"""The split of a column in the Moses move of Zaletel and Pollmann.

::

       |            |     |
    ---O---      ---A--->-O---       A[up, physical, left, right, down]: isometries
       ^            ^     ^          R[up, left, right, down]: the rest
    ---T---  ->  ---A--->-R---
       ^            ^     ^
    ---T---      ---A--->-R---
"""

from collections.abc import Sequence

from autoray import get_namespace
from cotengra import einsum
from numpy.random import Generator

from ..arrays.methods import Method
from ..numerics.backend import Array
from ..numerics.linalg import polar
from ..numerics.matrices import identity
from ..numerics.scale import normalized
from ..numerics.split import NO_PADDING, Truncation, split_exactly
from ..numerics.tracing import stop_gradient
from .tripartite import tripartite

Column = list[Array]


def split_column(
    column: Sequence[Array],
    max_bond: int | None,
    center: Truncation,
    methods: Sequence[Method],
    rng: Generator,
) -> tuple[Column, Column, float]:
    """Split a column from its last site, which is its centre, upwards.

    Returns the isometries, the rest with norm 1, and the discarded weight.
    """
    isometries, rest, discarded = [], [], 0.0
    carried = identity(1, column[0])[None]  # [A's bond, the old bond, R's bond]
    for x in reversed(range(len(column))):
        site, lower = column[x], carried.swapaxes(0, 1)
        T = site.reshape(-1, len(lower)) @ lower.reshape(len(lower), -1)
        T = T.reshape(*site.shape[:4], *lower.shape[1:])
        T = get_namespace(T).transpose(T, (1, 2, 4, 0, 3, 5))
        s, left, down, up, right, below = T.shape
        T = normalized(T.reshape(s * left * down, up, right * below))[0]
        bond = max_bond or len(T)
        # The top site's bond lies in the centre's row.
        limits = (bond, bond) if x else (1, center.max_bond or len(T))
        parts = tripartite(T, limits, center, methods[x], rng, at_most=True)
        _, i, j = parts.iso.shape
        A = parts.iso.reshape(s, left, down, i, j)
        isometries.append(get_namespace(A).transpose(A, (3, 0, 1, 4, 2)))
        rest.append(parts.right.reshape(-1, j, right, below))
        carried = parts.left
        discarded += parts.discarded
    rest[-1] = rest[-1] * normalized(carried)[0].reshape(())
    return isometries[::-1], rest[::-1], discarded


def fit_columns(
    column: Sequence[Array], isometries: Column, rest: Column, sweeps: int
) -> tuple[Column, Column, float]:
    """Maximise the overlap of the two new columns with the old, one site at a time.

    A sweep goes down and up again. Also returns the infidelity that is left.
    """
    A, R, count = list(isometries), list(rest), len(column)
    edge = identity(1, column[0])[None]
    # The overlap of the rows above and below x, as [column, A, R].
    above, below = [edge] * count, [edge] * count

    def half_open(x: int, downward: bool) -> Array:
        if downward:
            return einsum("uvw,uslrd,vslhe->whrde", above[x], column[x], A[x].conj())
        return einsum("def,uslrd,vslhe->fhruv", below[x], column[x], A[x].conj())

    def close_upward(x: int, opened: Array) -> None:
        below[x - 1] = einsum("fhruv,whrf->uvw", opened, R[x].conj())

    for x in range(count - 1, 0, -1):
        close_upward(x, half_open(x, False))
    path = [*range(count - 1), *range(count - 1, 0, -1)] * sweeps + [0]
    for x, following in zip(path, [*path[1:], 0]):
        E = einsum(
            "uvw,uslrd,whrf,def->slevh", above[x], column[x], R[x].conj(), below[x]
        )
        best = polar(stop_gradient(E).reshape(-1, E.shape[3] * E.shape[4])).reshape(
            E.shape
        )
        A[x] = get_namespace(E).transpose(best, (3, 0, 1, 4, 2))
        opened = half_open(x, following > x)
        if following > x:
            M = einsum("whrde,def->whrf", opened, below[x])
            Q, L = split_exactly(M.reshape(-1, M.shape[3]), NO_PADDING)
            R[x] = Q.reshape(*M.shape[:3], -1)
            R[x + 1] = einsum("wf,fhrg->whrg", L, R[x + 1])
            above[x + 1] = einsum("whrde,whrf->def", opened, R[x].conj())
            continue
        R[x] = M = einsum("fhruv,uvw->whrf", opened, above[x])
        if following < x:
            Q, L = split_exactly(M.reshape(len(M), -1).T, NO_PADDING)
            R[x] = Q.T.reshape(-1, *M.shape[1:])
            R[x - 1] = einsum("ghrw,fw->ghrf", R[x - 1], L)
            close_upward(x, opened)
    overlap = float(get_namespace(edge).linalg.norm(stop_gradient(R[0]).reshape(-1)))
    R[0] = normalized(R[0])[0]
    return A, R, max(0.0, 1 - overlap**2)
