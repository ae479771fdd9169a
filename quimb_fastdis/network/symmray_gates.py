"""Gates as symmray's arrays, with a fermion's signs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from quimb.tensor import Tensor

from ..arrays.charges import LegCharges, Sectors, as_symmetry, sectors_of
from ..numerics.backend import (
    Array,
    convert,
    resolved,
)
from ..numerics.matrices import dagger
from .symmray_arrays import (
    Index,
    blocks_of,
)
from .tensors import any_array


def sectors_of_legs(
    like: Tensor, left: Sequence[Index], right: Sequence[Index]
) -> Sectors:
    """The sectors of a gate on these legs, in the order of their dense states."""
    symmetry = as_symmetry(type(like.data.symmetry).__name__)

    def charges(index: Index) -> LegCharges:
        sign = -1 if index.dual else 1
        return tuple(
            symmetry.sum(tuple(sign * int(q) for q in np.atleast_1d(charge)))
            for charge in _dense_charges(index)
        )

    on_left = symmetry.fused([charges(index) for index in left])
    on_right = symmetry.fused([charges(index) for index in right])
    return sectors_of(on_left, on_right, symmetry)


def _dense_charges(index: Index) -> list[Any]:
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


def swap_gate(first: Index, second: Index, like: Tensor) -> Array:
    """The gate that exchanges two legs, with the sign of two odd fermions."""
    parity = like.data.symmetry.parity
    odd_first = [parity(q) for q in _dense_charges(first)]
    odd_second = [parity(q) for q in _dense_charges(second)]
    signs = 1 - 2 * like.data.fermionic * np.outer(odd_first, odd_second)
    U = np.diag(signs.ravel()).reshape(*signs.shape, -1).swapaxes(0, 1)
    return as_gate(convert(U, any_array(like)), [first, second], like, [second, first])


def inverse_gate(gate: Array) -> Array:
    """The adjoint of a gate on two legs. For fermions, ``gate.H`` is another gate."""
    inverse = gate.conj().transpose((2, 3, 0, 1))
    if not gate.fermionic:
        return inverse
    # `conj` is right for legs that are kets. Each bra among them adds a sign.
    outputs = [n for n in (0, 1) if inverse.indices[n].dual]
    inputs = [n for n in (2, 3) if not inverse.indices[n].dual]
    return inverse.phase_flip(*outputs, *inputs)


def acts_on(gate: Array, indices: Sequence[Index]) -> bool:
    """Whether the inputs of a gate fit these legs. symmray would drop what does not."""
    return gate.ndim == 2 * len(indices) and all(
        own.dual != index.dual and index.chargemap.items() <= own.chargemap.items()
        for own, index in zip(gate.indices[len(indices) :], indices)
    )


def adjoint_gate(U: Array, indices: Sequence[Index], like: Tensor) -> Array:
    """The inverse of `as_gate`'s result, with its inputs first."""
    count = len(indices)
    inverse = as_gate(dagger(U), indices, like)
    return inverse.transpose((*range(count, 2 * count), *range(count)))
