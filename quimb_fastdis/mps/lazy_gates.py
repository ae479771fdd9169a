"""Contraction of a network on a line of sites into a chain, one tensor at a time.

The chain starts as the sites' own tensors. Each gate is then multiplied in, and the
bonds that it crosses are compressed, so the cost follows the true bond dimension.
"""

import math
from collections.abc import Sequence

from quimb.tensor import Tensor

from ..network.lattice import Node
from ..network.legs import Group, fuse
from ..numerics.backend import Array, eps
from ..numerics.checks import check_size
from ..numerics.matrices import identity, with_identity
from ..numerics.split import EXACT, SPLIT_NOISE, Truncation
from ..numerics.tracing import requires_grad
from .chain import Chain
from .local_chain import LocalChain

_LEFT, _RIGHT, _NEW = "\0left", "\0right", "\0new"


def contract_to_chain(
    nodes: list[Node], physical: Sequence[Group], truncation: Truncation, max_size: int
) -> Chain:
    """The sites ``(l, q, 1, r)``, where q fuses a site's ``physical`` legs in order."""
    home = {name: i for i, names in enumerate(physical) for name in names}
    base, gates = {}, []
    for node in nodes:
        # A CircuitPermMPS may hold a site's leg on the tensor of another.
        legs_are_home = all(
            home.get(n) in (None, *node.sites) for n in node.tensor.inds
        )
        if node.is_base and len(node.sites) == 1 and legs_are_home:
            base[node.sites[0]] = node.tensor
        else:
            gates.append(node)
    # A MERA is built from its physical legs upwards, but prepares its state downwards.
    is_top_down = bool(gates) and home.keys().isdisjoint(gates[-1].tensor.inds)
    gates = gates[::-1] if is_top_down else gates
    sites, legs = _base_sites(base, len(physical), nodes[0].tensor.data, max_size)
    # Operators stay out of canonical form, which could hide some of their terms.
    kind = LocalChain if len(physical[0]) == 2 else Chain
    chain, lossless = kind(sites, 0, EXACT, max_size), EXACT
    if eps(sites[0]) < 1e-10 and not any(requires_grad(n.tensor.data) for n in nodes):
        lossless = Truncation(None, (SPLIT_NOISE * eps(sites[0])) ** 2)
    limits = lossless if truncation.is_exact or kind is LocalChain else truncation
    consumer = {name: node for node in gates for name in node.tensor.inds}
    for node in gates:
        located = {name: i for i, names in enumerate(legs) for name in names}
        inputs = [name for name in node.tensor.inds if name in located]
        outputs = [name for name in node.tensor.inds if name not in located]
        follows_wires = len(inputs) == len(outputs) and not is_top_down
        places = {}
        for n, name in enumerate(outputs):
            cone = consumer[name].sites or [located[x] for x in inputs] or [0]
            wire = located[inputs[n]] if follows_wires else cone[len(cone) // 2]
            places[name] = home.get(name, wire)
        reached = [*places.values(), *map(located.__getitem__, inputs)] or [0]
        span = range(min(reached), max(reached) + 1)
        _multiply_in(chain, legs, node.tensor, places, span)
        # While a bond is still open, the Schmidt values are not those of the state.
        is_state = is_top_down or all(len(names) <= 1 for names in legs)
        chain.truncation = limits if is_state else lossless
        chain.recompress(span)
    if kind is Chain:
        chain.move_to(len(chain) - 1)  # cuts each bond to what its left side can fill
    if kind is Chain and (gates or not truncation.is_exact):
        chain.truncation = limits
        chain.compress(0)
    for i, (site, names) in enumerate(zip(chain.sites, physical)):
        site = site.reshape(len(site), *legs[i].values(), -1)
        groups = [_LEFT], names, (), [_RIGHT]
        chain.sites[i] = fuse(site, [_LEFT, *legs[i], _RIGHT], groups)
    return chain


def _base_sites(
    base: dict[int, Tensor], length: int, like: Array, max_size: int
) -> tuple[list[Array], list[dict[str, int]]]:
    """The sites, and the names and sizes of the open legs that each fuses into q.

    A bond between distant sites, as in a ring, passes the others as an identity.
    """
    ends: dict[str, list[int]] = {}
    for i, tensor in sorted(base.items()):
        for name in tensor.inds:
            ends.setdefault(name, []).append(i)
    sites, legs, left = [], [], dict[str, int]()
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
    chain.move_to(min(max(chain.center, span[0]), span[-1]))
    data, sizes, row = tensor.data, dict(zip(tensor.inds, tensor.shape)), _LEFT
    for i in span:
        site = chain.sites[i]
        own = {_LEFT: len(site), **legs[i], _RIGHT: site.shape[3]}
        shared = [name for name in own if name in sizes]
        kept = [[name for name in x if name not in shared] for x in (sizes, own)]
        after = {name: (sizes | own)[name] for name in kept[0] + kept[1]}
        check_size(
            math.prod(after.values()),
            chain.max_size,
            "A site with its gate",
            "Pass max_bond or cutoff to as_mps",
        )
        data = fuse(data, list(sizes), (kept[0], shared)) @ fuse(
            site.reshape(*own.values()), list(own), (shared, kept[1])
        )
        legs[i] = {n: d for n, d in after.items() if n in legs[i] or places.get(n) == i}
        rest = {n: d for n, d in after.items() if n != row and n not in legs[i]}
        M = fuse(data.reshape(*after.values()), list(after), ([row, *legs[i]], [*rest]))
        if i < span[-1]:
            M, data = with_identity(M)
            sizes = {_NEW: len(data)} | {
                _LEFT if name == _RIGHT else name: size for name, size in rest.items()
            }
            data = data.reshape(*sizes.values())
        chain.sites[i], row = M.reshape(after[row], -1, 1, M.shape[1]), _NEW
