"""The weights that the rest of a network puts on some tensors inside it.

A *weight* is a tensor ``W[new leg, *bonds]`` such that ``W† W`` is all that lies behind
the bonds, contracted with its conjugate. With the weights attached, the tensors inside
have the Schmidt values of the whole state. `Environment.weights` finds them in steps:

1. Isometries cancel, from the outside in.
2. Trees are reduced leaf by leaf.
3. Small loops are contracted.
4. Belief propagation takes the large loops, and any part that joins two sides of the
   cut. Only this step is approximate.
"""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from quimb.tensor import Tensor, TensorNetwork

from ..numerics.backend import Array, as_complex, as_float, is_complex
from ..numerics.checks import check_flag, check_size
from ..numerics.labelled import Labelled
from ..numerics.scale import moderate, unit
from ..numerics.tracing import is_traced, requires_grad, stop_gradient, transferred
from .algebra import as_weight, constant, other_legs, product, scaled, size_of
from .gauges import BondGauges, Gauges
from .graph import Links, bonds_of, connected_parts, reached
from .isometries import without_isometries
from .legs import Group
from .plan import piece_of
from .propagation import messages_into
from .reduce import Branches, plan_region, reduce_region, reduced_tensor
from .symmray_arrays import check_block_sparse
from .tensors import any_array, is_block_sparse

# The legs of the tensors inside, in one group for each side of a cut.
Sides: TypeAlias = tuple[Group, ...]

# A part with loops is contracted exactly while its arrays have at most this many
# elements, which takes a fraction of a second.
SMALL_LOOPS = 2**20

# A part that joins two sides must also take no more multiplications than this for each
# of its tensors. Belief propagation on a PEPS takes about as long.
_LOOP_WORK = 10**7


class Outside(NamedTuple):
    """What is left of the network's other tensors after the exact steps.

    A ``weights`` entry belongs to one side, and a ``joint`` weight to several.
    ``is_complete`` is false if some tensors count for nothing.
    """

    weights: list[Tensor]
    joint: list[Tensor]
    large_loops: list[Tensor]
    is_complete: bool

    @property
    def is_exact(self) -> bool:
        """Whether each side has an exact weight of its own."""
        return self.is_complete and not self.joint and not self.large_loops


