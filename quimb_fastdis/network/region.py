"""The region of a network that a set of named legs encloses."""

from collections.abc import Collection, Iterable, Iterator
from itertools import zip_longest

from quimb.tensor import TensorNetwork

from .legs import Group, Names, as_group, listed


def find_region(tn: TensorNetwork, named: Group, which: Names | None) -> list[int]:
    """The ids of the fewest tensors whose open legs are exactly the named ones."""
    which = None if which is None else as_group(which, "which")
    if unknown := [tag for tag in which or () if tag not in tn.tag_map]:
        raise ValueError(f"which has the unknown tag {listed(unknown)}.")
    region = _nearby_region(tn, named, which) or _region_by_halves(tn, named, which)
    check_no_hyper_index(tn, _legs(tn, region))
    return sorted(region)


def _nearby_region(tn: TensorNetwork, named: Group, which: Group | None) -> list[int]:
    """The region, by a search whose cost is its own size. Empty if that cannot tell."""
    cut = set(named)
    if tn.num_tensors == 1 and not which:
        ((tid, tensor),) = tn.tensor_map.items()
        return [tid] if cut.issuperset(tensor.inds) else []
    # A tensor with a named open leg is inside. Of a named bond, either end may be.
    inside = [
        tid for name in named if len(tn.ind_map[name]) == 1 for tid in tn.ind_map[name]
    ]
    starts = [inside] if inside else [[tid] for tid in tn.ind_map[named[0]]]
    if which and not inside:
        starts = [start for start in starts if _is_tagged(tn, start[0], which)]
        if len(starts) != 1:
            return []
    # The searches run in step, so that the one of the smaller region ends first.
    for found in zip_longest(*(_enclosed(tn, start, cut) for start in starts)):
        regions = [tids for tids in found if tids]
        if len(regions) > 1:
            return []
        for tids in regions:
            enclosed = all(
                len(tids.intersection(tn.ind_map[name])) == 1 for name in named
            )
            tagged = any if inside else all
            chosen = not which or tagged(_is_tagged(tn, tid, which) for tid in tids)
            return list(tids) if enclosed and chosen else []
    return []


def _is_tagged(tn: TensorNetwork, tid: int, which: Group) -> bool:
    return any(tid in tn.tag_map[tag] for tag in which)


def _enclosed(tn: TensorNetwork, start: list[int], cut: set[str]) -> Iterator[set[int]]:
    """The tensors that unnamed bonds join to ``start``, unless one has an open leg.

    While it searches, it yields an empty set for each tensor that it visits.
    """
    found = set(start)
    queue = list(found)
    for tid in queue:
        for name in tn.tensor_map[tid].inds:
            if name not in cut:
                if len(tn.ind_map[name]) == 1:
                    return
                new = [other for other in tn.ind_map[name] if other not in found]
                found.update(new)
                queue += new
        yield set()
    yield found


def _region_by_halves(
    tn: TensorNetwork, named: Group, which: Group | None
) -> list[int]:
    """The region, or the reason why there is none, from a search of the whole network.

    A named bond has one end inside and one outside, and any other bond has both on
    one side. That splits each connected part of the network in two, and what is left
    to decide is which half is the inside.
    """
    check_no_hyper_index(tn, named)
    tagged = {tid for tag in which or () for tid in tn.tag_map[tag]}
    cut, seen = set(named), set[int]()
    region: list[int] = []
    for name in named:
        start = next(iter(tn.ind_map[name]))
        if start not in seen:
            halves = _halves(tn, start, cut)
            seen.update(*halves)
            region += _inside(tn, halves, cut, tagged)
    if tagged and tagged.isdisjoint(region):
        raise ValueError(
            f"which={list(which or ())} tags no tensor of the region that the named "
            "legs enclose."
        )
    return region


