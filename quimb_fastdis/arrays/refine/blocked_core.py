"""The heavy states of a leg, found so that a tensor keeps its exact zeros.

A random sketch would mix the states of different charges. Here each block of states
has its own eigenvectors, so the core has blocks too. This needs NumPy.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ...numerics.linalg import eigh, gram
from ...numerics.matrices import dagger
from ..cuts.blocks import components, is_nonzero

# A function from the weights of b, largest first, to the number of states that must
# stay, or to None if too many must stay.
CountKept: TypeAlias = Callable[[np.ndarray], int | None]


def schmidt_weights(
    A: np.ndarray, allowed: Callable[[np.ndarray], float]
) -> np.ndarray | None:
    """The weights of b's states in ``A[k, a, b]``, if they are Schmidt vectors.

    That is so after an SVD. Only the heaviest state is tested, against the weight that
    is ``allowed`` to be lost. A wrong answer only makes the core larger.
    """
    weights = _weights_of_b(A)
    limit = allowed(np.sort(weights)[::-1])
    return weights if _is_eigenvector(A, int(weights.argmax()), limit) else None


def heaviest_states(
    A: np.ndarray, weights: np.ndarray, count_kept: CountKept
) -> np.ndarray | None:
    """``A[k, a, b]`` on the states of b that have the largest of these weights."""
    kept = _kept_states(weights, count_kept)
    return None if kept is None else A[:, :, kept]


def _kept_states(weights: np.ndarray, count_kept: CountKept) -> np.ndarray | None:
    """The numbers of the states that must stay, or None if too many must stay."""
    order = np.argsort(-weights, kind="stable")
    count = count_kept(weights[order])
    return None if count is None else np.sort(order[:count])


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


def heaviest_eigenvectors(A: np.ndarray, count_kept: CountKept) -> np.ndarray | None:
    """``A[k, a, b]`` on the heaviest eigenvectors of the blocks of b."""
    k, a, b = A.shape
    _, of_rows, of_columns = components(is_nonzero(A).reshape(k * a, b))
    blocks = []
    for label in np.intersect1d(of_rows, of_columns):
        ks, rows = np.divmod(np.flatnonzero(of_rows == label), a)
        M = A[ks[:, None], rows[:, None], np.flatnonzero(of_columns == label)]
        weights, V = eigh(gram(dagger(M)))
        blocks.append((ks, rows, M, abs(weights), V))
    weights = np.concatenate([block[3] for block in blocks])
    kept = _kept_states(weights, count_kept)
    if kept is None:
        return None
    is_kept = np.zeros(len(weights), bool)
    is_kept[kept] = True
    core = np.zeros((k, a, len(kept)), A.dtype)
    first_state = 0
    first_column = 0
    for ks, rows, M, _, V in blocks:
        heavy = V[:, is_kept[first_state : first_state + len(V)]]
        core[ks, rows, first_column : first_column + heavy.shape[1]] = M @ heavy
        first_state += len(V)
        first_column += heavy.shape[1]
    return core
