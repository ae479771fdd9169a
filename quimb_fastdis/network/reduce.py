"""Contraction of a region into one array ``A[k, a, b]``, with a and b reduced by QR.

An isometry on a or on b changes no entropy. So the tensors are contracted in pairs, and
the left legs of each piece are fused into one. When that leg is larger than the rest of
the piece, a QR decomposition replaces it by a smaller one. So too for the right legs.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

from quimb.tensor import Tensor

from ..numerics.backend import Array, as_float, common_floats
from ..numerics.checks import check_size
from ..numerics.linalg import r_factor
from ..numerics.scale import unit
from .legs import Group, fuse

# The names of a piece's fused left and right legs. No user's index has such a name.
_LEFT = "\0left"
_RIGHT = "\0right"


@dataclass(frozen=True)
class _Piece:
    """The shape ``(*legs, left, right)`` of a merged part of the region."""

    legs: dict[str, int]
    left: int
    right: int

    @property
    def inds(self) -> list[str]:
        return [*self.legs, _LEFT, _RIGHT]

    @property
    def size(self) -> int:
        return math.prod(self.legs.values()) * self.left * self.right

    def merged(self, other: "_Piece") -> "_Piece":
        both = self.legs | other.legs
        legs = {n: d for n, d in both.items() if (n in self.legs) != (n in other.legs)}
        return _Piece(legs, self.left * other.left, self.right * other.right)

    def reduced(self) -> "_Piece":
        rest = math.prod(self.legs.values())
        left = min(self.left, rest * self.right)
        return _Piece(self.legs, left, min(self.right, rest * left))


def reduce_region(
    tensors: Sequence[Tensor], k_inds: Group, left: Group, right: Group, max_size: int
) -> Array:
    """``A[k, a, b]``, up to a factor and to isometries on a and b."""
    for t in tensors:
        check_size(math.prod(t.data.shape), max_size, "The region")
    on_left = set(left)
    on_right = set(right)
    if len(tensors) == 1:
        (t,) = tensors
        a = [name for name in t.inds if name in on_left]
        b = [name for name in t.inds if name in on_right]
        return fuse(as_float(t.data, "tn"), t.inds, (k_inds, a, b))

    pieces = _pieces(tensors, on_left, on_right)
    merges = _plan(pieces, set(k_inds), max_size)

    data = common_floats([t.data for t in tensors], "tn")
    arrays = {}
    for n, t in enumerate(tensors):
        a = [name for name in t.inds if name in on_left]
        b = [name for name in t.inds if name in on_right]
        groups = [*([name] for name in pieces[n].legs), a, b]
        arrays[n] = fuse(unit(data[n]), t.inds, groups)
    for new, (m, n) in enumerate(merges, len(tensors)):
        arrays[new] = _merge(arrays.pop(m), pieces[m], arrays.pop(n), pieces[n])
    (A,) = arrays.values()
    return fuse(A, pieces[-1].inds, (k_inds, [_LEFT], [_RIGHT]))


def merge_order(
    tensors: Sequence[Tensor], k_inds: Group, left: Group, right: Group, max_size: int
) -> list[tuple[int, int]]:
    """The pairs that `reduce_region` merges. Each result takes the next number."""
    return _plan(_pieces(tensors, set(left), set(right)), set(k_inds), max_size)


def _pieces(tensors: Sequence[Tensor], left: set[str], right: set[str]) -> list[_Piece]:
    pieces = []
    for t in tensors:
        sizes = dict(zip(t.inds, t.data.shape))
        a = math.prod(sizes.pop(name) for name in t.inds if name in left)
        b = math.prod(sizes.pop(name) for name in t.inds if name in right)
        pieces.append(_Piece(sizes, a, b))
    return pieces


def _plan(
    pieces: list[_Piece], k_inds: set[str], max_size: int
) -> list[tuple[int, int]]:
    """The pairs to merge, each result appended to ``pieces``. Only sizes are used."""
    holders: dict[str, set[int]] = {}
    queue: list[tuple[bool, int, int, int]] = []
    alive: set[int] = set()
    merges = []

    def admit(n: int) -> None:
        """Queue the merges of a new piece with each of its neighbours."""
        alive.add(n)
        for name in pieces[n].legs:
            for m in holders.setdefault(name, set()) & alive:
                new = pieces[m].merged(pieces[n])
                # Contract within one side of the cut first, where the QR keeps the
                # result small.
                mixed = min(new.left, new.right) > 1 or not k_inds.isdisjoint(new.legs)
                growth = new.reduced().size - pieces[m].size - pieces[n].size
                heapq.heappush(queue, (mixed, growth, m, n))
            holders[name].add(n)

    for n in range(len(pieces)):
        admit(n)
    while len(alive) > 1:
        if queue:
            m, n = heapq.heappop(queue)[2:]
        else:  # no bonds are left
            m, n = heapq.nsmallest(2, alive, key=lambda n: pieces[n].size)
        if m in alive and n in alive:
            new = pieces[m].merged(pieces[n])
            check_size(new.size, max_size, "The region, even after QR reduction,")
            alive -= {m, n}
            merges.append((m, n))
            pieces.append(new.reduced())
            admit(len(pieces) - 1)
    return merges


def _merge(x: Array, first: _Piece, y: Array, second: _Piece) -> Array:
    """The array of two merged pieces, reduced and with norm 1."""
    shared = [name for name in first.legs if name in second.legs]
    only_x = [name for name in first.legs if name not in shared]
    only_y = [name for name in second.legs if name not in shared]
    x = fuse(x, first.inds, ([*only_x, _LEFT, _RIGHT], shared))
    y = fuse(y, second.inds, (shared, [*only_y, _LEFT, _RIGHT]))
    size_x = math.prod(first.legs[name] for name in only_x)
    z = (x @ y).reshape(size_x, first.left, first.right, -1, second.left, second.right)
    z = fuse(z, "xabyAB", ("xy", "bB", "aA"))  # [other legs, right, left]
    z = _cut_last(z).swapaxes(1, 2)  # [other legs, left, right]
    z = _cut_last(z)
    shape = first.merged(second).legs.values()
    return unit(z).reshape(*shape, *z.shape[1:])


def _cut_last(z: Array) -> Array:
    """z, with its last axis reduced by QR to at most the size of the other two."""
    rest = z.shape[0] * z.shape[1]
    if z.shape[2] <= rest:
        return z
    R = r_factor(z.reshape(rest, -1).T)
    return R.T.reshape(*z.shape[:2], rest)
