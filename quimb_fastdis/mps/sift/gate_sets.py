"""The moves that the search may try, and the smooth count that each move leaves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...arrays.clifford import clifford_gates
from ...numerics.backend import Array, Dims, convert
from ...numerics.checks import check_size
from ...numerics.linalg import gram
from ...numerics.matrices import Table, identity
from ..base_chain import BaseChain, Gate
from ..block_sparse_chain import BlockSparseChain
from ..chain import Chain
from .smooth_count import SmoothCount

# The numbers of some moves of one gate set.
Moves: TypeAlias = tuple[int, ...]

# Two moves are equal if their counts differ by less than this share. The earlier move
# then wins on every backend.
_ROUNDING = 1e-7

# Density matrices are factorised together up to this many elements, which fit into the
# processor's cache.
_STACK = 2**16


class BestMove(NamedTuple):
    """A move, the smooth count that it leaves on its bond, and the new chain."""

    move: int
    smooth_count: float
    chain: BaseChain


class GateSet(ABC):
    """Some moves on two neighbouring sites, without the identity.

    Attributes
    ----------
    moves : tuple of int
        All moves.
    drags : list of tuples of int
        For each way to drag a site, the moves that contain its swap.
    widest_group : int
        The most neighbours that are worth dragging together.
    only_swaps : bool
        Whether the moves only change the order of the legs.
    legs : list of str
        In a set of swaps, the legs that each move exchanges: "q", "p" or "qp".
    """

    moves: Moves
    drags: Sequence[Moves]
    widest_group = 1
    only_swaps = False
    legs: Sequence[str] = ()

    @abstractmethod
    def apply(
        self, chain: Any, i: int, move: int, rightward: bool, pair: Array = None
    ) -> None:
        """Make a move on bond i, and leave the centre on its right or left site.

        ``pair`` is the contraction of the two sites, if the gate set has it already.
        """

    @abstractmethod
    def best(
        self,
        chain: Any,
        i: int,
        moves: Moves,
        rightward: bool,
        count: SmoothCount,
        limit: float,
    ) -> BestMove | None:
        """The move of least smooth count, made on a copy. None if above ``limit``."""


class Step(NamedTuple):
    """A move of a gate set, on the sites ``bond`` and ``bond + 1``."""

    gate_set: GateSet
    bond: int
    move: int


def order_after(steps: Sequence[Step], start: Sequence[int], leg: str) -> list[int]:
    """The labels ``start`` of the legs "q" or "p", after some swaps have moved them."""
    order = list(start)
    for gate_set, i, move in steps:
        if leg in gate_set.legs[move]:
            order.insert(i, order.pop(i + 1))
    return order


class _DenseGateSet(GateSet):
    """Moves whose counts are known before the split, which takes far longer."""

    @abstractmethod
    def counts(
        self, chain: Chain, i: int, moves: Moves, count: SmoothCount
    ) -> tuple[list[float], list[Array]]:
        """For each move, the smooth count of bond i, and the pair for `apply`."""

    def best(
        self,
        chain: Chain,
        i: int,
        moves: Moves,
        rightward: bool,
        count: SmoothCount,
        limit: float,
    ) -> BestMove | None:
        counts, pairs = self.counts(chain, i, moves, count)
        tied = (1 + _ROUNDING) * min(counts)
        n = next(n for n, c in enumerate(counts) if c <= tied)
        if counts[n] >= limit:
            return None
        chain = chain.fresh_copy()
        self.apply(chain, i, moves[n], rightward, pairs[n])
        return BestMove(moves[n], counts[n], chain)


def swap_gate(dims: Dims, like: Array) -> Array:
    """The gate ``[d', d, d, d']`` that exchanges two sites of these sizes."""
    return identity(math.prod(dims), like).reshape(*dims, *dims).swapaxes(0, 1)


class Swaps(_DenseGateSet):
    """Swaps of the legs q, the legs p, or both, as ``legs`` lists them.

    A chain that records its gates may get only swaps of q. With the ``parities`` of
    each site's states, two odd states pass each other with a minus sign.
    """

    only_swaps = True

    def __init__(
        self,
        legs: Sequence[str],
        widest_group: int,
        parities: Sequence[Sequence[int]] | None = None,
    ) -> None:
        self.legs = legs
        self.moves = tuple(range(len(legs)))
        self.drags = [(move,) for move in self.moves]
        self.widest_group = widest_group
        self.parities = parities

    def apply(
        self, chain: Chain, i: int, move: int, rightward: bool, pair: Array = None
    ) -> None:
        record = None
        if chain.gates is not None:
            check_size(math.prod(chain.dims(i)) ** 2, chain.max_size, "A gate")
            gate = swap_gate(chain.dims(i), chain.any_array())
            if self.parities is not None:
                gate = gate * self._signs(chain, i)[:, :, None, None]
            record = Gate(gate, i)
        if pair is None:
            pair = self._swapped(chain, i, move)
        if "q" in self.legs[move]:
            chain.note_swap(i)
        chain.replace_pair(i, pair, rightward, record)

    def _signs(self, chain: Chain, i: int) -> Array:
        """The fermions' sign for each pair of states, in their order after the swap."""
        assert self.parities is not None
        first, second = (self.parities[n] for n in chain.order[i : i + 2])
        return convert(1 - 2 * np.outer(second, first), chain.any_array())

    def _swapped(self, chain: Chain, i: int, move: int) -> Array:
        theta = chain.swapped_pair(i, self.legs[move])  # [l, q, p, q', p', r]
        if self.parities is None:
            return theta
        return theta * self._signs(chain, i)[:, None, :, None, None]

    def counts(
        self, chain: Chain, i: int, moves: Moves, count: SmoothCount
    ) -> tuple[list[float], list[Array]]:
        pairs = [self._swapped(chain, i, move) for move in moves]
        counts = []
        for theta in pairs:
            M = theta.reshape(math.prod(theta.shape[:3]), -1)
            density = gram(M if len(M) <= M.shape[1] else M.T)
            counts += count.of_densities(density[None])
        return counts, pairs


