"""The overlap ``<target| gates |start>`` of two chains, and its gradient.

The network is contracted exactly, one tensor at a time, into a running vector. Each
tensor contracts that vector's leading legs and appends its own open legs, which is one
matrix product. Going along the chain, the vector's legs at a bond are::

      target ---      bond
               [gate]= (in, out) on the next site, for each gate in time order
               [gate]=
       start ---      bond

If the chain is short and the circuit deep, the vector is the dense state instead.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from autoray import get_namespace

from ..numerics.backend import Array, eps
from ..numerics.matrices import identity, phase

# The kinds of tensor. A trace joins two gates that follow each other on one bond.
START = 0
GATE = 1
TARGET = 2
TRACE = 3
Shape: TypeAlias = tuple[int, ...]


class _Step(NamedTuple):
    """One tensor of the contraction, reshaped to ``M[front, taken, back]``.

    It turns the vector ``(taken, rest)`` into ``(front, rest, back)``. Before that, the
    vector's leading axis of size ``roll`` moves to its end.
    """

    kind: int
    number: int
    shape: Shape
    axes: Shape
    sizes: Shape
    roll: int = 1

    @classmethod
    def of(
        cls, kind: int, number: int, shape: Shape, legs: str, roll: int = 1
    ) -> "_Step":
        """``legs`` lists the tensor's axes as ``"front,taken,back"``."""
        groups = [[int(axis) for axis in group] for group in legs.split(",")]
        sizes = tuple(math.prod(shape[axis] for axis in group) for group in groups)
        axes = tuple(axis for group in groups for axis in group)
        return cls(kind, number, shape, axes, sizes, roll)


