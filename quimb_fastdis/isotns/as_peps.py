"""Conversion of any state on a square lattice into a PEPS with one tensor a site."""

import math
from collections import Counter
from typing import Any

from quimb.tensor import PEPS, Tensor, TensorNetwork, rand_uuid, tensor_contract

from ..network.lattice import Node, read_lattice
from ..network.legs import fuse, listed
from ..numerics.backend import Dims
from ..numerics.checks import MAX_SIZE, check_size
from ..numerics.entry import entry_point
from ..numerics.matrices import identity
from ..numerics.scale import normalized_sites, with_norm
from ..numerics.split import EXACT, split
from .grid import Site

_NAMES = {
    "site_ind_id": "k{},{}",
    "site_tag_id": "I{},{}",
    "x_tag_id": "X{}",
    "y_tag_id": "Y{}",
}
_NOT_NEIGHBOURS = (
    "peps is not a square lattice: it holds a gate or a tensor that is not on one site "
    "or on two nearest neighbours."
)


@entry_point
def as_peps(tn: TensorNetwork, *, max_size: int = MAX_SIZE) -> PEPS:
    """Convert a state on a square lattice exactly into a PEPS with one tensor a site.

    Parameters
    ----------
    tn : TensorNetwork
        With the sites ``(x, y)`` of a rectangle: a PEPS that holds its gauges or lazy
        gates between neighbours as tensors, or the state of a ``SimpleUpdateGen``. Each
        gate multiplies the dimension of its bond by its operator Schmidt rank.
    max_size : int, optional
        The most elements that a site may have.

    Returns
    -------
    PEPS
        With the site indices and site tags of ``tn``, if that is a PEPS, and otherwise
        with quimb's default ones.
    """
    sites, (rows, columns) = _rectangle(tn)
    physical = {tn.site_ind(site): site for site in sites}
    if missing := [name for name in physical if name not in tn.ind_map]:
        raise ValueError(f"peps lacks the physical leg {listed(missing)}.")
    tags, open_legs = [*map(tn.site_tag, sites)], {*physical, *tn.outer_inds()}
    nodes, log_norm = read_lattice(tn, tags, open_legs, max_size)
    groups = _tensors_by_site(nodes, sites, physical)
    sizes = {n: t.ind_size(n) for g in groups.values() for t in g for n in t.inds}
    legs = {}
    for site, group in groups.items():
        ends = Counter(name for tensor in group for name in tensor.inds)
        legs[site] = [name for name in ends if ends[name] == 1]
        if [name for name in legs[site] if name in physical] != [tn.site_ind(site)]:
            raise ValueError(f"Site {site} of peps does not hold its own physical leg.")
        check_size(
            math.prod(sizes[name] for name in legs[site]),
            max_size,
            f"With its gates, site {site}",
            "Apply them with a truncation, as gate_simple_ does",
        )
    arrays, log_rest = normalized_sites(
        tensor_contract(
            *groups[site],
            output_inds=legs[site],
            optimize="greedy",
            preserve_tensor=True,
        ).data
        for site in sites
    )
    arrays, exponent, _ = with_norm(arrays, None, log_norm + log_rest)
    names = (
        {key: getattr(tn, key) for key in _NAMES} if isinstance(tn, PEPS) else _NAMES
    )
    peps = PEPS.new(Lx=rows, Ly=columns, **names)
    for (x, y), data in zip(sites, arrays):
        inds = [peps.site_ind(x, y) if n in physical else n for n in legs[x, y]]
        tags = [peps.site_tag(x, y), peps.x_tag(x), peps.y_tag(y)]
        peps.add_tensor(Tensor(data, inds, tags))
    peps.fuse_multibonds_()
    peps.exponent = tn.exponent + exponent
    return peps


def plain_peps(peps: Any, max_size: int, inplace: bool = False) -> PEPS:
    """``peps`` if it has one tensor on each site, and otherwise its conversion."""
    _rectangle(peps)
    if isinstance(peps, PEPS):
        holders = [tuple(peps.tag_map.get(tag, ())) for tag in peps.site_tags]
        single = {tids for tids in holders if len(tids) == 1}
        if len(single) == len(holders) == peps.num_tensors:
            return peps
    if inplace:
        raise ValueError(
            "peps is not a PEPS with one tensor on each site, and cannot become one in "
            "place. Convert it first: peps = fd.as_peps(peps)"
        )
    return as_peps(peps, max_size=max_size)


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


