"""A gate's legs, which lead from labelled tensors to a plain `Problem` and back."""

from collections.abc import Sequence
from typing import NamedTuple

from quimb.tensor import Tensor

from ..arrays.charges import (
    ChargesLike,
    Sectors,
    Symmetry,
    check_no_charges,
    read_charges,
    sectors_of,
)
from ..arrays.problem import Problem
from ..numerics.backend import Array, Dims, resolved
from .environment import Environment, Sides
from .insertion.holders import Holders, group_sizes
from .legs import Group, Legs
from .symmray_arrays import Index, check_block_sparse, widest_index
from .symmray_gates import adjoint_gate, as_gate, sectors_of_legs
from .tensors import is_block_sparse


class GateLegs(NamedTuple):
    """The legs ``k``, the sizes of the gate's outputs, and any charge sectors.

    For symmray's arrays, ``indices`` has the full index of each leg, and the gate gets
    the class of ``like``.
    """

    k: Group
    dims: Dims
    sectors: Sectors | None
    like: Tensor
    indices: dict[str, Index] | None = None

    def problem(
        self, environment: Environment, inside: Sequence[int], cuts: Sequence[Sides]
    ) -> Problem:
        """The weighted tensors ``inside``, as one ``A[k, a, b]`` for each cut."""
        arrays = [environment.array(inside, x, self.indices or self.k) for x in cuts]
        return Problem(tuple(arrays), self.dims, self.sectors)

    def for_users(self, U: Array) -> Array:
        """``U[(i, j), k]`` as ``[i, j, k]``, or as symmray's ``[outputs, inputs]``."""
        if self.indices is None:
            return resolved(U.reshape(*self.dims, -1))
        return as_gate(U, list(self.indices.values()), self.like)

    def at_ends(self, U: Array, ends: list[Holders]) -> list[Array]:
        """Each end's gate ``[out, k]``. Across the bonds, the second gate undoes U."""
        if self.indices is None:
            gate = U.reshape(*ends[0].out.values(), *ends[0].k.values())
            return [resolved(gate.conj() if n else gate) for n in range(len(ends))]
        indices = list(self.indices.values())
        makers = (as_gate, adjoint_gate)[: len(ends)]
        return [make(U, indices, self.like) for make in makers]


def read_gate_legs(
    legs: Legs,
    ends: list[Holders],
    region: list[int],
    dims: Dims,
    charges: ChargesLike,
    symmetry: Symmetry,
) -> GateLegs:
    """The gate's legs with their charges, from ``charges`` or from symmray's arrays."""
    tn, _, k, out, *_ = ends[0]
    like = tn.tensor_map[region[0]]
    if charges is None and not is_block_sparse(like):
        return GateLegs(legs.k, dims, None, like)
    if group_sizes(legs, k) != dims:
        raise ValueError(
            f"dims={dims} would split legs with charges anew. Leave out dims, and give "
            "k_inds as two legs or two groups of legs."
        )
    if not is_block_sparse(like):
        of_leg = read_charges(charges, symmetry, k)
        left, right = (symmetry.fused([of_leg[x] for x in g]) for g in legs.k_groups)
        return GateLegs(legs.k, dims, sectors_of(left, right, symmetry), like)

    check_no_charges(charges)
    if list(out) != list(k) and any(len(group) != 1 for group in legs.k_groups):
        raise ValueError(
            "out_inds would fuse legs with charges. Leave it out, and they keep their "
            "names."
        )
    holders = [tensor for end in ends for tensor in end.tensors]
    check_block_sparse([tn.tensor_map[tid] for tid in region] + holders, "tn")
    indices = {x: widest_index([t for t in holders if x in t.inds], x) for x in legs.k}
    sectors = sectors_of_legs(like, *([indices[x] for x in g] for g in legs.k_groups))
    dims = len(sectors.left), len(sectors.right)
    return GateLegs(legs.k, dims, sectors, like, indices)