class Overlap:
    """The plan for chains of sites ``(l, q, p, r)``, and for gates on these bonds.

    Attributes
    ----------
    work : int
        The elements of all running vectors together, which bounds time and memory.
    """

    def __init__(
        self, target: Sequence[Array], bonds: Sequence[int], start: Sequence[Array]
    ) -> None:
        below, above = ([tuple(x.shape) for x in sites] for sites in (start, target))
        plans = [list(_along_chain(below, above, bonds))]
        if len(start) < 32 and all(shape[2] == 1 for shape in below):
            plans.append(list(_through_dense_state(below, above, bonds)))
        self.steps = min(plans, key=_work)
        self.work, self.xp = _work(self.steps), get_namespace(target[0])
        # NumPy's method is several times faster than its function on small arrays.
        self.transpose = (
            np.ndarray.transpose if type(target[0]) is np.ndarray else self.xp.transpose
        )
        sizes = {site.shape[1] for site in start}
        fixed: dict[int, Any] = {
            TARGET: [site.conj() for site in target],
            TRACE: {d: identity(d, target[0]) for d in sizes},
        }
        self.fixed = [
            self._matrices(step, fixed[step.kind][step.number])
            if step.kind in fixed
            else None
            for step in self.steps
        ]
        self.cached: list[Any] = [None] * (len(self.steps) + 1)
        self.unit = identity(1, target[0])
        self.tiny = eps(self.unit) ** 4

    def _matrices(self, step: _Step, tensor: Array) -> Array:
        return self.transpose(tensor.reshape(step.shape), step.axes).reshape(step.sizes)

    def _forward(
        self, gates: Sequence[Array], start: Sequence[Array]
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Each step's matrices, its input and the norm divided out; then the phase."""
        vector = self.unit
        for step, M in zip(self.steps, self.fixed):
            if M is None:
                M = self._matrices(
                    step, (gates if step.kind == GATE else start)[step.number]
                )
            if step.roll > 1:
                vector = vector.reshape(step.roll, -1).T
            front, taken, back = step.sizes
            x, norm = vector.reshape(taken, -1), None
            if front == 1:
                vector = x.T @ M[0]
            else:
                vector = M[..., 0] @ x if back == 1 else x.T @ M
            if step.kind == TARGET:  # a long chain's overlap would underflow
                vector = vector.reshape(-1)
                norm = self.xp.vdot(vector, vector).real ** 0.5 + self.tiny
                vector *= 1 / norm
            yield M, x, norm
        yield vector, None, None

    def _cost(self, norms: Iterable[Array]) -> float:
        kept = self.xp.stack([norm for norm in norms if norm is not None])
        return -2 * float(self.xp.log(kept).sum())

    def cost_and_phase(
        self, gates: Sequence[Array], start: Sequence[Array]
    ) -> tuple[float, Array]:
        """Minus the logarithm of the squared overlap, and the overlap's phase."""
        norms = []
        for last, _, norm in self._forward(gates, start):
            norms.append(norm)
            result = last
        return self._cost(norms), phase(result.reshape(()))

    def cost_and_gradient(
        self, gates: Sequence[Array], start: Sequence[Array], with_start: bool
    ) -> tuple[float, dict[tuple[int, int], Array]]:
        """The cost, and for each tensor M the G of ``d cost = Σ Re tr(G† dM)``."""
        # Entry by entry, so that each vector reuses the memory of the last call's.
        for n, entry in enumerate(self._forward(gates, start)):
            self.cached[n] = entry
        *cached, (result, _, _) = self.cached
        behind, gradients = -2 * result.conj(), {}
        for step, (M, x, norm) in zip(reversed(self.steps), reversed(cached)):
            front, _, back = step.sizes
            behind = behind.reshape(front, -1, back)
            if step.kind == GATE or (step.kind == START and with_start):
                G = (x @ behind).reshape([step.shape[axis] for axis in step.axes])
                gradients[step[:2]] = self.transpose(G, _inverse(step.axes)).conj()
            if norm is not None:
                M = M * (1 / norm)
            if front == 1:
                behind = M[0] @ behind[0].T
            elif back == 1:
                behind = M[..., 0].T @ behind[..., 0]
            else:
                behind = (M @ behind.swapaxes(1, 2)).sum(0)
            if step.roll > 1:
                behind = behind.reshape(-1, step.roll).T
        return self._cost(norm for _, _, norm in cached), gradients


@cache
def _inverse(axes: Shape) -> Shape:
    return tuple(axes.index(axis) for axis in range(len(axes)))


def _work(steps: Sequence[_Step]) -> int:
    total, size = 0, 1
    for step in steps:
        front, taken, back = step.sizes
        size = size // taken * front * back
        total += size
    return total


def _along_chain(
    start: list[Shape], target: list[Shape], bonds: Sequence[int]
) -> Iterator[_Step]:
    """The steps that follow the wire of each site upwards, site by site."""
    wires: list[list[int]] = [[] for _ in start]
    for number, i in enumerate(bonds):
        wires[i].append(number)
        wires[i + 1].append(number)
    for i, wire in enumerate(wires):
        d = start[i][1]
        # A gate on the previous bond is in the vector already, and the tensor below it
        # contracts its input. Any other tensor leaves the wire open, as the vector's
        # first leg.
        met = [bonds[number] < i for number in wire] + [False]
        yield _Step.of(START, i, start[i], ",01,23" if met[0] else "1,0,23")
        for n, number in enumerate(wire):
            if not met[n]:
                shape = (d, start[i + 1][1]) * 2
                yield _Step.of(
                    GATE, number, shape, ",20,31" if met[n + 1] else "0,2,31"
                )
            elif met[n + 1]:
                yield _Step.of(TRACE, d, (d, d), ",01,")
        yield _Step.of(TARGET, i, target[i], ",102,3")


def _through_dense_state(
    start: list[Shape], target: list[Shape], bonds: Sequence[int]
) -> Iterator[_Step]:
    """The steps on the dense state. Its legs rotate to bring a gate's pair first."""
    sizes, first = [shape[1] for shape in start], 0

    def turn_to(i: int) -> int:
        return math.prod(sizes[first:i] if first <= i else sizes[first:] + sizes[:i])

    for i, shape in enumerate(start):
        yield _Step.of(START, i, shape, "3,0,12")
    for number, i in enumerate(bonds):
        yield _Step.of(GATE, number, (sizes[i], sizes[i + 1]) * 2, ",23,01", turn_to(i))
        first = (i + 2) % len(sizes)
    for i, shape in enumerate(target):
        yield _Step.of(TARGET, i, shape, "3,012,", 1 if i else turn_to(0))
