"""Which bonds a layer of gates visits, and in what order.

::

    brickwork          staircase          sweep
    |  [=]  [=]  |     |  |  [=]  |  |    |  |  |  [=]      time runs upwards,
    [=]  [=]  [=]      |  [=]   [=]  |    |  |  [=]  |      as in disentangling
                       [=]         [=]    |  [=]  |  |

A circuit that prepares a state runs the same layers backwards.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias


def _brickwork(bonds: int, layer: int) -> list[int]:
    return list(range(layer % 2, bonds, 2))


def _staircase(bonds: int, layer: int) -> list[int]:
    middle = bonds // 2
    return [*range(middle), *reversed(range(middle, bonds))]


def _sweep(bonds: int, layer: int) -> list[int]:
    return list(reversed(range(bonds)) if layer % 2 else range(bonds))


# A function of the number of bonds and of a layer's number. It lists the left site of
# each of the layer's gates.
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
