"""The record of a gate on two neighbouring sites."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from ..numerics.backend import Array
from ..numerics.matrices import dagger

# As users get them: each gate ``(d, d', d, d')``, outputs first, and its two sites.
Gates: TypeAlias = list[tuple[Array, tuple[int, int]]]


class Gate(NamedTuple):
    """A matrix that acts on the sites ``site`` and ``site + 1``."""

    matrix: Array
    site: int


def inverted(gates: Sequence[Gate]) -> list[Gate]:
    """The gates that undo these unitary ones: their adjoints, in reverse order."""
    return [Gate(dagger(matrix), site) for matrix, site in reversed(gates)]


def sites_of(gates: Iterable[Gate]) -> list[int]:
    """The left site of each gate, which is also the number of its bond."""
    return [gate.site for gate in gates]


def directions(bonds: Sequence[int]) -> list[bool]:
    """For each gate, whether the orthogonality centre should leave it to the right."""
    ahead = [later > earlier for earlier, later in pairwise(bonds)]
    return ahead + (ahead[-1:] or [True] * len(bonds))
