"""Conversion of any state on a square lattice into a PEPS with one tensor a site."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

from quimb.tensor import PEPS, Tensor, TensorNetwork, rand_uuid, tensor_contract

from ..mps.readers.lattice import Node, read_lattice
from ..network.legs import listed
from ..numerics.checks import check_size
from ..numerics.entry import MAX_SIZE, entry_point, warn
from ..numerics.labelled import fuse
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
def as_peps(
    tn: TensorNetwork,
    *,
    coordinates: Mapping[Any, Site] | None = None,
    max_size: int = MAX_SIZE,
) -> PEPS:
    """Convert a state on a square lattice exactly into a PEPS with one tensor a site.

    Parameters
    ----------
    tn : TensorNetwork
        With the sites ``(x, y)`` of a rectangle: a PEPS that holds its gauges or lazy
        gates between neighbours as tensors, or the state of a ``SimpleUpdateGen``. Each
        gate multiplies the dimension of its bond by its operator Schmidt rank.
    coordinates : dict, optional
        The place ``(x, y)`` of each site of ``tn``, counted from 0. It is needed if the
        sites have other names, such as the integers of a circuit's qubits. Sites that
        share a bond must be neighbours.
    max_size : int, optional
        The most elements that a site may have.

    Returns
    -------
    PEPS
        With the site indices and site tags of ``tn``, if that is a PEPS, and otherwise
        with quimb's default ones.

    See Also
    --------
    as_mps : The same for a chain.
    peps_to_isotns : Brings a PEPS into isometric form.

    Examples
    --------
    A lazy gate is taken into its two sites:

    >>> import quimb as qu
    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> peps = qtn.PEPS.rand(2, 2, 2, seed=0)
    >>> lazy = peps.gate(qu.CNOT(), [(0, 0), (0, 1)], contract=False)
    >>> lazy.num_tensors, fd.as_peps(lazy).num_tensors
    (5, 4)
    """
    labels = _rectangle(tn, coordinates)
    sites = list(labels)
    physical = {tn.site_ind(label): site for site, label in labels.items()}
    missing = [name for name in physical if name not in tn.ind_map]
    if missing:
        raise ValueError(f"peps lacks the physical leg {listed(missing)}.")
    tags = [tn.site_tag(label) for label in labels.values()]
    nodes, log_norm = read_lattice(tn, tags, {*physical, *tn.outer_inds()}, max_size)
    groups = _Placement(nodes, sites, physical).groups

    legs = {}
    for site, group in groups.items():
        sizes = {name: t.ind_size(name) for t in group for name in t.inds}
        ends = Counter(name for t in group for name in t.inds)
        legs[site] = [name for name in ends if ends[name] == 1]
        if [physical[name] for name in legs[site] if name in physical] != [site]:
            raise ValueError(f"Site {site} of peps does not hold its own physical leg.")
        check_size(
            math.prod(sizes[name] for name in legs[site]),
            max_size,
            f"With its gates, site {site}",
            "Apply them with a truncation, as gate_simple_ does",
        )
    if coordinates is not None:
        _check_places(legs, labels)
    contract = partial(tensor_contract, optimize="greedy", preserve_tensor=True)
    arrays = [contract(*groups[site], output_inds=legs[site]).data for site in sites]
    arrays, log_sites = normalized_sites(arrays)
    arrays, exponent, _ = with_norm(arrays, None, log_norm + log_sites)

    names = _NAMES
    if isinstance(tn, PEPS):
        names = {key: getattr(tn, key) for key in _NAMES}
    last_x, last_y = sites[-1]
    peps = PEPS.new(Lx=last_x + 1, Ly=last_y + 1, **names)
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


def _rectangle(tn: Any, coordinates: Any = None) -> dict[Site, Any]:
    """The network's name for the site at each place, in row-major order."""
    if not hasattr(tn, "site_ind_id"):
        raise TypeError(
            "peps must be a quimb PEPS, or a state on the sites (x, y) of a rectangle, "
            f"not this {type(tn).__name__}."
        )
    names = list(tn.sites)
    if coordinates is None:
        labels = {name: name for name in names}
    elif isinstance(coordinates, Mapping) and set(coordinates) == set(names):
        labels = {_as_place(place): name for name, place in coordinates.items()}
    else:
        raise ValueError("coordinates must be a dict with a key for each of tn.sites.")

    are_pairs = all(isinstance(place, tuple) and len(place) == 2 for place in labels)
    if are_pairs and len(labels) == len(names) > 0:
        rows, columns = (len(set(axis)) for axis in zip(*labels))
        rectangle = list(product(range(rows), range(columns)))
        if set(labels) == set(rectangle):
            return {place: labels[place] for place in rectangle}
    if coordinates is not None:
        raise ValueError("coordinates must fill a rectangle of (x, y), counted from 0.")
    if are_pairs and names:
        x0, y0 = (min(axis) for axis in zip(*names))
        cure = f"{{(x, y): (x - {x0}, y - {y0}) for x, y in peps.sites}}"
    else:
        cure = "{site: divmod(n, Ly) for n, site in enumerate(sorted(peps.sites))}"
    raise TypeError(
        "peps must be a quimb PEPS, or a state whose sites are the pairs (x, y) of a "
        f"whole rectangle, counted from 0. But its sites are named {names[:4]} and so "
        "on. If it is a lattice of Lx rows and Ly columns, give each site its place: "
        f"peps = fd.as_peps(peps, coordinates={cure})"
    )


