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
from functools import partial
from typing import Any, TypeAlias

from numpy.random import Generator

from ..arrays.methods import Method
from ..numerics.matrices import is_identity
from ..numerics.tracing import stop_gradient
from .chain import Chain, Gate, directions

# From this bond dimension on, the short cuts of `disentangle_layer` save more time than
# they take.
_LARGE_BOND = 32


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


def disentangle_layer(
    chain: Chain, bonds: Sequence[int], method: Method, rng: Generator
) -> list[Gate]:
    """Find and apply a gate on each of these bonds. Returns them in that order."""
    gates = {}
    order = chain.from_nearer_end(bonds) if are_disjoint(bonds) else bonds
    for i, rightward in zip(order, directions(order)):
        A = chain.pair(i)
        dims = chain.dims(i)
        is_large = min(A.shape[1:]) >= _LARGE_BOND
        if is_large:
            entropy = partial(chain.entropy_beside_center, i)
            U = method.solve_on_bond(stop_gradient(A), dims, rng, entropy)
        else:
            U = method.solve(stop_gradient(A), dims, rng, None)
        gates[i] = Gate(U, i)
        if is_large and is_identity(U):
            chain.apply_identity(gates[i], rightward)
        else:
            chain.apply(gates[i], rightward, A)
    return [gates[i] for i in bonds]
