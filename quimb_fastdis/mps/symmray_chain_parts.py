"""What a chain and its list of gates need of symmray's arrays."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from autoray import get_namespace
from quimb.tensor import Tensor

from ..network.symmray_arrays import Index, matrices_by_charge
from ..network.symmray_gates import as_gate, dense_charges
from ..network.tensors import any_array
from ..numerics.backend import Array, convert
from ..numerics.linalg import eigvalsh, gram


def with_blocks(data: Array, function: Callable[[Array], Array]) -> Array:
    """One of symmray's arrays, after a function that converts each block."""
    return data.copy_with(blocks={q: function(x) for q, x in data.blocks.items()})


def stored_numbers(tensor: Tensor) -> int:
    """The number of entries in the tensor's blocks."""
    return sum(math.prod(block.shape) for block in tensor.data.blocks.values())


def bond_weights(tensor: Tensor, name: str) -> Array:
    """The eigenvalues of one leg's density matrix, largest first."""
    matrices = matrices_by_charge(tensor, name).values()
    xp = get_namespace(any_array(tensor))
    weights = xp.concatenate([eigvalsh(gram(M.T)) for M in matrices])
    return weights[xp.argsort(-weights)]


def block_sparse_swap(first: Index, second: Index, like: Tensor) -> Array:
    """The gate that exchanges two legs, with the sign of two odd fermions."""
    parity = like.data.symmetry.parity
    odd_first = [parity(q) for q in dense_charges(first)]
    odd_second = [parity(q) for q in dense_charges(second)]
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