def _as_place(place: Any) -> Site:
    """A value of ``coordinates``, as a pair of integers."""
    try:
        x, y = place
        if x == int(x) and y == int(y):
            return int(x), int(y)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"coordinates must hold pairs of integers (x, y), not {place!r}.")


def _check_places(legs: dict[Site, list[str]], labels: dict[Site, Any]) -> None:
    """Refuse ``coordinates`` under which a bond joins sites that are not neighbours."""
    last_x, last_y = max(labels)
    ends = defaultdict(list)
    for site, names in legs.items():
        for name in names:
            ends[name].append(site)
    far = [pair for pair in ends.values() if _distance(pair[0], pair[-1]) > 1]
    messages = []
    for a, b in far:
        message = (
            f"coordinates puts the sites {labels[a]!r} and {labels[b]!r} at {a} and {b}"
            ", which are not neighbours, but they share a bond. Check that rows and "
            "columns are not exchanged."
        )
        steps = abs(a[0] - b[0]), abs(a[1] - b[1])
        if steps not in ((last_x, 0), (0, last_y)):
            raise ValueError(message)
        messages.append(message)
    if messages:  # these bonds join opposite edges, which may be meant
        warn(f"{messages[0]} The result is a periodic PEPS.")


def are_neighbours(a: Site, b: Site) -> bool:
    """Whether two sites are nearest neighbours."""
    return _distance(a, b) == 1


def _distance(a: Site, b: Site) -> int:
    return abs(a[0] - b[0]) + abs(a[1] - b[1])


