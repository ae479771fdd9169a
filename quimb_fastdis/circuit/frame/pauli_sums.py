"""Any gate as a sum of Pauli strings, followed by a Clifford gate."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ...numerics.checks import check_size
from .tableaus import LETTERS, PAULIS, Tableau, matrix_of, stim_module

# A coefficient below this many eps of the matrix's norm is a rounding error.
_NOISE = 8

# All Clifford gates on up to this many qubits are tried. There are 720 on two qubits,
# up to Pauli strings, and 1.5 million on three.
_MOST_SEARCHED = 2


class PauliSum(NamedTuple):
    """Strings with their coefficients. Each string is a product of ``generators``."""

    terms: dict[str, complex]
    generators: list[str]


class FactoredGate(NamedTuple):
    """The gate ``K · rest``, with the tableau of K†. None stands for the identity."""

    rest: PauliSum | None
    inverse: Tableau | None


def pauli_sum(matrix: np.ndarray, precision: float) -> PauliSum:
    """The expansion of a matrix in Pauli strings, without its rounding errors."""
    count = len(matrix).bit_length() - 1
    (coefficients,) = _coefficients(matrix[None], precision)
    numbers = np.flatnonzero(coefficients).tolist()
    terms = {_string(n, count): complex(coefficients[n]) for n in numbers}
    # Up to a phase, the product of two strings has the XOR of their numbers.
    generated = {0}
    generators = []
    for n in sorted(numbers, key=lambda n: -_string(n, count).count("_")):
        if n not in generated:
            generated |= {n ^ other for other in generated}
            generators.append(_string(n, count))
    return PauliSum(terms, generators)


def _string(number: int, count: int) -> str:
    """The string whose letters are the digits of a number in base 4."""
    return "".join(LETTERS[number >> 2 * n & 3] for n in reversed(range(count)))


def _coefficients(matrices: np.ndarray, precision: float) -> np.ndarray:
    """``[matrix, string]``: ``tr(P M) / tr(1)``, or 0 for a rounding error."""
    rest = matrices[:, None]  # [matrix, letters so far, row, column]
    for _ in range(matrices.shape[-1].bit_length() - 1):
        half = rest.shape[-1] // 2
        rest = rest.reshape(len(matrices), -1, 2, half, 2, half)
        rest = np.tensordot(rest, PAULIS / 2, ([2, 4], [2, 1]))
        rest = np.moveaxis(rest, -1, 2)
    coefficients = rest.reshape(len(matrices), -1)
    noise = _NOISE * precision * abs(matrices).max()
    return np.where(abs(coefficients) > noise, coefficients, 0)


def factored(matrix: np.ndarray, precision: float) -> FactoredGate:
    """The factors of a complex matrix, such that the sum has few terms."""
    if len(matrix) > 16:  # a large matrix is not worth keeping
        return _factored.__wrapped__(matrix.tobytes(), precision)
    return _factored(matrix.tobytes(), precision)


@lru_cache(1024)
def _factored(entries: bytes, precision: float) -> FactoredGate:
    stim = stim_module()
    matrix = np.frombuffer(entries, complex)
    matrix = matrix.reshape(round(len(matrix) ** 0.5), -1)
    if not (np.isfinite(matrix).all() and matrix.any()):
        raise ValueError("A gate must be finite and not zero. Check its parameters.")
    count = len(matrix).bit_length() - 1
    inverses, adjoints = _candidates(matrix, count)
    rests = adjoints @ matrix
    coefficients = _coefficients(rests, precision)
    best = np.count_nonzero(coefficients, axis=1).argmin()
    inverse = inverses[best]
    rest = rests[best]
    # If the identity is one of the terms, the other terms need fewer generators.
    first = int(np.flatnonzero(coefficients[best])[0])
    if first:
        pauli = stim.PauliString(_string(first, count)).to_tableau()
        inverse = inverse.then(pauli)
        rest = matrix_of(pauli) @ rest
    expansion = pauli_sum(rest, precision)
    norm = abs(coefficients[best, first])
    is_phase = not expansion.generators and abs(norm - 1) <= _NOISE * precision
    is_identity = inverse == stim.Tableau(count)
    return FactoredGate(
        None if is_phase else expansion, None if is_identity else inverse
    )


def _candidates(matrix: np.ndarray, count: int) -> tuple[list[Tableau], np.ndarray]:
    """The tableaus and the matrices of K† for some gates K, the identity first."""
    if count <= _MOST_SEARCHED:
        return _all_cliffords(count)
    stim = stim_module()
    inverses = [stim.Tableau(count)]
    with suppress(ValueError):  # the matrix may be no Clifford gate
        inverses.append(
            stim.Tableau.from_unitary_matrix(matrix, endian="big").inverse()
        )
    return inverses, np.array([matrix_of(x) for x in inverses])


@cache
def _all_cliffords(count: int) -> tuple[list[Tableau], np.ndarray]:
    stim = stim_module()
    tableaus = [stim.Tableau(count), *stim.Tableau.iter_all(count, unsigned=True)]
    return tableaus, np.array([matrix_of(x) for x in tableaus])


def as_mpo(terms: Mapping[str, complex], max_size: int) -> list[np.ndarray]:
    """The sites ``W[l, out, in, r]`` of a sum of strings, with the least bonds."""
    strings = list(terms)
    weights = np.array([list(terms.values())])  # [bond, what is left of each string]
    sites = []
    for _ in strings[0]:
        tails: dict[str, int] = {}
        columns = [tails.setdefault(string[1:], len(tails)) for string in strings]
        letters = [LETTERS.index(string[0]) for string in strings]
        check_size(4 * len(weights) * len(tails), max_size, "The gate's MPO")
        by_letter = np.zeros((len(weights), 4, len(tails)), complex)
        by_letter[:, letters, columns] = weights
        M = by_letter.reshape(-1, len(tails))
        if len(tails) == 1:
            left = M
            weights = np.ones((1, 1))
        else:
            U, s, Vh = np.linalg.svd(M, full_matrices=False)
            rank = max(1, np.count_nonzero(s > _NOISE * np.finfo(float).eps * s[0]))
            left = U[:, :rank]
            weights = s[:rank, None] * Vh[:rank]
        site = PAULIS.reshape(4, 4).T @ left.reshape(-1, 4, len(weights))
        sites.append(site.reshape(-1, 2, 2, len(weights)))
        strings = list(tails)
    return sites
