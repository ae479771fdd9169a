"""The overlap ``<target| gates |start>`` of two chains, and its gradient.

The network is contracted exactly, one tensor at a time, into a running vector. Each
tensor contracts that vector's leading legs and appends its own open legs, which is one
matrix product. Going along the chain, the vector's legs at a bond are::

    target --o--      the target's bond
             |
             [==      (in, out) on the next site, for each gate in time order
             |
             [==
             |
     start --o--      the start's bond

If the chain is short and the circuit deep, the vector is the dense state instead.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from autoray import get_namespace

from ...numerics.backend import Array, eps
from ...numerics.matrices import identity, phase

# The kinds of tensor. A trace joins two gates that follow each other on one bond.
START = 0
GATE = 1
TARGET = 2
TRACE = 3

# The axes of a site.
_LEFT, _Q, _P, _RIGHT = range(4)

# The axes of a gate, on its own site and on the next.
_OUT, _NEXT_OUT, _IN, _NEXT_IN = range(4)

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
    roll: int


class _Order(NamedTuple):
    """The axes of a tensor that make up each of the three legs of a `_Step`."""

    front: Shape = ()
    taken: Shape = ()
    back: Shape = ()

    def step(self, kind: int, number: int, shape: Shape, roll: int = 1) -> _Step:
        axes = self.front + self.taken + self.back
        sizes = tuple(math.prod(shape[axis] for axis in group) for group in self)
        return _Step(kind, number, shape, axes, sizes, roll)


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
        below = [tuple(site.shape) for site in start]
        above = [tuple(site.shape) for site in target]
        plans = [list(_along_chain(below, above, bonds))]
        if len(start) < 32 and all(shape[_P] == 1 for shape in below):
            plans.append(list(_through_dense_state(below, above, bonds)))
        self.steps = min(plans, key=_work)
        self.work = _work(self.steps)

        like = target[0]
        self.xp = get_namespace(like)
        self.transpose = self.xp.transpose
        if type(like) is np.ndarray:  # several times faster on small arrays
            self.transpose = np.ndarray.transpose
        self.unit = identity(1, like)
        self.tiny = eps(like) ** 4

        # The matrix of each step that never changes, and None for a step that changes.
        self.fixed: list[Array | None] = []
        for step in self.steps:
            if step.kind == TARGET:
                self.fixed.append(self._matrices(step, target[step.number].conj()))
            elif step.kind == TRACE:
                self.fixed.append(self._matrices(step, identity(step.number, like)))
            else:
                self.fixed.append(None)
        self.cached: list[Any] = [None] * (len(self.steps) + 1)

    def _matrices(self, step: _Step, tensor: Array) -> Array:
        return self.transpose(tensor.reshape(step.shape), step.axes).reshape(step.sizes)

    def _forward(
        self, gates: Sequence[Array], start: Sequence[Array]
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each step's matrices, input and norm, and finally the phase."""
        vector = self.unit
        for step, M in zip(self.steps, self.fixed):
            if M is None:
                tensors = gates if step.kind == GATE else start
                M = self._matrices(step, tensors[step.number])
            if step.roll > 1:
                vector = vector.reshape(step.roll, -1).T
            front, taken, back = step.sizes
            x = vector.reshape(taken, -1)  # [taken, rest]
            if front == 1:  # one product is faster than a stack of them
                vector = x.T @ M[0]
            elif back == 1:
                vector = M[..., 0] @ x
            else:
                vector = x.T @ M
            norm = None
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
        # The entries are replaced one by one, so that each vector reuses the memory of
        # the previous call's vector.
        for n, entry in enumerate(self._forward(gates, start)):
            self.cached[n] = entry
        *cached, (result, _, _) = self.cached
        behind = -2 * result.conj()  # the cost's derivative by the running vector
        gradients = {}
        for step, (M, x, norm) in zip(reversed(self.steps), reversed(cached)):
            front, _, back = step.sizes
            behind = behind.reshape(front, -1, back)
            if step.kind == GATE or (step.kind == START and with_start):
                G = (x @ behind).reshape([step.shape[axis] for axis in step.axes])
                G = self.transpose(G, _inverse(step.axes))
                gradients[step.kind, step.number] = G.conj()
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
    total = 0
    size = 1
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
        d = start[i][_Q]
        # A gate on the previous bond is in the vector already, and the tensor below it
        # contracts its input. Any other tensor leaves the wire open, as the vector's
        # first leg.
        is_in_vector = [bonds[number] < i for number in wire] + [False]
        if is_in_vector[0]:
            order = _Order(taken=(_LEFT, _Q), back=(_P, _RIGHT))
        else:
            order = _Order(front=(_Q,), taken=(_LEFT,), back=(_P, _RIGHT))
        yield order.step(START, i, start[i])
        for n, number in enumerate(wire):
            if is_in_vector[n]:
                if is_in_vector[n + 1]:
                    yield _Order(taken=(0, 1)).step(TRACE, d, (d, d))
                continue
            if is_in_vector[n + 1]:
                order = _Order(taken=(_IN, _OUT), back=(_NEXT_IN, _NEXT_OUT))
            else:
                order = _Order(front=(_OUT,), taken=(_IN,), back=(_NEXT_IN, _NEXT_OUT))
            yield order.step(GATE, number, (d, start[i + 1][_Q]) * 2)
        yield _Order(taken=(_Q, _LEFT, _P), back=(_RIGHT,)).step(TARGET, i, target[i])


def _through_dense_state(
    start: list[Shape], target: list[Shape], bonds: Sequence[int]
) -> Iterator[_Step]:
    """The steps on the dense state. Its legs rotate to bring a gate's pair first."""
    sizes = [shape[_Q] for shape in start]
    first = 0  # the site of the vector's first leg

    def turn_to(i: int) -> int:
        return math.prod(sizes[first:i] if first <= i else sizes[first:] + sizes[:i])

    order = _Order(front=(_RIGHT,), taken=(_LEFT,), back=(_Q, _P))
    for i, shape in enumerate(start):
        yield order.step(START, i, shape)
    order = _Order(taken=(_IN, _NEXT_IN), back=(_OUT, _NEXT_OUT))
    for number, i in enumerate(bonds):
        yield order.step(GATE, number, (sizes[i], sizes[i + 1]) * 2, turn_to(i))
        first = (i + 2) % len(sizes)
    order = _Order(front=(_RIGHT,), taken=(_LEFT, _Q, _P))
    for i, shape in enumerate(target):
        yield order.step(TARGET, i, shape, 1 if i else turn_to(0))
