"""The region of a network that a set of named legs encloses.

A named bond has one end inside the region and one outside. Any other bond has both ends
on one side. An outer leg is named if its tensor is inside, and only then. So once one
tensor is known to be inside, a search from that tensor finds the whole region.
"""

import math
from collections import Counter, deque
from collections.abc import Collection, Iterable

from quimb.tensor import TensorNetwork

from .legs import Group, Names, as_group, check_no_hyper_index, listed


def find_region(tn: TensorNetwork, named: Group, which: Names | None) -> list[int]:
    """The ids of the fewest tensors whose open legs are exactly the named ones."""
    tags = () if which is None else as_group(which, "which")
    unknown = [tag for tag in tags if tag not in tn.tag_map]
    if unknown:
        raise ValueError(f"which has the unknown tag {listed(unknown)}.")
    region: set[int] = set()
    waiting = named
    if tn.num_tensors == 1 and tn.ind_map.keys() == set(named):  # no need to search
        region = set(tn.tensor_map)
        waiting = ()
    while waiting:  # more than once only if the network is in several pieces
        outer = [name for name in waiting if len(tn.ind_map[name]) == 1]
        if outer:
            holders = [tid for name in outer for tid in tn.ind_map[name]]
            searches = [_Search(tn, waiting, holders)]
        else:  # either end of a bond may be the inside
            searches = [_Search(tn, waiting, [tid]) for tid in tn.ind_map[waiting[0]]]
        best = _best_search(searches, named, tags)
        region |= best.inside
        waiting = tuple(name for name in waiting if name in best.waiting)
    if tags and not _tagged_share(tn, region, tags):
        raise ValueError(
            f"which={list(tags)} tags no tensor of the region that the named legs "
            "enclose."
        )
    check_no_hyper_index(tn, _legs(tn, region))
    return sorted(region)


class _Search:
    """The region that holds some tensors, found one tensor at a time.

    The search looks outside only while a named leg is ``waiting`` to be met, so its
    cost is usually the region's size. If the search fails, ``stray`` may name outer
    legs as the cause.
    """

    def __init__(self, tn: TensorNetwork, named: Group, start: list[int]) -> None:
        self.tn = tn
        self.named = set(named)
        self.waiting = set(named)
        self.inside = set(start)
        self.outside: set[int] = set()
        self.unvisited_inside = list(self.inside)
        self.unvisited_outside: deque[int] = deque()
        self.stray: list[str] = []
        self.has_failed = False

    @property
    def is_finished(self) -> bool:
        """Whether the region is whole, in this piece of the network."""
        if self.has_failed or self.unvisited_inside:
            return False
        return not (self.waiting and self.unvisited_outside)

    def step(self) -> None:
        """Visit one tensor, and decide on which side each of its neighbours is."""
        is_inside = bool(self.unvisited_inside)
        if is_inside:
            tid = self.unvisited_inside.pop()
        else:
            tid = self.unvisited_outside.popleft()
        for name in self.tn.tensor_map[tid].inds:
            holders = self.tn.ind_map[name]
            is_named = name in self.named
            if is_inside:
                self.waiting.discard(name)
            if len(holders) > 1:
                for other in holders:
                    if other != tid:
                        self._place(other, is_inside != is_named)
            elif is_inside and not is_named:
                self.stray.append(name)
                self.has_failed = True

    def _place(self, tid: int, is_inside: bool) -> None:
        if tid in self.inside or tid in self.outside:
            self.has_failed |= is_inside != (tid in self.inside)
        elif is_inside:
            self.inside.add(tid)
            self.unvisited_inside.append(tid)
        else:
            self.outside.add(tid)
            self.unvisited_outside.append(tid)


def _best_search(searches: list[_Search], named: Group, tags: Group) -> _Search:
    """The search whose region is the most fully tagged, and then the smallest."""
    tn = searches[0].tn

    def preference(search: _Search) -> tuple[float, int]:
        return -_tagged_share(tn, search.inside, tags), len(search.inside)

    # The searches take steps in turn. A search stops once it is larger than a finished,
    # fully tagged region.
    largest = math.inf
    finished = []
    running = searches
    while running:
        for search in running:
            search.step()
            if search.is_finished:
                finished.append(search)
                if _tagged_share(tn, search.inside, tags) == 1:
                    largest = min(largest, len(search.inside))
        running = [s for s in running if not (s.has_failed or s.is_finished)]
        running = [s for s in running if len(s.inside) <= largest]

    if not finished:
        nearest = min(searches, key=preference)
        check_no_hyper_index(tn, [*named, *_legs(tn, nearest.inside)])
        raise _left_over(tn, set(named), nearest.stray)
    if len(finished) == 1:
        return finished[0]
    first, second, *_ = sorted(finished, key=preference)
    if preference(first) == preference(second):
        check_no_hyper_index(tn, named)
        raise _ambiguous(tn, first.inside, second.inside)
    return first


def _tagged_share(tn: TensorNetwork, tids: Collection[int], tags: Group) -> float:
    """The share of these tensors that have one of the tags, or 1 if none are given."""
    if not tags:
        return 1.0
    tagged = [tid for tid in tids if any(tid in tn.tag_map[tag] for tag in tags)]
    return len(tagged) / len(tids)


def _legs(tn: TensorNetwork, tids: Iterable[int]) -> list[str]:
    return list(dict.fromkeys(name for t in tids for name in tn.tensor_map[t].inds))


def _ambiguous(tn: TensorNetwork, first: set[int], second: set[int]) -> Exception:
    """The error for two regions that are equally good."""
    ours = {tag for tid in first for tag in tn.tensor_map[tid].tags}
    theirs = {tag for tid in second for tag in tn.tensor_map[tid].tags}
    return ValueError(
        "The region is ambiguous: the named legs enclose both halves of the network, "
        "and neither is smaller. Choose one by its tags, with which=... They differ in "
        f"[{listed(sorted(ours - theirs))}] and [{listed(sorted(theirs - ours))}]."
    )


def _left_over(tn: TensorNetwork, named: set[str], stray: list[str]) -> Exception:
    """The error for legs that enclose no region. It names the legs likely forgotten."""

    def named_legs(tid: int) -> set[str]:
        return named.intersection(tn.tensor_map[tid].inds)

    # The user most likely meant the few tensors that hold the named legs.
    holders = sorted({tid for name in named for tid in tn.ind_map[name]})
    meant = []
    covered: set[str] = set()
    for tid in sorted(holders, key=lambda tid: -len(named_legs(tid))):
        if not named_legs(tid) <= covered:
            meant.append(tid)
            covered |= named_legs(tid)
    ends = Counter(name for tid in sorted(meant) for name in tn.tensor_map[tid].inds)
    missing = [name for name in ends if name not in named and ends[name] == 1]
    inner = [name for name in ends if name in named and ends[name] > 1]
    beyond = [name for name in stray if name not in missing]
    parts = ["The named legs enclose no region."]
    if missing:
        cure = "Add to left_inds or right_inds, or trace out with spectator_inds."
        parts.append(f"Left over: {listed(missing)}. {cure}")
    if beyond:
        parts.append(f"Further out, {listed(beyond)} would be left over instead.")
        parts.append("spectator_inds=... traces out all outer legs that have no role.")
    if inner:
        parts.append(f"Inside the region, so not to be named: {listed(inner)}.")
    return ValueError(" ".join(parts))
