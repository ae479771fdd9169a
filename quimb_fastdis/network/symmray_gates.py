"""Gates as symmray's arrays, with a fermion's signs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from quimb.tensor import Tensor

from ..arrays.charges import LegCharges, Sectors, as_symmetry, sectors_of
from ..numerics.backend import Array, resolved
from ..numerics.matrices import dagger
from .symmray_arrays import Index, blocks_of


def sectors_of_legs(
    like: Tensor, left: Sequence[Index], right: Sequence[Index]
) -> Sectors:
    """The sectors of a gate on these legs, in the order of their dense states."""
    symmetry = as_symmetry(type(like.data.symmetry).__name__)

    def charges(index: Index) -> LegCharges:
        sign = -1 if index.dual else 1
        return tuple(
            symmetry.sum(tuple(sign * int(q) for q in np.atleast_1d(charge)))
            for charge in dense_charges(index)
        )

    on_left = symmetry.fused([charges(index) for index in left])
    on_right = symmetry.fused([charges(index) for index in right])
    return sectors_of(on_left, on_right, symmetry)


def dense_charges(index: Index) -> list[Any]:
    """symmray's charge for each state of a leg, in the order of ``to_dense``."""
    return [q for q, size in sorted(index.chargemap.items()) for _ in range(size)]


def as_gate(
    U: Array, indices: Sequence[Index], like: Tensor, new: Sequence[Index] = ()
) -> Array:
    """The symmray array ``[outputs, inputs]`` that acts on these legs as U does.

    The outputs have the indices ``new`` or, by default, the same as the inputs.
    """
    legs = [*(new or indices), *(index.conj() for index in indices)]
    symmetry = like.data.symmetry
    dense = resolved(U.reshape([index.size_total for index in legs]))
    neutral = symmetry.combine()
    gate = type(like.data)(  # symmray contracts only arrays of one class
        indices=legs,
        charge=neutral,
        blocks=blocks_of(dense, legs, symmetry, neutral),
        symmetry=symmetry,
    )
    if like.data.fermionic:
        # symmray contracts pairs of legs from the inside outwards, which exchanges
        # legs. It also adds a sign for each pair whose ket comes first. These phases
        # cancel both kinds of sign.
        count = len(indices)
        outputs = range(count)
        inputs = range(count, 2 * count)
        gate = gate.phase_transpose((*outputs, *reversed(inputs)))
        gate = gate.phase_flip(*(n for n, x in zip(inputs, indices) if x.dual))
    return gate


def adjoint_gate(U: Array, indices: Sequence[Index], like: Tensor) -> Array:
    """The inverse of `as_gate`'s result, with its inputs first."""
    count = len(indices)
    inverse = as_gate(dagger(U), indices, like)
    return inverse.transpose((*range(count, 2 * count), *range(count)))