class Cliffords(_DenseGateSet):
    """One Clifford gate of each class. The second half of them contain a swap."""

    def __init__(self, real: bool) -> None:
        self.real = real
        count = len(clifford_gates(real).values)
        self.moves = tuple(range(1, count))
        self.drags = [tuple(range(count // 2, count))]

    def apply(
        self, chain: Chain, i: int, move: int, rightward: bool, pair: Array = None
    ) -> None:
        gates = clifford_gates(self.real).like(chain.any_array())
        chain.apply(Gate(gates[move], i), rightward, pair)

    def counts(
        self, chain: Chain, i: int, moves: Moves, count: SmoothCount
    ) -> tuple[list[float], list[Array]]:
        pair = chain.pair(i)  # [k, a, b]
        uses_left = pair.shape[1] <= pair.shape[2]
        A = pair if uses_left else pair.swapaxes(1, 2)
        a = A.shape[1]
        # The products A_k A_l† serve all gates.
        products = gram(A.reshape(4 * a, -1)).reshape(4, a, 4, a).swapaxes(1, 2)
        products = products.reshape(16, a * a)
        weights = _block_weights(self.real, moves, uses_left).like(A)
        step = max(1, _STACK // (2 * a) ** 2)
        counts = []
        for start in range(0, len(moves), step):
            blocks = weights[start : start + step].reshape(-1, 16) @ products
            blocks = blocks.reshape(-1, 2, 2, a, a)  # [gate, i, i', a, a']
            blocks = blocks.swapaxes(2, 3)
            counts += count.of_densities(blocks.reshape(-1, 2 * a, 2 * a))
        return counts, [pair] * len(moves)


@cache
def _block_weights(real: bool, moves: Moves, uses_left: bool) -> Table:
    """``[gate, (i, i'), (k, l)]``: the weight of ``A_k A_l†`` in a density's block."""
    gates = clifford_gates(real).values[list(moves)].reshape(-1, 2, 2, 4)
    if not uses_left:
        gates = gates.swapaxes(1, 2)
    weights = np.einsum("gijk,gmjl->gimkl", gates, gates.conj())
    return Table(weights.reshape(-1, 4, 16))


class BlockSparseSwaps(GateSet):
    """The swap of two of symmray's sites. Its split gives the weights."""

    moves = (0,)
    drags = (moves,)
    only_swaps = True
    legs = ("q",)

    def __init__(self, widest_group: int) -> None:
        self.widest_group = widest_group

    def apply(
        self,
        chain: BlockSparseChain,
        i: int,
        move: int,
        rightward: bool,
        pair: Array = None,
    ) -> None:
        chain.apply(chain.swap_gate(i), rightward)

    def best(
        self,
        chain: BlockSparseChain,
        i: int,
        moves: Moves,
        rightward: bool,
        count: SmoothCount,
        limit: float,
    ) -> BestMove | None:
        chain.move_into(i, i + 1)
        chain = chain.fresh_copy()
        self.apply(chain, i, 0, rightward)
        c = count.of_weights(chain.weights(i))
        return BestMove(0, c, chain) if c < limit else None