class _Placement:
    """The tensors on each site, in ``groups``. A tensor that spans two sites is split.

    Each leg is followed from the base tensors, through the gates, to an open leg. Tags
    do not show where a gate is, since a gate inherits the tags of all gates before it.

    A split gate or a merged pair of sites does not show which leg belongs to which
    site, so the site is guessed. After a wrong guess, identity tensors carry the leg to
    its own site. The state stays exact, and only a bond dimension grows.
    """

    def __init__(
        self, nodes: list[Node], sites: list[Site], physical: dict[str, Site]
    ) -> None:
        self.sites = sites
        self.physical = physical
        self.groups: dict[Site, list[Tensor]] = {site: [] for site in sites}
        self.ends: dict[str, Site] = {}  # the site of each leg of the placed tensors
        self.guessed: set[str] = set()
        self.base_sites: dict[str, list[Site]] = defaultdict(list)
        bases = [node for node in nodes if node.is_base]
        for node in bases:
            for name in node.tensor.inds:
                self.base_sites[name] += [sites[n] for n in node.sites]
        for node in bases:
            self._add_base(node)
        for node in nodes:
            if not node.is_base:
                self._add_gate(node)

    def _add_base(self, node: Node) -> None:
        """Place a base tensor. Each bond goes on the site next to its other end."""
        own = [self.sites[n] for n in node.sites]
        places = {}
        for name in node.tensor.inds:
            holders = [self.ends[name]] if name in self.ends else self.base_sites[name]
            far = [site for site in holders if site not in own]
            if far:
                facing = (a for a in own for b in far if are_neighbours(a, b))
                places[name] = next(facing, own[0])
        self._add(node.tensor, own, places, is_guess=len(own) > 1)

    def _add_gate(self, node: Node) -> None:
        """Put a gate on the sites where its inputs are."""
        tensor = node.tensor
        is_guess = node.was_split or not self.guessed.isdisjoint(tensor.inds)
        inputs = [name for name in tensor.inds if name in self.ends]
        if len(inputs) == 2 and _distance(*(self.ends[name] for name in inputs)) > 1:
            near, far = sorted(inputs, key=lambda name: name in self.guessed)
            target = _step(self.ends[near], self.ends[far])
            tensor = tensor.reindex({far: self._lead(far, target, tensor)})
        places = {name: self.ends[name] for name in tensor.inds if name in self.ends}
        self._add(tensor, list(places.values()), places, is_guess)

    def _add(
        self, tensor: Tensor, own: list[Site], places: dict[str, Site], is_guess: bool
    ) -> None:
        """Add a tensor. Its legs without a place go to one of the sites ``own``."""
        if not 1 <= len(own) <= 2 or _distance(own[0], own[-1]) > 1:
            raise ValueError(_NOT_NEIGHBOURS)
        outputs = [name for name in tensor.inds if name not in places]
        homes = {name: self.physical[name] for name in outputs if name in self.physical}
        places |= {name: site for name, site in homes.items() if site in own}
        free = [site for site in own if site not in homes.values()] or own
        wires = [name for name in outputs if name not in places]
        for n, name in enumerate(wires):
            place = free[n % len(free)]
            leg = rand_uuid() if name in homes else name
            places[leg] = self.ends[leg] = place
            if is_guess:
                self.guessed.add(leg)
            if name in homes:  # a physical leg that is not at its own site
                tensor = tensor.reindex({name: leg})
                last = self._lead(leg, homes[name], tensor)
                self.groups[homes[name]][-1].reindex_({last: name})
        self.ends |= places
        for site, half in _halves(tensor, places, own[0]).items():
            self.groups[site].append(half)

    def _lead(self, name: str, target: Site, like: Tensor) -> str:
        """Carry a leg along a path to ``target``, and return its name there."""
        if self.ends[name] != target and name not in self.guessed:
            raise ValueError(_NOT_NEIGHBOURS)
        eye = identity(like.ind_size(name), like.data)
        while self.ends[name] != target:
            new = rand_uuid()
            self.ends[new] = _step(self.ends[name], target)
            self.groups[self.ends[new]].append(Tensor(eye, (name, new)))
            name = new
        return name


def _step(site: Site, target: Site) -> Site:
    """The next site on a shortest path."""
    x, y = site
    if x != target[0]:
        return (x + 1, y) if target[0] > x else (x - 1, y)
    return (x, y + 1) if target[1] > y else (x, y - 1)


def _halves(tensor: Tensor, places: dict[str, Site], site: Site) -> dict[Site, Tensor]:
    """The tensor, split exactly between ``site`` and the other site of its legs."""
    first = [name for name in tensor.inds if places[name] == site]
    second = [name for name in tensor.inds if places[name] != site]
    if not second:
        return {site: tensor}
    Q, R, _ = split(fuse(tensor.data, tensor.inds, (first, second)), EXACT)
    bond = rand_uuid()
    Q = Q.reshape(*map(tensor.ind_size, first), -1)
    R = R.reshape(-1, *map(tensor.ind_size, second))
    other = places[second[0]]
    return {site: Tensor(Q, (*first, bond)), other: Tensor(R, (bond, *second))}
