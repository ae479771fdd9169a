"""The order in which `reduce` merges the tensors of a region. Only sizes are used."""

import heapq
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

from cotengra import OptimalOptimizer, RandomGreedyOptimizer
from quimb.tensor import Tensor

from ..numerics.checks import check_size

# A tensor is reduced before its first merge if that saves this many elements. A smaller
# saving does not pay for the QR decomposition.
_LEAST_SAVING = 256

# Planning takes about as long as this many multiplications for each tensor. A plan that
# costs less is not worth a search for a better one.
_PLANNING_WORK = 2 * 10**6

# cotengra's search takes about as long as this many multiplications for each tensor.
_SEARCH_WORK = 10**8

# cotengra tries these numbers of random orders in turn. The second search makes the
# largest array of a 6 by 6 PEPS eight times smaller.
_SEARCH_TRIALS = 8, 96

# The search gives up on an order whose largest array is this many times too large. It
# does not begin if our own order is too large by the fourth power of this factor.
_LARGEST_EXCESS = 2**10


class Piece:
    """The shape ``(*legs, left, right)`` of a tensor, or of some merged tensors.

    ``legs`` has the sizes of its k legs and of its bonds to the rest of the region, and
    ``rest`` is their product.
    """

    def __init__(self, legs: dict[str, int], left: int, right: int) -> None:
        self.legs = legs
        self.left = left
        self.right = right
        self.rest = math.prod(legs.values())
        self.size = self.rest * left * right

    def merged(self, other: "Piece") -> "Piece":
        """The shape of the contraction with another piece."""
        both = self.legs | other.legs
        legs = {n: d for n, d in both.items() if (n in self.legs) != (n in other.legs)}
        return Piece(legs, self.left * other.left, self.right * other.right)

    def reduced(self) -> "Piece":
        """The shape after a QR decomposition of the left leg, and one of the right."""
        left = min(self.left, self.rest * self.right)
        right = min(self.right, self.rest * left)
        if left == self.left and right == self.right:
            return self
        return Piece(self.legs, left, right)

    @property
    def is_worth_reducing(self) -> bool:
        """Whether a tensor of this shape is to be reduced before its first merge."""
        smaller = self.reduced().size
        return 2 * smaller <= self.size and self.size - smaller >= _LEAST_SAVING


class Plan(NamedTuple):
    """The pairs to merge, and each piece's shape. Each result takes the next number.

    The first ``pieces`` are the tensors, after any reduction of their own ``shapes``.
    """

    merges: list[tuple[int, int]]
    pieces: list[Piece]
    work: int
    largest: int
    shapes: Sequence[Piece] = ()

    @property
    def is_cheap(self) -> bool:
        """Whether the search for another plan would take longer than it could save."""
        return self.work <= _PLANNING_WORK * (len(self.merges) + 1)

    def is_dear(self, max_size: int) -> bool:
        """Whether the plan is too large, or takes longer than cotengra's search."""
        is_slow = self.work > _SEARCH_WORK * (len(self.merges) + 1)
        return is_slow or self.largest > max_size

    def check_size(self, max_size: int) -> None:
        """Refuse a plan with a larger array than this."""
        check_size(self.largest, max_size, "The region, even after QR reduction,")


# A function of two pieces and their merged shape. The merge with its least value comes
# first.
_Priority: TypeAlias = Callable[[Piece, Piece, Piece], tuple[int, ...]]


def piece_of(tensor: Tensor, left: Collection[str], right: Collection[str]) -> Piece:
    """The shape of a tensor, with its left legs fused and its right legs fused."""
    sizes = dict(zip(tensor.inds, tensor.data.shape))
    a = math.prod([sizes.pop(name) for name in tensor.inds if name in left])
    b = math.prod([sizes.pop(name) for name in tensor.inds if name in right])
    return Piece(sizes, a, b)


def plan_merges(
    tensors: Sequence[Tensor],
    k_inds: Collection[str],
    left: Collection[str],
    right: Collection[str],
    max_size: int,
) -> Plan:
    """The cheapest of up to three greedy plans, and if possible within ``max_size``."""
    on_left = set(left)
    on_right = set(right)
    shapes = [piece_of(tensor, on_left, on_right) for tensor in tensors]
    pieces = [x.reduced() if x.is_worth_reducing else x for x in shapes]

    def one_side_first(first: Piece, second: Piece, new: Piece) -> tuple[int, int]:
        """Merge within one side of the cut first, where QR keeps the result small."""
        is_mixed = min(new.left, new.right) > 1 or not new.legs.keys().isdisjoint(
            k_inds
        )
        return is_mixed, new.reduced().size - first.size - second.size

    plan = _greedy(pieces, one_side_first)
    for priority in _fewest_bonds, _one_sweep:
        if len(pieces) <= 2 or (plan.is_cheap and plan.largest <= max_size):
            break
        other = _greedy(pieces, priority)
        # The work is only an estimate, so another plan must promise half of it.
        is_faster = other.largest <= max_size and 2 * other.work < plan.work
        if is_faster or plan.largest > max(other.largest, max_size):
            plan = other
    return plan._replace(shapes=shapes)


