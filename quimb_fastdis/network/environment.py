"""Gauging some tensors by their environment, which is the rest of the network.

A *weight* is a tensor ``W[new leg, *bonds]`` such that ``W† W`` is the environment
contracted with its conjugate. With the weights attached, the tensors have the norm and
the Schmidt values of the whole state. A gauge of the simple update is a diagonal
weight.
"""

import warnings
from collections.abc import Callable, Collection, MutableMapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from autoray import get_namespace
from quimb.tensor import Tensor, TensorNetwork, rand_uuid

from ..numerics.backend import Array, as_float, common_floats, eps
from ..numerics.checks import TooLargeError, check_finite, check_flag
from ..numerics.entry import warn
from ..numerics.linalg import r_factor, reproducible_eigh
from ..numerics.matrices import dagger
from ..numerics.scale import unit
from ..numerics.tracing import check_eager, stop_gradient
from .legs import Group, Legs, check_no_hyper_index, listed
from .reduce import reduce_region
from .symmray_arrays import as_block_gauge, as_gauge, times_diagonals
from .tensors import fuse, is_block_sparse, without_unit_legs

Gauges: TypeAlias = MutableMapping[str, Array]

# A part with loops is contracted exactly while its arrays have at most this many
# elements, which takes a fraction of a second. A larger part gets belief propagation.
_SMALL_LOOPS = 2**20

# The most iterations of belief propagation, which is quimb's own default.
_MAX_ITERATIONS = 1000


