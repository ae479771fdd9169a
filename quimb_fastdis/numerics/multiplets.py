"""The choice among equal singular values, if a truncation keeps only some of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from autoray import get_namespace

from .backend import Array, convert, eps
from .linalg import eigh
from .matrices import dagger
from .tracing import as_lists

# DMRG leaves the values of a multiplet equal to about this share. A choice among them
# changes the discarded weight by no more than this share.
NEARLY_EQUAL = 1e-4


class TieBreaker(NamedTuple):
    """A truncation keeps eigenvectors of an operator, among values this close.

    ``operator`` gets some columns of U and the same rows of Vh. It gives a Hermitian
    matrix in their basis, with eigenvalues between -1 and 1.
    """

    operator: Callable[[Array, Array], Array]
    tol: float = NEARLY_EQUAL

    def cut_multiplet(self, s: Array, rank: int) -> slice | None:
        """The equal values of which this rank keeps only some, if there are any."""
        if rank >= len(s):
            return None
        values = np.array(as_lists(s))
        noise = 100 * eps(s) * values[0]
        is_apart = values[:-1] - values[1:] > self.tol * values[1:] + noise
        if is_apart[rank - 1] or values[rank] <= 10 * noise:
            return None
        edges = np.array([0, *(np.flatnonzero(is_apart) + 1), len(values)])
        return slice(int(edges[edges < rank][-1]), int(edges[edges > rank][0]))

    def aligned(
        self, factors: tuple[Array, Array, Array], rank: int
    ) -> tuple[Array, Array, Array]:
        """An SVD, in which the multiplet at this rank consists of such eigenvectors."""
        U, s, Vh = factors
        part = self.cut_multiplet(s, rank)
        if part is None:
            return factors
        xp = get_namespace(s)
        H = self.operator(U[:, part], Vh[part])
        # The shift makes the matrix positive, as `eigh` needs.
        _, E = eigh(H + convert(2 * np.eye(len(H)), H))
        values = (abs(E) ** 2).T @ s[part]
        # Rounding errors must not choose among values that are exactly equal.
        steps = convert(np.arange(len(H)) * 100 * eps(s), s) * s[0]
        order = xp.argsort(steps - values)
        E = E[:, order]
        U = xp.concatenate(
            [U[:, : part.start], U[:, part] @ E, U[:, part.stop :]], axis=1
        )
        Vh = xp.concatenate([Vh[: part.start], dagger(E) @ Vh[part], Vh[part.stop :]])
        return U, xp.concatenate([s[: part.start], values[order], s[part.stop :]]), Vh


def local_ties(left: int, right: int) -> TieBreaker:
    """A choice by the fastest legs of the rows and the columns, which have these sizes.

    The operator is diagonal in these legs, and so commutes with their charges.
    """

    def operator(U: Array, Vh: Array) -> Array:
        return (_diagonal(U, left, True) + 0.6 * _diagonal(dagger(Vh), right, True)) / 2

    return TieBreaker(operator)


def basis_state_ties(size: int, is_fastest: bool) -> TieBreaker:
    """A choice among exactly equal values, by the rows' fastest or slowest leg."""
    return TieBreaker(lambda U, _: _diagonal(U, size, is_fastest), tol=1e-12)


def _diagonal(V: Array, size: int, is_fastest: bool) -> Array:
    """``V† D V``, where D gives each state of one leg a value of its own."""
    values = np.cos(0.3 + 2.4 * np.arange(size) ** 1.5)
    spread = np.tile if is_fastest else np.repeat
    return dagger(V) @ (convert(spread(values, len(V) // size), V)[:, None] * V)
