"""Layers of gates on a chain: the bonds that a layout visits, and their disentanglers.

::

       brickwork            staircase           sweep

                         |  |  [==]  |  |     |  |  [==]     Time runs upwards,
    |  [==]  [==]  |     |  [==]  [==]  |     |  [==]  |     as in disentangling.
    [==]  [==]  [==]     [==]  |  |  [==]     [==]  |  |
    |  |  |  |  |  |     |  |  |  |  |  |     |  |  |  |

A circuit that prepares a state runs the same layers backwards.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from numpy.random import Generator

from ..arrays.methods import Method
from .base_chain import BaseChain, Gate
from .chain import directions


def _brickwork(bonds: int, layer: int) -> list[int]:
    return list(range(layer % 2, bonds, 2))


def _staircase(bonds: int, layer: int) -> list[int]:
    middle = bonds // 2
    return [*range(middle), *reversed(range(middle, bonds))]


def _sweep(bonds: int, layer: int) -> list[int]:
    return list(reversed(range(bonds)) if layer % 2 else range(bonds))


# A layout is a function of the number of bonds and of a layer's number. It lists the
# left site of each of the layer's gates.
Layout: TypeAlias = Callable[[int, int], list[int]]
LAYOUTS: dict[str, Layout] = {
    "brickwork": _brickwork,
    "staircase": _staircase,
    "sweep": _sweep,
}


def as_layout(layout: Any) -> Layout:
    """The layout that a name stands for."""
    if isinstance(layout, str) and layout in LAYOUTS:
        return LAYOUTS[layout]
    error = ValueError if isinstance(layout, str) else TypeError
    raise error(f"layout must be one of {list(LAYOUTS)}, not {layout!r}.")


def are_disjoint(bonds: Sequence[int]) -> bool:
    """Whether no two of these gates share a site, so that any order will do."""
    return len({*bonds, *(i + 1 for i in bonds)}) == 2 * len(bonds)


def disentangle_layer(
    chain: BaseChain,
    bonds: Sequence[int],
    method: Method,
    rng: Generator,
) -> list[Gate]:
    """Find and apply a gate on each bond. Returns the gates in the bonds' order."""
    gates = {}
    order = chain.from_nearer_end(bonds) if are_disjoint(bonds) else bonds
    for i, rightward in zip(order, directions(order)):
        gates[i] = chain.disentangle(i, rightward, method, rng, None)
    return [gates[i] for i in bonds]
