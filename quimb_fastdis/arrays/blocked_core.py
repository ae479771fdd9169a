"""The heavy states of a leg, found so that a tensor keeps its exact zeros.

A random sketch would mix the states of different charges. Here each block of states
has its own eigenvectors, so the core has blocks too. This needs NumPy.
"""

from collections.abc import Callable

import numpy as np

from ..numerics.linalg import eigh, gram
from ..numerics.matrices import dagger
from .cuts.blocks import components, is_nonzero


def heavy_part(
    A: np.ndarray,
    allowed: Callable[[np.ndarray], float],
    count_kept: Callable[[np.ndarray, float], int | None],
) -> np.ndarray | None:
    """``A[k, a, b]`` on the heavy states of b, or None if too many states are heavy.

    Both functions get the weights of b, largest first. ``allowed`` gives the weight
    that may be lost. ``count_kept`` also gets that limit, and gives a number of states.
    """
    weights = _weights_of_b(A)
    order = np.argsort(-weights, kind="stable")
    limit = allowed(weights[order])
    if not _is_eigenvector(A, order[0], limit):
        return _in_eigenbasis(A, allowed, count_kept)
    # After an SVD, the states of b are Schmidt vectors already.
    kept = count_kept(weights[order], limit)
    return None if kept is None else A[:, :, np.sort(order[:kept])]


def _weights_of_b(A: np.ndarray) -> np.ndarray:
    """The diagonal of the density matrix of b."""
    weights = np.einsum("kab,kab->b", A.real, A.real)
    if A.dtype.kind == "c":
        weights += np.einsum("kab,kab->b", A.imag, A.imag)
    return weights


def _is_eigenvector(A: np.ndarray, state: int, limit: float) -> bool:
    """Whether a state of b shares less than the weight ``limit`` with other states."""
    column = A[:, :, state]
    rows = column.nonzero()
    overlaps = abs(column[rows].conj() @ A[rows])
    own = overlaps[state]
    overlaps[state] = 0
    return bool(overlaps @ overlaps <= limit * own)


def _in_eigenbasis(
    A: np.ndarray,
    allowed: Callable[[np.ndarray], float],
    count_kept: Callable[[np.ndarray, float], int | None],
) -> np.ndarray | None:
    """The result of `heavy_part`, from the eigenvectors of each block of b."""
    k, a, b = A.shape
    _, of_rows, of_columns = components(is_nonzero(A).reshape(k * a, b))
    blocks = []
    for label in np.intersect1d(of_rows, of_columns):
        ks, rows = np.divmod(np.flatnonzero(of_rows == label), a)
        M = A[ks[:, None], rows[:, None], np.flatnonzero(of_columns == label)]
        weights, V = eigh(gram(dagger(M)))
        blocks.append((ks, rows, M, abs(weights), V))
    weights = np.concatenate([block[3] for block in blocks])
    order = np.argsort(-weights, kind="stable")
    kept = count_kept(weights[order], allowed(weights[order]))
    if kept is None:
        return None
    is_kept = np.zeros(len(weights), bool)
    is_kept[order[:kept]] = True
    core = np.zeros((k, a, kept), A.dtype)
    first_state = 0
    first_column = 0
    for ks, rows, M, _, V in blocks:
        heavy = V[:, is_kept[first_state : first_state + len(V)]]
        core[ks, rows, first_column : first_column + heavy.shape[1]] = M @ heavy
        first_state += len(V)
        first_column += heavy.shape[1]
    return core