class Environment:
    """No environment: the bonds are taken to be orthonormal.

    Attributes
    ----------
    factors : dict
        Under a tensor's id, the R of its QR decomposition from its weighted outer legs,
        if the reduction of a region has found it. A split then needs no second QR.
    """

    has_weights = False

    def __init__(self) -> None:
        self.factors: dict[int, Tensor] = {}

    def weights(self, tids: Collection[int], bonds: Group) -> list[Tensor]:
        """The weights of bonds that leave one side of a cut, unless diagonal."""
        return []

    def on_bond(self, name: str) -> Array | None:
        """The gauge on a bond, as a diagonal that is in neither of its tensors."""
        return None

    def with_inner_bonds(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The tensors, with the gauges of the bonds between them multiplied in."""
        result = []
        seen: set[str] = set()
        for tensor in tensors:
            result.append(_with_diagonals(tensor, seen, self.on_bond))
            seen.update(tensor.inds)
        return result

    def with_outer_bonds(self, tensor: Tensor, names: Collection[str]) -> Tensor:
        """The tensor, with the diagonal weights of its legs ``names`` multiplied in."""
        return _with_diagonals(tensor, names, self.diagonal_weight)

    def diagonal_weight(self, name: str) -> Array | None:
        """The weight of a bond that leaves a region, if it is a known diagonal."""
        return self.on_bond(name)

    def weighted(
        self, tn: TensorNetwork, region: list[int], legs: Legs
    ) -> tuple[list[Tensor], Group, Group]:
        """The region's tensors with their weights, and the new left and right legs."""
        tensors = [tn.tensor_map[tid] for tid in region]
        if not self.has_weights:
            return tensors, legs.left, legs.right
        outer = {*legs.left, *legs.right}
        # The gate's tensors come last, and so take the gauges of their bonds. A split
        # can then use the other tensors as they are here.
        has_k = [not set(legs.k).isdisjoint(t.inds) for t in tensors]
        order = sorted(range(len(tensors)), key=has_k.__getitem__)
        for n, tensor in zip(order, self.with_inner_bonds([tensors[n] for n in order])):
            tensors[n] = self.with_outer_bonds(tensor, outer)
        on_left = self.weights(region, legs.left)
        on_right = self.weights(region, legs.right)
        for weight in on_left + on_right:
            bonds = set(weight.inds[1:])
            holders = [n for n, t in enumerate(tensors) if bonds.issubset(t.inds)]
            if holders:
                tensors[holders[0]] = times_weight(tensors[holders[0]], weight)
            else:
                tensors.append(weight)
        left = _behind_weights(legs.left, on_left)
        right = _behind_weights(legs.right, on_right)
        return tensors, left, right

    def weigh(self, tids: Collection[int], bonds: Group, tensor: Tensor) -> Tensor:
        """The tensor, with the weights of its ``bonds``, which leave ``tids``."""
        tensor = self.with_outer_bonds(tensor, bonds)
        for weight in self.weights(tids, bonds):
            tensor = times_weight(tensor, weight)
        return tensor


class SimpleUpdate(Environment):
    """The vectors that quimb's simple update keeps on the bonds."""

    has_weights = True

    def __init__(self, tn: TensorNetwork, gauges: Gauges) -> None:
        super().__init__()
        self.tn = tn
        self.gauges = gauges
        self.checked: dict[str, Array] = {}

    def on_bond(self, name: str) -> Array | None:
        if name not in self.gauges:
            return None
        if name not in self.checked:
            self.checked[name] = self._checked_gauge(name)
        return self.checked[name]

    def _checked_gauge(self, name: str) -> Array:
        holder = self.tn.tensor_map[next(iter(self.tn.ind_map[name]))]
        if is_block_sparse(holder):
            return as_block_gauge(self.gauges[name], holder, name)
        label = f"gauges[{name!r}]"
        size = self.tn.ind_size(name)
        diagonal = as_float(self.gauges[name], label)
        if tuple(diagonal.shape) != (size,):
            raise ValueError(
                f"{label} has the shape {tuple(diagonal.shape)}, but its bond has the "
                f"size {size}. Find the gauges anew, with gauge_all_simple_."
            )
        check_finite(diagonal, label)
        return as_gauge(diagonal, holder.data)


class BalancedGauges(SimpleUpdate):
    """The same state, with only the root of each gauge as the weight of its bond.

    Around a loop, the gauges of a state such as GHZ shrink to rounding errors, and the
    tensors grow to make up for it. The roots of the gauges still show both parts of the
    state.
    """

    def diagonal_weight(self, name: str) -> Array | None:
        gauge = self.on_bond(name)
        return None if gauge is None else gauge**0.5


class RestOfNetwork(Environment):
    """The rest of the network as the environment.

    A part of the rest that touches only one side of the cut is contracted exactly. On a
    tree every part is of this kind. Any other part is replaced by the messages of
    quimb's belief propagation.
    """

    has_weights = True

    def __init__(self, tn: TensorNetwork, region: list[int], max_size: int) -> None:
        super().__init__()
        check_no_hyper_index(tn, tn.ind_map)
        self.tn = tn
        self.region = set(region)
        self.max_size = max_size
        self.known: dict[tuple[frozenset[int], frozenset[str]], list[Tensor]] = {}

    def weights(self, tids: Collection[int], bonds: Group) -> list[Tensor]:
        inside = frozenset(tids)
        waiting = [name for name in bonds if len(self.tn.ind_map[name]) == 2]
        key = inside, frozenset(waiting)
        if key in self.known:
            return self.known[key]
        found = []
        while waiting:
            part, joints = self._part_behind(waiting[0], inside)
            touches_one_side = set(joints) <= set(waiting)
            exact = self._exact(part, joints) if touches_one_side else None
            if exact is None:
                found += [self._message(n, inside) for n in waiting if n in joints]
            elif exact.ndim > 1:  # bonds of size 1 need no weight
                found.append(exact)
            waiting = [name for name in waiting if name not in joints]
        self.known[key] = found
        return found

    def _part_behind(
        self, bond: str, inside: frozenset[int]
    ) -> tuple[list[int], Group]:
        """The tensors that a bond leads to, and all of their bonds to the inside."""
        part = [tid for tid in self.tn.ind_map[bond] if tid not in inside]
        seen = set(part)
        joints = []
        for tid in part:  # the list grows as the search goes on
            for name in self.tn.tensor_map[tid].inds:
                for other in self.tn.ind_map[name]:
                    if other in inside:
                        joints.append(name)
                    elif other not in seen:
                        seen.add(other)
                        part.append(other)
        return part, tuple(joints)

    def _exact(self, part: list[int], joints: Group) -> Tensor | None:
        """The weight of a part, or None if it has loops and is too large."""
        tensors = [constant_copy(self.tn.tensor_map[tid]) for tid in part]
        holders = {name: self.tn.ind_map[name] for t in tensors for name in t.inds}
        loose = tuple(name for name, tids in holders.items() if len(tids) == 1)
        edges = {frozenset(tids) for tids in holders.values() if len(tids) == 2}
        is_tree = len(edges) == len(part)  # with the inside as one more node
        limit = self.max_size
        if not is_tree and not self.region.issuperset(part):
            limit = min(limit, _SMALL_LOOPS)
        joints = tuple(name for name in joints if self.tn.ind_size(name) > 1)
        tensors = [without_unit_legs(tensor) for tensor in tensors]
        try:
            A = reduce_region(tensors, joints, loose, (), limit)
        except TooLargeError:
            if is_tree:
                raise
            return None
        W = unit(r_factor(A[:, :, 0].T))  # [new leg, joints]
        sizes = [self.tn.ind_size(name) for name in joints]
        return Tensor(W.reshape(-1, *sizes), (rand_uuid(), *joints))

    def _message(self, bond: str, inside: frozenset[int]) -> Tensor:
        """The weight of one bond: the root of the message that enters through it."""
        (tid,) = inside.intersection(self.tn.ind_map[bond])
        message = self._messages[bond, self._copies[tid]]
        if not get_namespace(message).isfinite(message).all():
            raise ValueError("The network is zero, and so has no environment.")
        w, V = reproducible_eigh(message + dagger(message))
        return Tensor(abs(w)[:, None] ** 0.5 * dagger(V), (rand_uuid(), bond))

    @cached_property
    def _copies(self) -> dict[int, int]:
        return {tid: n for n, tid in enumerate(self.tn.tensor_map)}

    @cached_property
    def _messages(self) -> dict[tuple[str, int], Array]:
        from quimb.tensor.belief_propagation import D2BP

        arrays = common_floats([constant_copy(t).data for t in self.tn], "tn")
        for x in arrays:
            check_eager(x, "The environment of a network with loops")
        plain = TensorNetwork([Tensor(x, t.inds) for x, t in zip(arrays, self.tn)])
        with np.errstate(invalid="ignore", divide="ignore"), warnings.catch_warnings():
            # quimb's own warning would point at a line of quimb.
            warnings.filterwarnings("ignore", "Belief propagation did not converge")
            propagation = D2BP(plain, optimize="auto")
            tol = eps(arrays[0]) ** 0.7
            propagation.run(_MAX_ITERATIONS, tol=tol, tol_rolling_diff=0.0)
        if not propagation.converged:
            warn(
                f"Belief propagation did not converge in {_MAX_ITERATIONS} iterations, "
                "so the environment is approximate. Pass gauges instead, or name more "
                "of the network's legs."
            )
        return propagation.messages


def _with_diagonals(
    tensor: Tensor, names: Collection[str], diagonal_of: Callable[[str], Array | None]
) -> Tensor:
    found = {name: diagonal_of(name) for name in tensor.inds if name in names}
    diagonals = {name: x for name, x in found.items() if x is not None}
    return times_diagonals(tensor, diagonals) if diagonals else tensor


def times_weight(tensor: Tensor, weight: Tensor) -> Tensor:
    """The contraction of a tensor with a weight, all of whose bonds it holds."""
    new, *bonds = weight.inds
    data, W = common_floats([tensor.data, weight.data], "tn")
    rest = [name for name in tensor.inds if name not in bonds]
    M = fuse(data, tensor.inds, (rest, bonds)) @ W.reshape(len(W), -1).T
    shape = [size for name, size in zip(tensor.inds, data.shape) if name not in bonds]
    return Tensor(M.reshape(*shape, -1), (*rest, new))


def constant_copy(tensor: Tensor) -> Tensor:
    """The tensor with norm 1, and without a gradient."""
    return Tensor(unit(stop_gradient(as_float(tensor.data, "tn"))), tensor.inds)


def _behind_weights(legs: Group, weights: Sequence[Tensor]) -> Group:
    """The new open legs that replace ``legs`` once the weights are attached."""
    covered = {name for weight in weights for name in weight.inds[1:]}
    bare = [name for name in legs if name not in covered]
    new = [weight.inds[0] for weight in weights]
    return (*bare, *new)


def as_environment(
    tn: TensorNetwork,
    region: list[int],
    environment: bool,
    gauges: Gauges | None,
    k: Group,
    max_size: int,
) -> Environment:
    """The environment that these arguments of `fast_disentangle` ask for."""
    whole = check_flag(environment, "environment")
    if gauges is None:
        return RestOfNetwork(tn, region, max_size) if whole else Environment()
    if whole:
        raise ValueError(
            "Pass environment=True or gauges, not both: each gauges the bonds."
        )
    if not isinstance(gauges, MutableMapping):
        raise TypeError(
            f"gauges must be a dict from bonds to vectors, not {gauges!r}. "
            "tn.gauge_all_simple_(gauges=gauges) fills an empty one."
        )
    gauged = [name for name in k if name in gauges]
    if gauged:
        raise ValueError(
            f"gauges has a vector on {listed(gauged)} of k_inds, which a gate would "
            "not leave diagonal. Move it into tn first, and delete it from gauges."
        )
    return SimpleUpdate(tn, gauges)