def remembered(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of `Environment` that works only once on the same tensors and sides."""

    @wraps(method)
    def call(
        self: "Environment", inside: Sequence[int], sides: Sides, *args: Any
    ) -> Any:
        key = method, tuple(inside), *map(frozenset, sides)
        if key not in self.known:
            self.known[key] = method(self, inside, sides, *args)
        return self.known[key]

    return call


@dataclass
class Environment:
    """A network as one call sees it, and what that call has found out about it.

    Attributes
    ----------
    is_whole : bool
        Whether a walk may leave the ``region``. Otherwise the region's bonds have their
        gauges as weights, or are orthonormal.
    is_declared : bool
        Whether the user has declared the region's bonds orthonormal, or has gauged
        them.
    power : float
        The power of a gauge that serves as its bond's weight.
    is_constant : bool
        Whether the weights drop any gradient.
    branches : dict
        Parts of the region that hang on a tensor which will be split. The reduction of
        the region fills them in, so that the split does not reduce them again.
    """

    tn: TensorNetwork
    region: list[int]
    gauges: BondGauges
    is_whole: bool
    is_declared: bool
    max_size: int
    power: float = 1.0
    is_constant: bool = True
    branches: Branches = field(default_factory=dict, init=False)
    known: dict[Any, Any] = field(default_factory=dict, init=False)

    def weights(self, inside: Sequence[int], sides: Sides) -> list[Tensor]:
        """The weights of these legs. `weigh` adds the gauges, which are diagonal."""
        outside = self.outside(inside, sides)
        side_of = {name: n for n, side in enumerate(sides) for name in side}
        found = [W for W in outside.weights if W.inds[1] in side_of]
        loops = outside.joint + outside.large_loops
        if not loops:
            return found
        if any(is_traced(any_array(tensor)) for tensor in outside.large_loops):
            raise TypeError(
                "The environment has a large loop, whose belief propagation cannot run "
                "under jit or vmap. Pass gauges from gauge_all_simple_, or pass "
                "environment=False if the bonds are orthonormal. Or call it eagerly: "
                "in quimb's TNOptimizer, pass jit_fn=False."
            )
        tensors = [self._read(self._plain.tensor_map[tid]) for tid in inside]
        messages = messages_into(tensors, outside.weights + loops, side_of)
        on_loops = {name for tensor in loops for name in tensor.inds}
        return found + [W for W in messages if W.inds[1] in on_loops]

    def weigh(
        self, tensor: Tensor, legs: Collection[str], weights: list[Tensor]
    ) -> Tensor:
        """The tensor, with the gauges and the weights that belong to these legs."""
        tensor = self.gauges.on_legs(tensor, legs, self.power)
        own = set(legs).intersection(tensor.inds)
        attached = [W for W in weights if own.issuperset(W.inds[1:])]
        return product(tensor, *attached) if attached else tensor

    @remembered
    def weighted(
        self, inside: Sequence[int], sides: Sides
    ) -> tuple[list[Tensor], Sides]:
        """The tensors inside with their weights, and the sides' new legs.

        A weight that spans several tensors follows them. Two tensors are also reduced
        by QR, which then serves both the gate and the split.
        """
        tensors = [self.tn.tensor_map[tid] for tid in inside]
        for tensor in tensors:
            check_size(size_of(tensor), self.max_size, "The region")
        weights = self.weights(inside, sides)
        if weights or self.gauges.vectors:
            legs = {name for side in sides for name in side}
            tensors = self.gauges.on_inner_bonds(tensors)
            tensors = [self.weigh(tensor, legs, weights) for tensor in tensors]
            present = {name for tensor in tensors for name in tensor.inds}
            tensors += [W for W in weights if W.inds[0] not in present]
            sides = tuple(_with_new_legs(side, weights) for side in sides)
        if len(tensors) != 2:
            return tensors, sides
        for n, tensor in enumerate(tensors):
            shape = piece_of(tensor, *sides)
            if min(shape.left, shape.right) == 1 and shape.is_worth_reducing:
                tensor = constant(tensor) if self.is_constant else tensor
                tensors[n] = as_weight(tensor, list(shape.legs))
                new = tensors[n].inds[:1]
                left, right = sides
                sides = (left + new, right) if shape.left > 1 else (left, right + new)
        return tensors, sides

    def expect_split(self, holders: Sequence[int]) -> None:
        """Ask the region's reduction for the branches that hang on these tensors."""
        for part in connected_parts(
            self.tn, self.region, set(self.region).difference(holders)
        ):
            if _joints(part, holders):
                self.branches[frozenset(_joints(part, holders))] = None

    def is_trusted(self, inside: Sequence[int], sides: Sides) -> bool:
        """Whether these weights are exact, or are what the user has declared."""
        is_exact = self.is_whole and self.outside(inside, sides).is_exact
        return self.is_declared or is_exact

    def has_gradient(self) -> bool:
        """Whether any tensor that a weight can depend on carries a gradient."""
        if type(self.tn.tensor_map[self.region[0]].data) is np.ndarray:
            return False
        tids = self.tn.tensor_map if self.is_whole else self.region
        return any(requires_grad(self.tn.tensor_map[tid].data) for tid in tids)

    @remembered
    def array(self, inside: Sequence[int], sides: Sides, k: Any) -> Array:
        """The weighted tensors as one constant ``A[k, a, b]``."""
        tensors, (left, right) = self.weighted(inside, sides)
        # An estimate for the region is no weight for a split.
        branches = self.branches if self.outside(inside, sides).is_exact else {}
        A = reduce_region(tensors, k, left, right, self.max_size, branches=branches)
        return stop_gradient(A)

    @remembered
    def outside(self, inside: Sequence[int], sides: Sides) -> Outside:
        """The exact steps, on all that lies behind these legs."""
        has_branches = inside[0] in self.region and len(inside) < len(self.region)
        if not (self.is_whole or has_branches):
            return Outside([], [], [], True)
        side_of = {name: n for n, side in enumerate(sides) for name in side}
        weights = []
        for legs, branch in self.branches.items():
            if branch is not None and any(legs.issubset(side) for side in sides):
                branch = constant(branch)
                weights.append(as_weight(branch, [x for x in branch.inds if x in legs]))
        done = {name for W in weights for name in W.inds}

        tn = self._plain if self.is_whole else self.tn
        start = []
        for tid in inside:
            bonds = bonds_of(tn, tid)
            start += [bonds[x] for x in bonds if x in side_of and x not in done]
        scope = tn.tensor_map if self.is_whole else self.region
        links = reached(tn, start, set(scope).difference(inside))
        may_cancel = self.is_whole and self.is_constant
        remaining = without_isometries(tn, links) if may_cancel else list(links)
        tensors = self._readable(tn, links, remaining, inside)
        is_complete = len(tensors) == len(remaining)
        if len(tensors) < len(links):
            links = reached(tn, start, tensors)
        weights += _reduce_trees(tensors, links, inside, side_of)

        joint: list[Tensor] = []
        large_loops = []
        for part in connected_parts(tn, start, tensors):
            members = [tensors[tid] for tid in part]
            joints = _joints(part, inside)
            has_one_side = len({side_of.get(name) for name in joints}) == 1
            if not (has_one_side or self.is_whole):
                return Outside([], [], [], False)
            weight = self._contracted(members, joints, has_one_side, part)
            if weight is None:
                large_loops += members
            else:
                (weights if has_one_side else joint).append(weight)
        return Outside(weights, joint, large_loops, is_complete)

    @cached_property
    def _plain(self) -> TensorNetwork:
        """The network, or a copy in which hyper-indices and traces are plain bonds."""
        tn = self.tn
        has_trace = any(len(set(t.inds)) < len(t.inds) for t in tn.tensor_map.values())
        if not has_trace and max(map(len, tn.ind_map.values())) <= 2:
            return tn
        outer = set(tn.outer_inds())
        tn = tn.copy()
        for tensor in tn:
            tensor.collapse_repeated_()
            for name in tensor.inds:
                if len(tn.ind_map[name]) == 1 and name not in outer:
                    tensor.sum_reduce_(name)
        return tn.hyperinds_resolve_("tree", output_inds=outer)

    def _readable(
        self, tn: TensorNetwork, links: Links, tids: list[int], inside: Sequence[int]
    ) -> dict[int, Tensor]:
        """These tensors with their gauges, but none with NaN or of a foreign type."""
        tensors = {}
        for tid in tids:
            with suppress(TypeError, ValueError):
                tensors[tid] = self._read(tn.tensor_map[tid])
        if not self.gauges.vectors:
            return tensors
        gauged = self.gauges.on_inner_bonds(list(tensors.values()))
        for tid, tensor in zip(list(tensors), gauged):
            bonds = _bonds_within(links[tid], links, inside)
            leaving = other_legs(tensor, bonds)
            tensors[tid] = self.gauges.on_legs(tensor, leaving, self.power)
        return tensors

    def _read(self, tensor: Tensor) -> Tensor:
        """A tensor of moderate norm, with the backend and precision of the region."""
        like = self.tn.tensor_map[self.region[0]]
        if is_block_sparse(like):
            check_block_sparse([tensor], "tn")
            return scaled(tensor)[0]
        data = as_float(tensor.data, "tn")
        data = moderate(data)[0] if type(data) is np.ndarray else unit(data)
        data = stop_gradient(data) if self.is_constant else data
        if type(data) is not type(like.data) or data.dtype != like.data.dtype:
            model = stop_gradient(any_array(like))
            data = transferred(data, as_complex(model) if is_complex(data) else model)
        return Labelled(data, tensor.inds)

    def _contracted(
        self, tensors: Sequence[Tensor], joints: Group, has_one_side: bool, part: Links
    ) -> Tensor | None:
        """The weight of a part with loops, or None if the part is too large."""
        ends = Counter(name for tensor in tensors for name in tensor.inds)
        loose = tuple(name for name in ends if ends[name] == 1 and name not in joints)
        limit = min(self.max_size, SMALL_LOOPS)
        if has_one_side and part.keys() <= set(self.region):
            limit = self.max_size
        tensors, plan = plan_region(tensors, joints, loose, (), limit)
        is_slow = not has_one_side and plan.work > _LOOP_WORK * len(tensors)
        is_large = max(plan.largest, *map(size_of, tensors)) > limit
        if is_large or (is_slow and not is_traced(any_array(tensors[0]))):
            return None
        whole, _, _ = reduced_tensor(tensors, joints, loose, (), limit, plan)
        return as_weight(whole, joints)


def _joints(part: Links, inside: Collection[int]) -> Group:
    """The bonds from a part to the tensors inside."""
    return tuple(x for bonds in part.values() for x in bonds if bonds[x] in inside)


def _bonds_within(
    bonds: dict[str, int], some: Links, inside: Sequence[int]
) -> dict[str, int]:
    """The bonds that lead to some tensors or to the inside."""
    return {x: end for x, end in bonds.items() if end in some or end in inside}


def _reduce_trees(
    tensors: dict[int, Tensor],
    links: Links,
    inside: Sequence[int],
    side_of: dict[str, int],
) -> list[Tensor]:
    """Move each leaf of ``tensors`` into its neighbour. Returns the last weights."""
    weights = []
    for tid in reversed(links):  # a leaf is farther than its neighbour
        bonds = _bonds_within(links[tid], tensors, inside)
        if len({(end, side_of.get(x)) for x, end in bonds.items()}) != 1:
            continue
        weight = as_weight(tensors.pop(tid), list(bonds))
        (neighbour,) = set(bonds.values())
        if neighbour in tensors:
            tensors[neighbour] = product(weight, tensors[neighbour])
        else:
            weights.append(weight)
    return weights


def _with_new_legs(legs: Group, weights: Sequence[Tensor]) -> Group:
    """The open legs that replace ``legs`` once their weights are attached."""
    own = [W for W in weights if W.inds[1] in legs]
    covered = {name for W in own for name in W.inds[1:]}
    return (*(name for name in legs if name not in covered), *(W.inds[0] for W in own))


def as_environment(
    tn: TensorNetwork,
    region: list[int],
    environment: bool,
    gauges: Gauges | None,
    k: Group,
    max_size: int,
) -> Environment:
    """The environment that these arguments of `fast_disentangle` ask for."""
    is_declared = not check_flag(environment, "environment") or gauges is not None
    # A closed network is no state, so its tensors are no weights for each other.
    is_whole = not is_declared and bool(tn.outer_inds())
    bond_gauges = BondGauges(tn, gauges, k)
    return Environment(tn, region, bond_gauges, is_whole, is_declared, max_size)
