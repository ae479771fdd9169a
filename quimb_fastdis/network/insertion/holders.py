"""The tensors that will take a gate, and the checks that they can.

A gate on outer legs has one set of such holders. A bond has two ends, so a gate on
bonds has two sets: the region's tensors take the unitary, and the tensors across the
bonds take its adjoint.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from operator import mul
from typing import NamedTuple

from quimb.tensor import PTensor, Tensor, TensorNetwork, rand_uuid

from ...numerics.backend import Dims
from ...numerics.checks import check_dims, check_size
from ..graph import bonds_of, reached
from ..legs import Group, Legs, as_group, check_no_hyper_index, listed, shared_legs


class Holders(NamedTuple):
    """Tensors that hold the legs ``k``, which a gate turns into the legs ``out``.

    ``k`` and ``out`` map the name of each leg to its size. If the tensors are to be
    split, ``sides`` has the other legs of the two new tensors, and ``outputs`` has
    their legs from the gate.
    """

    tn: TensorNetwork
    tids: Sequence[int]
    k: dict[str, int]
    out: dict[str, int]
    sides: tuple[Group, ...] = ()
    outputs: tuple[Group, ...] = ()

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors, in the order of ``tids``."""
        return [self.tn.tensor_map[tid] for tid in self.tids]

    def absorber(self, absorb: str) -> int | None:
        """Which of two tensors takes the singular values, or None if both do."""
        if absorb == "both":
            return None
        return self.left if absorb == "left" else 1 - self.left

    @property
    def left(self) -> int:
        """The number of the new tensor that gets the gate's first output."""
        return 0 if next(iter(self.out)) in self.outputs[0] else 1

    def tags_of_half(self, n: int) -> list[str]:
        """The tags of a new tensor. One tensor's site tags follow their sites' legs."""
        if len(self.tids) == 2:
            return list(self.tensors[n].tags)
        elsewhere = set()
        if hasattr(self.tn, "site_inds"):
            legs = {*self.sides[1 - n], *self.outputs[1 - n]}
            sites = zip(self.tn.site_tags, self.tn.site_inds)
            elsewhere = {tag for tag, name in sites if name in legs}
        return [tag for tag in self.tensors[0].tags if tag not in elsewhere]

    def kept_legs(self) -> list[str]:
        """The legs that contracting the tensors with the gate would leave."""
        ends = Counter(name for t in self.tensors for name in t.inds)
        # A hyper-index stays open while a tensor elsewhere holds it.
        legs = [n for n in ends if ends[n] == 1 or ends[n] < len(self.tn.ind_map[n])]
        legs = [n for n in legs if n in self.out or n not in self.k]
        return legs + [n for n in self.out if n not in legs]


def gate_ends(
    tn: TensorNetwork,
    region: list[int],
    legs: Legs,
    dims: Dims | None,
    out_inds: Sequence[str] | None,
    max_size: int,
) -> tuple[list[Holders], Dims]:
    """The holders at each end of the k legs, the region's first, and ``dims``."""
    sizes: dict[str, int] = {}
    for tid in region:
        tensor = tn.tensor_map[tid]
        sizes.update(zip(tensor.inds, tensor.data.shape))
    k = {name: sizes[name] for name in legs.k}
    given = group_sizes(legs, k)
    dims = check_dims(given if dims is None else dims, math.prod(given))
    check_size(math.prod(dims) ** 2, max_size, "The unitary")

    bonds = [name for name in k if len(tn.ind_map[name]) == 2]
    if 0 < len(bonds) < len(k):
        raise ValueError(
            f"k_inds mixes the bond {listed(bonds)} with the outer leg "
            f"{listed(n for n in k if n not in bonds)}. They must be all bonds, or "
            "all outer legs."
        )
    if out_inds is not None:
        out = dict(zip(_as_out_inds(tn, out_inds, legs.k), dims))
    elif bonds and dims != given:
        out = {rand_uuid(): size for size in dims}
    else:
        out = k
        _check_cut_is_kept(legs, k, dims)

    holders = {tid for name in k for tid in tn.ind_map[name]}
    ends = [Holders(tn, sorted(holders.intersection(region)), k, out)]
    if bonds:
        ends.append(Holders(tn, sorted(holders.difference(region)), k, out))
    return ends, dims


def group_sizes(legs: Legs, k: dict[str, int]) -> tuple[int, ...]:
    """The size of each group of the gate's legs, from the sizes ``k`` of the legs."""
    return tuple(math.prod([k[name] for name in group]) for group in legs.k_groups)


def _as_out_inds(tn: TensorNetwork, out_inds: Sequence[str], k: Group) -> Group:
    names = as_group(out_inds, "out_inds")
    if len(names) != 2 or names[0] == names[1]:
        raise ValueError(f"out_inds must be two different names, not {names}.")
    taken = [name for name in names if name in tn.ind_map and name not in k]
    if taken:
        raise ValueError(f"out_inds has {listed(taken)}, which is already in use.")
    return names


def _legs_of_first_output(legs: Legs, k: dict[str, int], dims: Dims) -> int | None:
    """How many of the legs k make up the gate's left output, if any number does."""
    if group_sizes(legs, k) == dims:
        return len(legs.k_groups[0])
    sizes = list(accumulate(k.values(), mul))[:-1]
    return sizes.index(dims[0]) + 1 if dims[0] in sizes else None