def check_no_hyper_index(tn: TensorNetwork, names: Iterable[str]) -> None:
    """Refuse an index that is neither a dangling leg nor a bond of two tensors."""
    for name in names:
        holders = tn.ind_map[name]
        ends = 0
        for tid in holders:
            ends += tn.tensor_map[tid].inds.count(name)
        if ends > 1 and (ends > 2 or len(holders) == 1):
            raise ValueError(
                f"{name!r} is a hyper-index or a trace, with {ends} ends on "
                f"{len(holders)} tensor(s). Make it ordinary bonds first, for instance "
                "with tn.hyperinds_resolve()."
            )


def _legs(tn: TensorNetwork, tids: Iterable[int]) -> list[str]:
    return list(dict.fromkeys(name for t in tids for name in tn.tensor_map[t].inds))


def _halves(tn: TensorNetwork, start: int, cut: set[str]) -> list[list[int]]:
    """The tensors behind an even, and an odd, number of named bonds from ``start``."""
    sides, queue = {start: False}, [start]
    for tid in queue:
        for name in tn.tensor_map[tid].inds:
            side = sides[tid] != (name in cut)
            for other in tn.ind_map[name]:
                if other not in sides:
                    sides[other] = side
                    queue.append(other)
                elif other != tid and sides[other] != side:
                    check_no_hyper_index(tn, [name])
                    raise _left_over(tn, cut, [])
    return [[tid for tid in sides if sides[tid] == side] for side in (False, True)]


def _inside(
    tn: TensorNetwork, halves: list[list[int]], cut: set[str], tagged: set[int]
) -> list[int]:
    dangling = [[n for n in _legs(tn, h) if len(tn.ind_map[n]) == 1] for h in halves]
    stray = [[name for name in legs if name not in cut] for legs in dangling]
    options = [n for n in (0, 1) if halves[n] and cut.isdisjoint(dangling[1 - n])]
    if not options:
        raise _left_over(tn, cut, [])

    def preference(n: int) -> tuple[float, bool, int]:
        share = len(tagged.intersection(halves[n])) / len(halves[n])
        return -share, bool(stray[n]), len(halves[n])

    best = min(options, key=preference)
    if stray[best]:
        check_no_hyper_index(tn, _legs(tn, halves[best]))
        raise _left_over(tn, cut, stray[best])
    if len(options) == 2 and preference(0) == preference(1):
        tags = [{tag for t in h for tag in tn.tensor_map[t].tags} for h in halves]
        raise ValueError(
            "The region is ambiguous: the named legs enclose both halves of the "
            "network, and neither is smaller. Choose one by its tags, with which=... "
            f"They differ in [{listed(sorted(tags[0] - tags[1]))}] and "
            f"[{listed(sorted(tags[1] - tags[0]))}]."
        )
    return halves[best]


def _left_over(
    tn: TensorNetwork, cut: set[str], dangling: Collection[str]
) -> Exception:
    """The error for legs that enclose no region. It names the legs likely forgotten."""
    # The user most likely meant the few tensors that hold the named legs.
    meant, waiting = set[int](), set(cut)
    holders = {tid for name in cut for tid in tn.ind_map[name]}
    counts = {t: len(cut.intersection(tn.tensor_map[t].inds)) for t in sorted(holders)}
    for tid in sorted(counts, key=lambda t: -counts[t]):
        if not waiting.isdisjoint(tn.tensor_map[tid].inds):
            meant.add(tid)
            waiting.difference_update(tn.tensor_map[tid].inds)
    ends = {n: len(meant.intersection(tn.ind_map[n])) for n in _legs(tn, sorted(meant))}
    missing = [name for name in ends if name not in cut and ends[name] == 1]
    inner = [name for name in ends if name in cut and ends[name] > 1]
    beyond = [name for name in dangling if name not in missing]
    parts = ["The named legs enclose no region."]
    if missing:
        parts.append(f"Left over: {listed(missing)}. Add to left_inds or right_inds.")
    if beyond:
        parts.append(f"Further out, {listed(beyond)} would be left over instead.")
    if inner:
        parts.append(f"Inside the region, so not to be named: {listed(inner)}.")
    return ValueError(" ".join(parts))
