"""The overlap of two qubit chains through a brickwork circuit, and its gradient.

The network is contracted exactly, into one running vector that each tensor in turn
multiplies on a few neighbouring legs. That goes along the chain where the circuit is
shallow, and layer by layer where the chain is short.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np


def bonds_of(sites: int, layers: range) -> list[tuple[int, int]]:
    """Each gate's layer and left site, in the order applied. Even layers start at 0."""
    return [(t, i) for t in layers for i in range(t % 2, sites - 1, 2)]


class _Step(NamedTuple):
    """A fixed matrix, or a gate's number, and the size of the legs before its own."""

    before: int
    matrix: np.ndarray | None = None
    gate: int = -1


class Overlap:
    """``<bra| gates |ket>``, for chains of sites ``(l, 2, r)``.

    Attributes
    ----------
    work : int
        The elements of all running vectors together, which bounds time and memory.
    """

    def __init__(
        self, bra: Sequence[np.ndarray], ket: Sequence[np.ndarray], layers: range
    ) -> None:
        bra = [site.conj() for site in bra]
        numbers = {bond: n for n, bond in enumerate(bonds_of(len(ket), layers))}
        plans = {True: list(_along_chain(bra, ket, layers, numbers))}
        if len(ket) < 32:
            plans[False] = list(_by_layers(bra, ket, numbers))
        self.sideways = min(plans, key=lambda key: _work(plans[key]))
        self.steps = plans[self.sideways]
        self.work = _work(self.steps)

    def _turned(self, gates: np.ndarray) -> np.ndarray:
        """Gates as maps from the left wire's ``(in, out)`` to the right wire's."""
        if not self.sideways:
            return gates
        order = (0, 4, 2, 3, 1)  # its own inverse
        return gates.reshape(-1, 2, 2, 2, 2).transpose(order).reshape(gates.shape)

    def _forward(
        self, gates: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Each step's matrix, scaled to keep the vector in range; input; log scale."""
        gates, vector = self._turned(gates), np.ones(1, gates.dtype)
        for step in self.steps:
            M = gates[step.gate] if step.matrix is None else step.matrix
            operand = vector.reshape(step.before, M.shape[1], -1)
            vector, scale = _times(M, operand), 1.0
            if step.matrix is not None:
                scale = float(np.linalg.norm(vector)) or 1.0
                vector *= 1 / scale
            yield M / scale, operand, math.log(scale)
        yield vector, vector, 0.0 if vector.any() else -math.inf

    def log_fidelity(self, gates: np.ndarray) -> float:
        """The logarithm of the squared overlap, for gates of shape ``(n, 4, 4)``."""
        return 2 * sum(log_scale for _, _, log_scale in self._forward(gates))

    def cost_and_gradient(self, gates: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus `log_fidelity`, and G such that ``d cost = Re tr(G† d gates)``."""
        *cached, (phase, _, log_rest) = self._forward(gates)
        gradient = np.zeros_like(gates)
        behind = phase.conj()
        for step, (M, operand, _) in zip(self.steps[::-1], cached[::-1]):
            behind = behind.reshape(step.before, len(M), -1)
            if step.matrix is None:
                gradient[step.gate] = _outer(behind, operand)
            behind = _times(M.T, behind)
        cost = -2 * (log_rest + sum(log_scale for _, _, log_scale in cached))
        return cost, -2 * self._turned(gradient).conj()


def _times(M: np.ndarray, x: np.ndarray) -> np.ndarray:
    """M on the middle axis of x."""
    return x[..., 0] @ M.T if x.shape[2] == 1 else M @ x


def _outer(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """x and y, summed over all but their middle axes."""
    if x.shape[2] < 16:
        return np.tensordot(x, y, ([0, 2], [0, 2]))
    return (x @ y.swapaxes(1, 2)).sum(0)


def _work(steps: Sequence[_Step]) -> int:
    total, size = 0, 1
    for step in steps:
        if step.matrix is not None:
            size = size // step.matrix.shape[1] * step.matrix.shape[0]
        total += size
    return total


def _by_layers(
    bra: Sequence[np.ndarray],
    ket: Sequence[np.ndarray],
    numbers: dict[tuple[int, int], int],
) -> Iterator[_Step]:
    """The vector is the dense state."""
    for i, site in enumerate(ket):
        yield _Step(2**i, site.reshape(len(site), -1).T)
    for (_, i), number in numbers.items():
        yield _Step(2**i, gate=number)
    for site in bra:
        yield _Step(1, site.reshape(-1, site.shape[2]).T)


def _along_chain(
    bra: Sequence[np.ndarray],
    ket: Sequence[np.ndarray],
    layers: range,
    numbers: dict[tuple[int, int], int],
) -> Iterator[_Step]:
    """The vector's legs are the ket's bond, a wire between layers, the bra's bond."""
    # An end wire with no gate in some layer just joins two of its pieces.
    join = np.eye(2, dtype=ket[0].dtype).reshape(4, 1)
    first, last, size = layers[0], layers[-1], 1
    for i in range(-1, len(ket)):
        before = 1
        if i >= 0:
            below, above = ket[i], bra[i]
            # A site opens its wire's end for the next gate, or closes the last gate's.
            if (i - first) % 2 == 0:
                K = below.transpose(2, 1, 0).reshape(-1, len(below))
            else:
                K = below.reshape(-1, below.shape[2]).T
            if (i - last) % 2 == 0:
                B = above.reshape(len(above), -1).T
            else:
                B = above.transpose(2, 1, 0).reshape(above.shape[2], -1)
            size = size // K.shape[1] * len(K) // B.shape[1]
            yield _Step(1, K)
            yield _Step(size, B)
            size, before = size * len(B), below.shape[2]
        for t in layers[(i - first) % 2 :: 2]:
            if i < 0:
                yield _Step(before, join)
                size *= 4
            elif i == len(ket) - 1:
                yield _Step(before, join.T)
                continue
            else:
                yield _Step(before, gate=numbers[t, i])
            before *= 4
