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

from ...arrays.charges import ChargesLike, Sectors, Symmetry, read_charges, sectors_of
from ...numerics.backend import Dims
from ...numerics.checks import check_dims, check_size
from ...numerics.entry import warn
from ...numerics.split import Truncation
from ..legs import Group, Legs, as_group, check_no_hyper_index, listed, shared_legs


class Holders(NamedTuple):
    """Tensors that hold the legs ``k``, which a gate turns into the legs ``out``.

    ``k`` and ``out`` map the name of each leg to its size.
    """

    tn: TensorNetwork
    tids: Sequence[int]
    k: dict[str, int]
    out: dict[str, int]

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors, in the order of ``tids``."""
        return [self.tn.tensor_map[tid] for tid in self.tids]

    def absorber(self, absorb: str) -> int | None:
        """Which of two tensors takes the singular values, or None if both do."""
        if absorb == "both":
            return None
        left = 0 if next(iter(self.k)) in self.tensors[0].inds else 1
        return left if absorb == "left" else 1 - left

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
    given = _group_sizes(legs, k)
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

    holders = {tid for name in k for tid in tn.ind_map[name]}
    ends = [Holders(tn, sorted(holders.intersection(region)), k, out)]
    if bonds:
        ends.append(Holders(tn, sorted(holders.difference(region)), k, out))
    return ends, dims


def _group_sizes(legs: Legs, k: dict[str, int]) -> tuple[int, ...]:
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


def check_insertion(
    tn: Tensor | TensorNetwork,
    ends: list[Holders],
    contract: bool | str,
    inplace: bool,
    max_size: int,
) -> None:
    """Refuse a gate that could not go in as asked."""
    needs_network = isinstance(tn, Tensor) and not contract
    if inplace and (needs_network or isinstance(tn, PTensor)):
        raise ValueError(
            "A lone Tensor can change in place only with contract=True, and if it "
            "is not parametrized. Otherwise use the returned network."
        )
    if not contract:
        return
    for holders in ends:
        if contract == "split" and len(holders.tids) > 1:
            _check_splittable(holders, max_size)
        else:
            sizes = [
                holders.out.get(n) or holders.tn.ind_size(n)
                for n in holders.kept_legs()
            ]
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


def warn_if_cut_is_lost(legs: Legs, holders: Holders, dims: Dims) -> None:
    """Warn of outer legs such as (2, 3) with ``dims=(3, 2)``: the cut is in a leg.

    A single leg gives no warning. It holds the gate's two outputs, fused, and so cannot
    suggest a wrong cut.
    """
    if holders.out is not holders.k or len(holders.k) == 1:
        return
    sizes = _group_sizes(legs, holders.k)
    if len(sizes) != 2:
        sizes = tuple(holders.k.values())
    if dims[0] == sizes[0] or (len(sizes) > 2 and dims[0] in accumulate(sizes, mul)):
        return
    warn(
        f"The gate is found for outputs of the sizes dims={dims}, but the result keeps "
        f"the legs {listed(holders.k)} of the sizes {tuple(holders.k.values())}. Their "
        "entanglement may grow. Name the two outputs with out_inds, or leave out dims."
    )


def warn_if_not_split(ends: list[Holders], legs: Legs, truncation: Truncation) -> None:
    """Warn if ``contract="split"`` meets one tensor, which has no bond to split."""
    own = ends[0]
    adjoint_is_split = len(ends[-1].tids) > 1
    if len(own.tids) > 1 or (adjoint_is_split and truncation.is_exact):
        return
    outputs = legs.k_groups[0] if own.out is own.k else tuple(own.out)[:1]
    left = [*(name for name in own.tensors[0].inds if name in legs.left), *outputs]
    warn(
        f'contract="split" neither splits nor truncates the one tensor that holds '
        f"{listed(own.k)}. Pass contract=True, and split the new tensor t with quimb: "
        f"t.split({left}, max_bond={truncation.max_bond}, cutoff={truncation.cutoff}, "
        'cutoff_mode="rsum2", method="svd"). In a network, tn.split_tensor(tags, ...) '
        "does the same."
    )


def check_legs_stay(legs: Legs, holders: Holders, dims: Dims) -> None:
    """Refuse to split legs with charges anew, since the new legs would have none."""
    if _group_sizes(legs, holders.k) != dims:
        raise ValueError(
            f"dims={dims} would split legs with charges anew. Leave out dims, and give "
            "k_inds as two legs or two groups of legs."
        )


def gate_sectors(
    legs: Legs, holders: Holders, dims: Dims, charges: ChargesLike, symmetry: Symmetry
) -> Sectors | None:
    """The sectors of the gate on dense arrays, or None without charges."""
    if charges is None:
        return None
    check_legs_stay(legs, holders, dims)
    of_leg = read_charges(charges, symmetry, holders.k)
    left, right = ([of_leg[name] for name in group] for group in legs.k_groups)
    return sectors_of(symmetry.fused(left), symmetry.fused(right), symmetry)