def _check_cut_is_kept(legs: Legs, k: dict[str, int], dims: Dims) -> None:
    """Refuse outer legs such as (2, 3) with ``dims=(3, 2)``: the cut is inside a leg.

    A single leg holds the gate's two outputs, fused, and so suggests no wrong cut.
    """
    count = _legs_of_first_output(legs, k, dims)
    is_across_groups = len(legs.k_groups) == 2 and group_sizes(legs, k) != dims
    if len(k) > 1 and (count is None or is_across_groups):
        raise ValueError(
            f"dims={dims} asks for outputs of these sizes, but the result would keep "
            f"the legs {listed(k)} of the sizes {tuple(k.values())}. Name the two "
            "outputs with out_inds, or leave out dims."
        )


def check_insertion(
    tn: Tensor | TensorNetwork,
    ends: list[Holders],
    contract: bool | str,
    inplace: bool,
    max_size: int,
) -> None:
    """Refuse a gate that could not go in as asked."""
    needs_network = isinstance(tn, Tensor) and (not contract or contract == "split")
    if inplace and (needs_network or isinstance(tn, PTensor)):
        raise ValueError(
            "A lone Tensor can change in place only with contract=True, and if it "
            "is not parametrized. Otherwise use the returned network."
        )
    for holders in ends if contract else ():
        if contract == "split" and len(holders.tids) > 1:
            _check_splittable(holders, max_size)
        else:
            legs = holders.kept_legs()
            sizes = [holders.out.get(n) or holders.tn.ind_size(n) for n in legs]
            check_size(math.prod(sizes), max_size, "The contracted tensor")


def _check_splittable(holders: Holders, max_size: int) -> None:
    """Refuse a split of anything but two neighbours."""
    tensors = holders.tensors
    if len(tensors) > 2 or not shared_legs(*tensors):
        raise ValueError(
            'contract="split" needs k_inds on two tensors that share a bond, '
            f"which the {len(tensors)} holders of {listed(holders.k)} are "
            "not. Use contract=False, or add a bond of size 1 with qtn.new_bond."
        )
    check_no_hyper_index(holders.tn, [name for t in tensors for name in t.inds])
    bond = tensors[0].inds_size(shared_legs(*tensors))
    rests = [math.prod(t.shape) // bond for t in tensors]
    new_bond = min(*rests, math.prod(holders.out.values()) * bond)
    check_size(max(rests) * new_bond, max_size, "A tensor after the split")


def with_sides(
    ends: list[Holders], region: list[int], legs: Legs, dims: Dims
) -> list[Holders]:
    """The holders with the legs of their halves. A lone holder of U† stays whole."""
    first = ends[0]
    if len(first.tids) == 1:
        first = _with_sides_of_cut(first, region, legs, dims)
    return [x if len(x.tids) == 1 else _with_own_sides(x) for x in (first, *ends[1:])]


def _with_own_sides(holders: Holders) -> Holders:
    """Two holders, each of which keeps its legs."""
    first, second = holders.tensors
    inward = {*holders.k, *shared_legs(first, second)}
    sides = tuple(tuple(x for x in t.inds if x not in inward) for t in (first, second))
    if list(holders.out.items()) == list(holders.k.items()):
        outputs = [tuple(x for x in holders.k if x in t.inds) for t in (first, second)]
    else:  # two new legs, one for each tensor
        outputs = [(name,) for name in holders.out]
        if next(iter(holders.k)) in second.inds:
            outputs.reverse()
    return holders._replace(sides=sides, outputs=tuple(outputs))


def _with_sides_of_cut(
    holder: Holders, region: list[int], legs: Legs, dims: Dims
) -> Holders:
    """One holder, each of whose legs goes to the side of the legs that it leads to."""
    tn = holder.tn
    (tid,) = holder.tids
    count = (
        1 if holder.out is not holder.k else _legs_of_first_output(legs, holder.k, dims)
    )
    if count is None:
        raise ValueError(
            f'contract="split" needs a leg for each of the gate\'s outputs, but '
            f"{listed(holder.k)} would hold both. Name the two outputs with out_inds."
        )
    bonds = bonds_of(tn, tid)
    others = set(region) - {tid}
    left: Group = ()
    right: Group = ()
    for name in tn.tensor_map[tid].inds:
        if name in holder.k:
            continue
        behind = reached(tn, [bonds[name]], others) if name in bonds else {}
        names = {name, *(x for n in behind for x in tn.tensor_map[n].inds)}
        if names.isdisjoint(legs.right + legs.spectators):
            left += (name,)
        elif names.isdisjoint(legs.left + legs.spectators):
            right += (name,)
        else:
            raise ValueError(
                f'contract="split" cannot split the one tensor that holds '
                f"{listed(holder.k)}, since its leg {name!r} has no side of the cut. "
                "It is a spectator, or leads to both sides. Use contract=True."
            )
    outputs = tuple(holder.out)
    return holder._replace(
        sides=(left, right), outputs=(outputs[:count], outputs[count:])
    )
