"""The rest of the region, as the environment of the two tensors that are split.

::

                 k0   k1
        |   |    |    |    |   |
        o---o====A----B====o---o        The double lines are the joints.
        branch             branch

A *branch* is a connected part of the region without the two tensors. If no branch
touches both tensors, their bond is the only link between two parts of the region. With
the branches' weights attached, the two tensors then have the region's Schmidt values.
"""

import math
from collections import Counter

from quimb.tensor import Tensor

from ...numerics.backend import Array, eps
from ...numerics.entry import warn
from ...numerics.linalg import r_factor
from ...numerics.split import SPLIT_NOISE
from ...numerics.tracing import is_traced
from ..environment import Environment, constant_copy, times_weight
from ..legs import Group
from ..reduce import Found, reduce_region
from ..reduce_block_sparse import reduced_tensor
from ..symmray_arrays import contract, unit_tensor, with_one_dtype
from ..tensors import is_block_sparse
from .holders import Holders


class Branches:
    """The branches of a region around two holders, which lie in an ``environment``.

    Attributes
    ----------
    members : dict
        The ids of each branch's tensors, under the set of its joints. Around a loop
        the dict is empty.
    found : dict
        Each branch as one tensor, under the same keys. The reduction of the region
        fills in the branches that it meets, which saves their QR decompositions.
    has_loop : bool
        Whether a branch touches both holders.
    """

    def __init__(
        self, holders: Holders, region: list[int], environment: Environment, limit: int
    ) -> None:
        self.holders = holders
        self.environment = environment
        self.max_size = limit
        self.members = _find_branches(holders, region)
        self.has_loop = not all(map(self._is_on_one_holder, self.members))
        if self.has_loop:
            self.members = {}
        self.found: Found = dict.fromkeys(self.members)

    def _is_on_one_holder(self, joints: frozenset[str]) -> bool:
        return any(joints.issubset(tensor.inds) for tensor in self.holders.tensors)

    def weigh(self, environment: Environment, legs: Group, tensor: Tensor) -> Tensor:
        """The tensor, with the weights of those ``legs`` that leave a holder."""
        if environment.has_weights:
            tensor = environment.with_outer_bonds(tensor, legs)
        for joints in self.members:
            if not joints.issubset(legs):
                continue
            weight = self.found[joints] if environment is self.environment else None
            if weight is None:
                weight = self._weight(joints, environment)
            if is_block_sparse(tensor):
                tensor, _ = unit_tensor(contract(*with_one_dtype([weight, tensor])))
            else:
                tensor = times_weight(tensor, _shortened(weight))
        return tensor

    def _weight(self, joints: frozenset[str], environment: Environment) -> Tensor:
        """One branch, with its open legs reduced by QR."""
        tensors = [self.holders.tn.tensor_map[tid] for tid in self.members[joints]]
        ends = Counter(name for tensor in tensors for name in tensor.inds)
        inner = tuple(name for name in ends if name in joints)
        outer = tuple(name for name in ends if ends[name] == 1 and name not in joints)
        tensors = environment.with_inner_bonds(tensors)
        tensors = [environment.with_outer_bonds(tensor, outer) for tensor in tensors]
        if is_block_sparse(tensors[0]):
            return reduced_tensor(tensors, inner, outer, (), self.max_size).tensor
        sizes = [self.holders.tn.ind_size(name) for name in inner]
        tensors = [constant_copy(tensor) for tensor in tensors]
        A = reduce_region(tensors, inner, outer, (), self.max_size)
        return Tensor(A[:, :, 0].T.reshape(-1, *sizes), (f"\0{inner[0]}", *inner))

    def warn_if_cut_blindly(self, discarded: Array, like: Array) -> None:
        """Warn of a truncation that knew nothing of the loops around its bond."""
        if not self.has_loop or self.environment.has_weights:
            return
        is_unknown = not isinstance(discarded, float) and is_traced(discarded)
        if is_unknown or discarded <= (SPLIT_NOISE * eps(like)) ** 2:
            return
        cure = "Pass gauges from gauge_all_simple_"
        if not is_block_sparse(self.holders.tensors[0]):
            cure = "Pass environment=True, or gauges from gauge_all_simple_"
        warn(
            "The bond of this split lies on a loop of the region, so the truncation "
            f"saw only its two tensors. They lost a weight of {float(discarded):.2g}, "
            f"but the state may have lost far more. {cure}."
        )


def _shortened(weight: Tensor) -> Tensor:
    """A dense weight whose first leg has no more states than its joints have."""
    rows, *joints = weight.data.shape
    if rows <= math.prod(joints):
        return weight
    R = r_factor(weight.data.reshape(rows, -1))
    return Tensor(R.reshape(-1, *joints), weight.inds)


def _find_branches(
    holders: Holders, region: list[int]
) -> dict[frozenset[str], list[int]]:
    """The tensors of each branch, under its joints. A bond of size 1 links nothing."""
    tn = holders.tn
    waiting = set(region).difference(holders.tids)
    branches = {}
    for first in region:
        if first not in waiting:
            continue
        waiting.remove(first)
        members = [first]
        joints = set()
        for tid in members:  # the list grows as the search goes on
            tensor = tn.tensor_map[tid]
            for name, size in zip(tensor.inds, tensor.data.shape):
                for other in tn.ind_map[name]:
                    if other not in waiting and other not in holders.tids:
                        continue
                    # symmray's two ends of a bond can differ in size.
                    if size == 1 and tn.tensor_map[other].ind_size(name) == 1:
                        continue
                    if other in waiting:
                        waiting.remove(other)
                        members.append(other)
                    else:
                        joints.add(name)
        if joints:
            branches[frozenset(joints)] = sorted(members)
    return branches
