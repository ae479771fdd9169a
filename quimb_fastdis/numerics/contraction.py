"""A contraction of several arrays, and its gradients from the same intermediates."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from autoray import get_namespace
from cotengra import array_contract_path
from cotengra.pathfinders.path_basic import OptimalOptimizer

from .backend import Array


class _Operand(NamedTuple):
    """One side of a product: its number, and how it becomes a stack of matrices."""

    number: int
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    rows: int
    columns: int

    def matrices(self, x: Array) -> Array:
        x = get_namespace(x).transpose(x.reshape(-1, *self.shape), self.axes)
        return x.reshape(-1, self.rows, self.columns)

    def restored(self, M: Array) -> Array:
        M = M.reshape(-1, *(self.shape[axis - 1] for axis in self.axes[1:]))
        return get_namespace(M).transpose(M, tuple(map(self.axes.index, range(M.ndim))))


class Contraction:
    """The best order of matrix products for an ``einsum`` equation, on stacks.

    Each index must occur twice, and each array has the stack as one more, first axis.

    Attributes
    ----------
    flops, largest, stored : int
        For one member of the stack: the multiplications, and the elements of the
        largest intermediate and of all of them.
    """

    def __init__(self, equation: str, sizes: Mapping[str, int]) -> None:
        inputs, output = equation.split("->")
        legs = inputs.split(",")
        self.count, self.steps, self.flops = len(legs), [], 0

        def operand(n: int, rows: str, columns: str) -> _Operand:
            axes = 0, *(1 + legs[n].index(leg) for leg in rows + columns)
            counts = (math.prod(sizes[leg] for leg in part) for part in (rows, columns))
            return _Operand(n, tuple(sizes[leg] for leg in legs[n]), axes, *counts)

        optimizer, alive = OptimalOptimizer(minimize="combo"), list(range(len(legs)))
        for pair in array_contract_path(legs, output, dict(sizes), optimize=optimizer):
            popped = [alive.pop(n) for n in sorted(pair, reverse=True)]
            m, n = sorted(popped, key=lambda x: -len(legs[x]))
            shared = "".join(leg for leg in legs[m] if leg in legs[n])
            left, right = (
                "".join(x for x in legs[k] if x not in shared) for k in (m, n)
            )
            first, second = operand(m, left, shared), operand(n, shared, right)
            self.steps.append((first, second))
            self.flops += first.rows * first.columns * second.columns
            alive.append(len(legs))
            legs.append(left + right)
        self.result = operand(len(legs) - 1, output, "")
        elements = [first.rows * second.columns for first, second in self.steps]
        self.largest, self.stored = max(elements), sum(elements)

    def forward(self, arrays: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The result, and the pair of factors of each product, for `backward`."""
        values, factors = dict(enumerate(arrays)), []
        for n, step in enumerate(self.steps, self.count):
            X, Y = (side.matrices(values.pop(side.number)) for side in step)
            values[n] = X @ Y
            factors.append((X, Y))
        shape = (self.result.shape[axis - 1] for axis in self.result.axes[1:])
        return self.result.matrices(values[self.result.number]).reshape(
            -1, *shape
        ), factors

    def backward(
        self, factors: list[Array], weights: Array, wanted: int
    ) -> list[Array]:
        """The derivatives of ``sum(weights * result)`` by the first few arrays."""
        is_needed = [n < wanted for n in range(self.count)]
        for first, second in self.steps:
            is_needed.append(is_needed[first.number] or is_needed[second.number])
        found = {self.result.number: self.result.restored(weights)}
        for n in reversed(range(len(self.steps))):
            if is_needed[self.count + n]:
                (first, second), (X, Y) = self.steps[n], factors[n]
                above = found.pop(self.count + n).reshape(
                    -1, first.rows, second.columns
                )
                if is_needed[first.number]:
                    found[first.number] = first.restored(above @ Y.swapaxes(1, 2))
                if is_needed[second.number]:
                    found[second.number] = second.restored(X.swapaxes(1, 2) @ above)
        return [found[n] for n in range(wanted)]
