"""The site tags of a MERA, which mark the causal cone of each site.

Tags pass upwards: a tensor has the site tags of all that hangs on its lower legs. So of
two neighbours, the upper tensor has all tags of the lower tensor.
"""

from quimb.tensor import MERA

from .holders import Holders
from .insert import Change
from .loss import has_lost


def with_causal_cones(
    mera: MERA, ends: list[Holders], changes: list[Change]
) -> list[Change]:
    """The changes, after those that widen the cones. The new tensors get their tags."""
    site_tags = set(mera.site_tags)

    def sites(tid: int) -> set[str]:
        return site_tags.intersection(mera.tensor_map[tid].tags)

    waiting: list[tuple[int, set[str]]] = []  # tensors, and tags that they must have
    tied: dict[int, list[int]] = {}  # holders that become one, or share a new bond
    below_gate: set[str] = set()
    if changes[0].gate is not None:
        on_leg = dict(zip(mera.site_inds, mera.site_tags))
        for name in ends[0].k:
            cones = [sites(tid) for tid in mera.ind_map[name]]
            below_gate |= {on_leg[name]} if name in on_leg else set.intersection(*cones)
        for name in ends[0].k:
            tids = list(mera.ind_map[name])
            upper = [m for m in tids if not any(sites(m) < sites(n) for n in tids)]
            waiting += [(tid, below_gate) for tid in upper]
    else:
        for change in changes:
            tied |= {tid: list(change.tids) for tid in change.tids}
            # A truncated tensor is no isometry, and so is in the cone of every site.
            own = (
                site_tags
                if has_lost([change])
                else set().union(*map(sites, change.tids))
            )
            waiting += [(tid, own) for tid in change.tids]

    wider: dict[int, set[str]] = {}
    while waiting:  # a tensor passes tags on only when it gains some
        tid, tags = waiting.pop()
        own = wider.get(tid) or sites(tid)
        if tags <= own:
            continue
        wider[tid] = own | tags
        neighbours = {
            n for name in mera.tensor_map[tid].inds for n in mera.ind_map[name]
        }
        above = [n for n in neighbours if sites(n) >= sites(tid)]
        waiting += [(n, wider[tid]) for n in above + tied.get(tid, [])]

    for change in changes:
        tags = below_gate or wider.get(change.tids[0]) or sites(change.tids[0])
        for tensor in change.tensors or [change.gate]:
            tensor.drop_tags(site_tags)
            tensor.add_tag([tag for tag in mera.site_tags if tag in tags])
    retagged = []
    for tid in sorted(wider.keys() - tied.keys()):
        tensor = mera.tensor_map[tid].copy()
        tensor.add_tag([tag for tag in mera.site_tags if tag in wider[tid]])
        retagged.append(Change([tid], [tensor]))
    return retagged + changes