def are_neighbours(a: Site, b: Site) -> bool:
    """Whether two sites are nearest neighbours."""
    return abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1


def _tensors_by_site(
    nodes: list[Node], sites: list[Site], physical: dict[str, Site]
) -> dict[Site, list[Tensor]]:
    """The tensors on each site. One that spans two sites is split between them.

    The wires are followed from the base tensors to the open legs. Tags do not help
    there, since a gate inherits those of all gates before it.
    """
    groups: dict[Site, list[Tensor]] = {site: [] for site in sites}
    base_sites: dict[str, list[Site]] = {}
    for node in nodes:
        for name in node.tensor.inds if node.is_base else ():
            base_sites.setdefault(name, []).extend(sites[n] for n in node.sites)
    # A split gate or a merged pair of sites does not show which of its wires is which.
    # A wrong guess is mended by leading the wire back, which only widens a bond.
    ends, guessed = dict[str, Site](), set[str]()

    def lead(name: str, target: Site, like: Tensor) -> str:
        """Carry a leg along a path to ``target``, and return its name there."""
        if ends[name] != target and name not in guessed:
            raise ValueError(_NOT_NEIGHBOURS)
        eye = identity(like.ind_size(name), like.data)
        while (site := ends[name]) != target:
            new = rand_uuid()
            ends[new] = _step(site, target)
            groups[ends[new]].append(Tensor(eye, (name, new)))
            name = new
        return name

    for node in sorted(nodes, key=lambda node: not node.is_base):
        tensor, own = node.tensor, [sites[n] for n in node.sites]
        is_guess = node.was_split or not guessed.isdisjoint(tensor.inds)
        if node.is_base:
            is_guess, places = len(own) > 1, {}
            for name in tensor.inds:
                far = [ends[name]] if name in ends else base_sites[name]
                if far := [site for site in far if site not in own]:
                    facing = (a for a in own for b in far if are_neighbours(a, b))
                    places[name] = next(facing, own[0])
        else:
            inputs = [name for name in tensor.inds if name in ends]
            own = [ends[name] for name in inputs]
            if len(own) == 2 and own[0] != own[1] and not are_neighbours(*own):
                near, far_leg = sorted(inputs, key=guessed.__contains__)
                target = _step(ends[near], ends[far_leg])
                tensor = tensor.reindex({far_leg: lead(far_leg, target, tensor)})
                inputs = [name for name in tensor.inds if name in ends]
                own = [ends[name] for name in inputs]
            places = dict(zip(inputs, own))
        if not 1 <= len(own) <= 2 or (len(set(own)) == 2 and not are_neighbours(*own)):
            raise ValueError(_NOT_NEIGHBOURS)
        outputs = [name for name in tensor.inds if name not in places]
        places |= {
            name: physical[name] for name in outputs if physical.get(name) in own
        }
        free = [site for site in own if site not in map(physical.get, outputs)] or own
        wires = [name for name in outputs if name not in places]
        places |= {name: free[n % len(free)] for n, name in enumerate(wires)}
        guessed.update(wires if is_guess else ())
        for name in [name for name in wires if name in physical]:  # not at its own site
            tensor = tensor.reindex({name: (inner := rand_uuid())})
            places[inner] = ends[inner] = places[name]
            guessed.update([inner] if is_guess else ())
            last = lead(inner, physical[name], tensor)
            groups[physical[name]][-1].reindex_({last: name})
        ends |= places
        for site, half in _halves(tensor, places, own[0]).items():
            groups[site].append(half)
    return groups


def _step(site: Site, target: Site) -> Site:
    """The next site on a shortest path."""
    (x, y), (a, b) = site, target
    return (x + (1 if a > x else -1), y) if a != x else (x, y + (1 if b > y else -1))


def _halves(tensor: Tensor, places: dict[str, Site], site: Site) -> dict[Site, Tensor]:
    """The tensor, split exactly between ``site`` and the other site of its legs."""
    first = [name for name in tensor.inds if places[name] == site]
    second = [name for name in tensor.inds if places[name] != site]
    if not second:
        return {site: tensor}
    Q, R, _ = split(fuse(tensor.data, tensor.inds, (first, second)), EXACT)
    bond = rand_uuid()
    return {
        site: Tensor(Q.reshape(*map(tensor.ind_size, first), -1), (*first, bond)),
        places[second[0]]: Tensor(
            R.reshape(-1, *map(tensor.ind_size, second)), (bond, *second)
        ),
    }
