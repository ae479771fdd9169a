"""Contraction of a network on a line of sites into a chain, one tensor at a time.

The chain starts as the sites' own tensors. Each gate is then multiplied in, and the
bonds that it crosses are compressed, so the cost follows the true bond dimension.
"""

import math
from collections.abc import Sequence

from quimb.tensor import Tensor, rand_uuid

from ...network.legs import Group
from ...numerics.backend import Array, eps, is_double
from ...numerics.checks import check_size
from ...numerics.labelled import fuse
from ...numerics.matrices import identity, with_identity
from ...numerics.split import EXACT, SPLIT_NOISE, Truncation
from ...numerics.tracing import requires_grad
from ..bond_charges import BondCharges
from ..chain import Chain
from ..mpo.local_chain import LocalChain
from ..mpo.operator_terms import balanced
from .lattice import Node

# Names for a site's bonds, and for the new bond that a split makes. No user's index has
# such a name.
_LEFT = "\0left"
_RIGHT = "\0right"
_NEW = "\0new"


def contract_to_chain(
    nodes: list[Node],
    physical: Sequence[Group],
    truncation: Truncation,
    max_size: int,
    charges: BondCharges | None,
) -> Chain:
    """The sites ``(l, q, 1, r)``, where q fuses a site's ``physical`` legs in order."""
    home = {name: i for i, names in enumerate(physical) for name in names}
    is_operator = len(physical[0]) == 2
    if is_operator:
        nodes = _with_moves_home(nodes, home)
    base = {}
    gates = []
    for node in nodes:
        # A CircuitPermMPS may hold a site's leg on the tensor of another site.
        homes = {home[name] for name in node.tensor.inds if name in home}
        if node.is_base and len(node.sites) == 1 and homes <= set(node.sites):
            base[node.sites[0]] = node.tensor
        else:
            gates.append(node)
    # A MERA is built from its physical legs upwards, but prepares its state downwards.
    is_top_down = bool(gates) and home.keys().isdisjoint(gates[-1].tensor.inds)
    if is_top_down:
        gates.reverse()
    sites, legs = _base_sites(base, len(physical), nodes[0].tensor.data, max_size)

    # An operator stays out of canonical form, which could hide some of its terms. The
    # operator is truncated later.
    if is_operator:
        sites = _balanced_operator(sites, legs)
    chain = (LocalChain if is_operator else Chain)(sites, 0, EXACT, max_size)
    chain.charges = charges
    lossless = EXACT
    if is_double(sites[0]) and not any(requires_grad(n.tensor.data) for n in nodes):
        lossless = Truncation(None, (SPLIT_NOISE * eps(sites[0])) ** 2)
    limits = lossless if truncation.is_exact or is_operator else truncation

    consumer = {name: node for node in gates for name in node.tensor.inds}
    for node in gates:
        located = {name: i for i, names in enumerate(legs) for name in names}
        inputs = [located[name] for name in node.tensor.inds if name in located]
        outputs = [name for name in node.tensor.inds if name not in located]
        # Choose the site that will hold each new leg.
        places = {}
        for n, name in enumerate(outputs):
            if name in home:
                places[name] = home[name]
            elif len(inputs) == len(outputs) and not is_top_down:
                places[name] = inputs[n]  # a gate's wires go straight on
            else:
                cone = consumer[name].sites or inputs or [0]
                places[name] = cone[len(cone) // 2]
        reached = [*places.values(), *inputs] or [0]
        span = range(min(reached), max(reached) + 1)
        _multiply_in(chain, legs, node.tensor, places, span)
        # While a bond is still open, the Schmidt values are not the final state's.
        is_state = is_top_down or all(len(names) <= 1 for names in legs)
        chain.truncation = limits if is_state else lossless
        chain.recompress(span)

    if not is_operator:
        # This sweep limits each bond to the states on its left.
        chain.move_to(len(chain) - 1)
        if gates or not truncation.is_exact:
            chain.truncation = limits
            chain.compress(0)
    for i, (site, names) in enumerate(zip(chain.sites, physical)):
        site = site.reshape(len(site), *legs[i].values(), -1)
        groups = [_LEFT], names, (), [_RIGHT]
        chain.sites[i] = fuse(site, [_LEFT, *legs[i], _RIGHT], groups)
    return chain


def _balanced_operator(sites: list[Array], legs: list[dict[str, int]]) -> list[Array]:
    """The sites, balanced by the norms of operators from each site's first open leg."""
    matrices = []
    for site, sizes in zip(sites, legs):
        first = next(iter(sizes.values()), 1)
        matrices.append(site.reshape(len(site), first, -1, site.shape[3]))
    return [W.reshape(site.shape) for W, site in zip(balanced(matrices), sites)]


def _with_moves_home(nodes: list[Node], home: dict[str, int]) -> list[Node]:
    """The nodes, with an identity for each leg that lies on another site's tensor.

    Every site's tensor can then be balanced, before any split mixes its bonds' states.
    """
    moves = []
    for node in nodes:
        for name in node.tensor.inds if node.is_base and len(node.sites) == 1 else ():
            if name in home and [home[name]] != node.sites:
                wire = rand_uuid()
                eye = identity(node.tensor.ind_size(name), node.tensor.data)
                node.tensor.reindex_({name: wire})
                moves.append(Node(Tensor(eye, (name, wire)), [home[name]], False))
    return nodes + moves


def _base_sites(
    base: dict[int, Tensor], length: int, like: Array, max_size: int
) -> tuple[list[Array], list[dict[str, int]]]:
    """The sites, and the names and sizes of the open legs that each site fuses into q.

    A bond between distant sites, as in a ring, passes the sites between as an identity.
    """
    ends: dict[str, list[int]] = {}
    for i, tensor in sorted(base.items()):
        for name in tensor.inds:
            ends.setdefault(name, []).append(i)
    sites = []
    legs = []
    left: dict[str, int] = {}  # the bonds that enter the site from its left
    for i in range(length):
        tensor = base.get(i, Tensor(identity(1, like).reshape(())))
        sizes = dict(zip(tensor.inds, tensor.shape))
        passing = {name: size for name, size in left.items() if name not in sizes}
        leaving = {name: size for name, size in sizes.items() if ends[name][-1] > i}
        legs.append({n: size for n, size in sizes.items() if len(ends[n]) == 1})
        width = math.prod(passing.values())
        check_size(tensor.size * width**2, max_size, "A site of the open chain")
        site = tensor.data[..., None, None] * identity(width, like)
        site = site.reshape(*tensor.shape, *passing.values(), width)
        groups = list(left), list(legs[i]), (), [_RIGHT, *leaving]
        sites.append(fuse(site, [*sizes, *passing, _RIGHT], groups))
        left = passing | leaving
    return sites, legs


def _multiply_in(
    chain: Chain,
    legs: list[dict[str, int]],
    tensor: Tensor,
    places: dict[str, int],
    span: range,
) -> None:
    """Contract a tensor with the sites ``span``, leaving its new legs at ``places``."""
    chain.move_into(span[0], span[-1])
    # What is left of the tensor is carried along, with the sizes of its legs by name.
    data = tensor.data
    sizes = dict(zip(tensor.inds, tensor.shape))
    row = _LEFT
    for i in span:
        site = chain.sites[i]
        own = {_LEFT: len(site), **legs[i], _RIGHT: site.shape[3]}
        shared = [name for name in own if name in sizes]
        of_data = {name: size for name, size in sizes.items() if name not in shared}
        of_site = {name: size for name, size in own.items() if name not in shared}
        after = of_data | of_site
        check_size(
            math.prod(after.values()),
            chain.max_size,
            "A site with its gate",
            "Pass max_bond or cutoff to as_mps",
        )
        first = fuse(data, list(sizes), (list(of_data), shared))
        second = fuse(site.reshape(*own.values()), list(own), (shared, list(of_site)))
        data = (first @ second).reshape(*after.values())

        # The legs that belong to this site stay. All other legs go on to the next site.
        legs[i] = {n: d for n, d in after.items() if n in legs[i] or places.get(n) == i}
        rest = {n: d for n, d in after.items() if n != row and n not in legs[i]}
        M = fuse(data, list(after), ([row, *legs[i]], list(rest)))
        if i < span[-1]:
            M, data = with_identity(M)
            sizes = {_NEW: len(data)}
            for name, size in rest.items():
                sizes[_LEFT if name == _RIGHT else name] = size
            data = data.reshape(*sizes.values())
        chain.sites[i] = M.reshape(after[row], -1, 1, M.shape[1])
        row = _NEW
