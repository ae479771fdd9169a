"""Any state on a square lattice, as a PEPS with one tensor on each site."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from quimb.tensor import PEPS, Tensor, TensorNetwork, rand_uuid, tensor_contract

from ..network.lattice import site_of_each_tensor
from ..network.legs import fuse
from ..numerics.backend import Dims, as_float
from ..numerics.split import EXACT, split
from .grid import Site


def as_peps(tn: TensorNetwork) -> PEPS:
    """Convert a state on a square lattice exactly into a PEPS with one tensor a site.

    Parameters
    ----------
    tn : TensorNetwork
        With the sites ``(x, y)`` of a rectangle: a PEPS that holds its gauges or lazy
        gates between neighbours as tensors, or the state of a ``SimpleUpdateGen``.

    Returns
    -------
    PEPS
        With the site indices and site tags of ``tn``, if that is a PEPS, and otherwise
        with quimb's default ones.
    """
    sites, (rows, columns) = _rectangle(tn)
    tn = _with_split_gates(tn, sites)
    names = {
        "site_ind_id": "k{},{}",
        "site_tag_id": "I{},{}",
        "x_tag_id": "X{}",
        "y_tag_id": "Y{}",
    }
    if isinstance(tn, PEPS):
        names = {key: getattr(tn, key) for key in names}
    peps = PEPS.new(Lx=rows, Ly=columns, **names)
    for (x, y), group in zip(
        sites, site_of_each_tensor(tn, [*map(tn.site_tag, sites)])
    ):
        ends = Counter(name for tensor in group for name in tensor.inds)
        legs = [n for n in ends if ends[n] == 1 or ends[n] < len(tn.ind_map[n])]
        tensor = tensor_contract(
            *group, output_inds=legs, preserve_tensor=True, optimize="greedy"
        )
        tensor = tensor.reindex({tn.site_ind((x, y)): peps.site_ind(x, y)})
        tensor.modify(tags=(peps.site_tag(x, y), peps.x_tag(x), peps.y_tag(y)))
        peps.add_tensor(tensor)
    peps.fuse_multibonds_()
    peps.exponent = tn.exponent
    return peps


def plain_peps(peps: Any, inplace: bool) -> PEPS:
    """``peps`` if it has one tensor on each site, and otherwise its conversion."""
    _rectangle(peps)
    if isinstance(peps, PEPS) and _has_one_tensor_on_each(peps, peps.site_tags):
        return peps
    if inplace:
        raise ValueError(
            "peps is not a PEPS with one tensor on each site, and cannot become one in "
            "place. Convert it first: peps = fd.as_peps(peps)"
        )
    return as_peps(peps)


def _rectangle(tn: Any) -> tuple[list[Site], Dims]:
    sites = list(tn.sites) if hasattr(tn, "site_ind_id") else []
    if sites and all(isinstance(site, tuple) and len(site) == 2 for site in sites):
        rows, columns = (len(set(axis)) for axis in zip(*sites))
        rectangle = [(x, y) for x in range(rows) for y in range(columns)]
        if set(sites) == set(rectangle):
            return rectangle, (rows, columns)
    raise TypeError(
        "peps must be a quimb PEPS, or a state on the sites (x, y) of a rectangle, not "
        f"this {type(tn).__name__}."
    )


def _with_split_gates(tn: TensorNetwork, sites: list[Site]) -> TensorNetwork:
    """A copy in which each gate has one tensor on each of its wires, tagged by site.

    quimb orders a gate's legs as outputs, then inputs. The wires are followed inwards
    from the open legs, since a gate also inherits the tags of earlier ones.
    """
    tn = tn.copy()
    tags = {tn.site_tag(site) for site in sites}
    owners = {min(tn.tag_map[tag]) for tag in tags}
    wires: dict[int, dict[int, Site]] = {}
    for site in sites:
        name, seen = tn.site_ind(site), set[int]()
        while ahead := set(tn.ind_map[name]) - owners - seen:
            tid = ahead.pop()
            inds = tn.tensor_map[tid].inds
            n = inds.index(name)
            if len(inds) % 2 or 2 * n >= len(inds):
                break  # a half of a split gate, which has its own site's tag
            wires.setdefault(tid, {})[n] = site
            name, seen = inds[n + len(inds) // 2], {tid}
    for tid, places in wires.items():
        if len(places) > 2:
            raise ValueError(
                "peps holds a gate on more than two sites. Only gates between nearest "
                "neighbours can be taken into a PEPS."
            )
        gate = tn.pop_tensor(tid)
        halves = [gate]
        if len(places) == 2:
            first, second, bond = gate.inds[0::2], gate.inds[1::2], rand_uuid()
            M = fuse(as_float(gate.data, "peps"), gate.inds, (first, second))
            Q, R, _ = split(M, EXACT)
            halves = [
                Tensor(Q.reshape(*gate.shape[0::2], -1), (*first, bond)),
                Tensor(R.reshape(-1, *gate.shape[1::2]), (bond, *second)),
            ]
        for half, n in zip(halves, sorted(places)):
            tn.add_tensor(Tensor(half.data, half.inds, tn.site_tag(places[n])))
    return tn


def _has_one_tensor_on_each(tn: TensorNetwork, site_tags: Sequence[str]) -> bool:
    """Whether these sites and the network's tensors pair off."""
    holders = [tuple(tn.tag_map.get(tag, ())) for tag in site_tags]
    single = {tids for tids in holders if len(tids) == 1}
    return len(single) == len(site_tags) == tn.num_tensors