def plan_with_bra(plan: Plan, tensors: Sequence[Tensor]) -> Plan:
    """The order of ``plan`` for its tensors, followed in the list by their conjugates.

    Each tensor is taken together with its conjugate, as in a transfer matrix.
    """
    count = len(tensors) // 2
    parts = [[n, count + n] for n in range(count)]  # for each of the plan's pieces
    merges: list[tuple[int, int]] = []
    for pair in plan.merges:
        first, second = sorted(pair, key=lambda n: (n < count, plan.pieces[n].rest))
        m, *others = parts[first] + parts[second]
        for n in others:
            merges.append((m, n))
            m = len(tensors) + len(merges) - 1
        parts.append([m])
    if count == 1:
        merges.append((0, 1))
    return _plain_plan([piece_of(tensor, (), ()) for tensor in tensors], merges)


def searched_plan(plan: Plan, max_size: int) -> Plan:
    """The better of a plan without QR steps and the best order that cotengra finds."""
    if plan.largest > _LARGEST_EXCESS**4 * max_size:
        return plan
    shapes = plan.shapes
    inputs = [tuple(shape.legs) for shape in shapes]
    output = tuple(plan.pieces[-1].legs)
    sizes = {name: size for shape in shapes for name, size in shape.legs.items()}

    def preference(plan: Plan) -> tuple[int, int]:
        return max(plan.largest, max_size), plan.work

    # cotengra would turn to cotengrust if it is installed, and find other orders.
    optimal = OptimalOptimizer(minimize="combo", accel=False)
    for trials in _SEARCH_TRIALS:
        search = RandomGreedyOptimizer(trials, seed=0, parallel=False, accel=False)
        tree = search.search(inputs, output, sizes)
        if tree.max_size() > _LARGEST_EXCESS * max_size:
            break
        tree = tree.subtree_reconfigure(minimize="combo", optimize=optimal)
        plan = min(plan, _plain_plan(shapes, tree.get_ssa_path()), key=preference)
        if not plan.is_dear(max_size):
            break
    return plan


def _plain_plan(shapes: Sequence[Piece], merges: Sequence[tuple[int, int]]) -> Plan:
    """The plan for these merges, with no QR steps."""
    pieces = list(shapes)
    work = 0
    for m, n in merges:
        new = pieces[m].merged(pieces[n])
        work += _work(pieces[m], pieces[n], new, new)
        pieces.append(new)
    return Plan(list(merges), pieces, work, max(x.size for x in pieces), shapes)


def _fewest_bonds(first: Piece, second: Piece, new: Piece) -> tuple[int, int]:
    """Merge inwards from the ends of a chain, past any sites of the other side."""
    return new.rest, new.reduced().size


def _one_sweep(first: Piece, second: Piece, new: Piece) -> tuple[int, ...]:
    """Reduce each side, then cross a block of a chain from one end to the other.

    A merge inwards from both ends would let two large pieces meet.
    """
    is_mixed = min(new.left, new.right) > 1
    return new.rest, is_mixed, -max(first.size, second.size)


def _greedy(start: Sequence[Piece], priority: _Priority) -> Plan:
    """The plan that always takes the first merge of two neighbours by this priority."""
    pieces = list(start)
    holders: dict[str, set[int]] = {}
    queue: list[tuple[tuple[int, ...], int, int, Piece]] = []
    alive: set[int] = set()
    by_size: list[tuple[int, int]] = []  # filled once no bonds are left

    def admit(n: int) -> None:
        """Queue the merges of a new piece with each of its neighbours."""
        alive.add(n)
        neighbours = set()
        for name in pieces[n].legs:
            neighbours |= holders.setdefault(name, set()) & alive
            holders[name].add(n)
        for m in neighbours:
            new = pieces[m].merged(pieces[n])
            heapq.heappush(queue, (priority(pieces[m], pieces[n], new), m, n, new))

    for n in range(len(pieces)):
        admit(n)
    merges = []
    work = 0
    largest = 0
    while len(alive) > 1:
        if queue:
            _, m, n, new = heapq.heappop(queue)
        else:  # no bonds are left, so the two smallest pieces merge
            if by_size:
                heapq.heappush(by_size, (pieces[-1].size, len(pieces) - 1))
            else:
                by_size = sorted((pieces[n].size, n) for n in alive)
            _, m = heapq.heappop(by_size)
            _, n = heapq.heappop(by_size)
            new = pieces[m].merged(pieces[n])
        if m in alive and n in alive:
            reduced = new.reduced()
            work += _work(pieces[m], pieces[n], new, reduced)
            largest = max(largest, new.size)
            alive -= {m, n}
            merges.append((m, n))
            pieces.append(reduced)
            admit(len(pieces) - 1)
    return Plan(merges, pieces, work, largest)


def _work(first: Piece, second: Piece, new: Piece, reduced: Piece) -> int:
    """The time of a merge, in units of one multiplication within a matrix product.

    A multiplication within a QR takes about 4 units, and moving an element about 30.
    """
    work = math.isqrt(first.size * second.size * new.size) + 30 * new.size
    if reduced.left < new.left:
        work += 4 * new.size * reduced.left
    if reduced.right < new.right:
        work += 4 * new.size * reduced.right
    return work
