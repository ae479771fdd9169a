"""A contraction of several arrays, and its gradients from the same intermediates."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from autoray import get_namespace
from cotengra import OptimalOptimizer, array_contract_path

from ..numerics.backend import Array


class _Operand(NamedTuple):
    """One side of a product: its number, and how it becomes a stack of matrices."""

    number: int
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    rows: int
    columns: int

    def matrices(self, x: Array) -> Array:
        """``[stack, rows, columns]``."""
        x = get_namespace(x).transpose(x.reshape(-1, *self.shape), self.axes)
        return x.reshape(-1, self.rows, self.columns)

    @property
    def transposed_shape(self) -> list[int]:
        return [self.shape[axis - 1] for axis in self.axes[1:]]

    def restored(self, M: Array) -> Array:
        """The array that `matrices` turns into M."""
        M = M.reshape(-1, *self.transposed_shape)
        inverse = tuple(self.axes.index(axis) for axis in range(M.ndim))
        return get_namespace(M).transpose(M, inverse)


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
        self.count = len(legs)
        self.steps = []

        def operand(n: int, rows: str, columns: str) -> _Operand:
            shape = tuple(sizes[leg] for leg in legs[n])
            axes = 0, *(1 + legs[n].index(leg) for leg in rows + columns)
            counts = (math.prod(sizes[leg] for leg in part) for part in (rows, columns))
            return _Operand(n, shape, axes, *counts)

        # The arrays are numbered, and each product takes the next number.
        optimizer = OptimalOptimizer(minimize="combo")
        alive = list(range(len(legs)))
        for pair in array_contract_path(legs, output, dict(sizes), optimize=optimizer):
            popped = [alive.pop(n) for n in sorted(pair, reverse=True)]
            m, n = sorted(popped, key=lambda x: -len(legs[x]))
            shared = "".join(leg for leg in legs[m] if leg in legs[n])
            left = "".join(leg for leg in legs[m] if leg not in shared)
            right = "".join(leg for leg in legs[n] if leg not in shared)
            self.steps.append((operand(m, left, shared), operand(n, shared, right)))
            alive.append(len(legs))
            legs.append(left + right)
        self.result = operand(len(legs) - 1, output, "")
        self.flops = sum(x.rows * x.columns * y.columns for x, y in self.steps)
        elements = [x.rows * y.columns for x, y in self.steps]
        self.largest = max(elements)
        self.stored = sum(elements)

    def forward(self, arrays: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The result, and the pair of factors of each product, for `backward`."""
        values = dict(enumerate(arrays))
        factors = []
        for n, (first, second) in enumerate(self.steps, self.count):
            X = first.matrices(values.pop(first.number))
            Y = second.matrices(values.pop(second.number))
            values[n] = X @ Y
            factors.append((X, Y))
        result = self.result.matrices(values[self.result.number])
        return result.reshape(-1, *self.result.transposed_shape), factors

    def backward(
        self, factors: list[Array], weights: Array, wanted: int
    ) -> list[Array]:
        """The derivatives of ``sum(weights * result)`` by the first few arrays."""
        is_needed = [n < wanted for n in range(self.count)]
        for first, second in self.steps:
            is_needed.append(is_needed[first.number] or is_needed[second.number])
        found = {self.result.number: self.result.restored(weights)}
        for n in reversed(range(len(self.steps))):
            if not is_needed[self.count + n]:
                continue
            first, second = self.steps[n]
            X, Y = factors[n]
            above = found.pop(self.count + n).reshape(-1, first.rows, second.columns)
            if is_needed[first.number]:
                found[first.number] = first.restored(above @ Y.swapaxes(1, 2))
            if is_needed[second.number]:
                found[second.number] = second.restored(X.swapaxes(1, 2) @ above)
        return [found[n] for n in range(wanted)]
