"""A user's list of gates: read, checked against their sites, and converted."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from quimb.tensor import Tensor

from ..network.symmray_arrays import Index, check_block_sparse, to_dense, with_one_dtype
from ..network.tensors import any_array
from ..numerics.backend import Array, as_float
from ..numerics.checks import check_finite, check_int
from ..numerics.matrices import dagger, identity
from ..numerics.tracing import beside, stop_gradient, transferred
from .base_chain import Gate
from .symmray_chain_parts import acts_on, inverse_gate, with_blocks

# A gate counts as unitary up to this error, which covers single precision.
_UNITARY = 1e-4


class Entry(NamedTuple):
    """An array as the user gave it, its two sites, and its name for an error."""

    array: Any
    first: int
    second: int
    name: str


def read_gates(gates: Any, length: int, owner: str) -> list[Entry]:
    """The entries of a list, on neighbours among the ``length`` sites of ``owner``."""
    if not isinstance(gates, Iterable):
        raise TypeError(f"gates must be a list of (array, (i, i + 1)), not {gates!r}.")
    entries = []
    for number, entry in enumerate(gates):
        name = f"gates[{number}]"
        if hasattr(entry, "shape"):
            raise TypeError(
                f"{name} must be a pair (array, (i, i + 1)), but is an array. One gate "
                "needs a list too: [(array, (i, i + 1))]."
            )
        try:
            array, (i, j) = entry
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a pair (array, (i, i + 1)).") from None
        if isinstance(array, Tensor):
            raise TypeError(
                f"{name} holds a quimb Tensor, but a gate is a plain array. Pass the "
                "tensor's data, with its outputs first."
            )
        i = check_int(i, f"A site of {name}", 0)
        j = check_int(j, f"A site of {name}", 0)
        if abs(i - j) != 1 or max(i, j) >= length:
            raise ValueError(
                f"{name} is on the sites {i, j}, which must be neighbours among the "
                f"{length} of {owner}."
            )
        entries.append(Entry(array, i, j, name))
    return entries


def dense_gates(
    entries: Sequence[Entry], sizes: Sequence[int], like: Array, inverse: bool = False
) -> list[Gate]:
    """The gates, or the gates that undo them, for dense sites of these sizes."""
    sizes = list(sizes)
    gates = []
    for array, i, j, name in entries[::-1] if inverse else entries:
        G = stop_gradient(as_float(beside(array, like), name))
        dims = sizes[i], sizes[j]
        k = math.prod(dims)
        swap_shape = (*dims, *dims[::-1]) if inverse else (*dims[::-1], *dims)
        if tuple(G.shape) not in (dims * 2, swap_shape, (k, k)):
            raise ValueError(
                f"{name} must have the shape {dims * 2}, not {tuple(G.shape)}."
            )
        check_finite(G, name)
        outputs = dims[::-1] if tuple(G.shape) == swap_shape else dims
        G = G.reshape(k, k)
        if inverse:
            _check_unitary(G, name)
            G = dagger(G)
        sizes[i] = outputs[0]
        sizes[j] = outputs[1]
        G = G.reshape(*outputs, *dims)
        if i > j:
            G = G.swapaxes(0, 1).swapaxes(2, 3)
        gates.append(Gate(G.reshape(k, k) if outputs == dims else G, min(i, j)))
    return gates


def block_sparse_gates(
    entries: Sequence[Entry], indices: Sequence[Index], like: Tensor, inverse: bool
) -> list[Gate]:
    """The result of `dense_gates` for symmray's sites, which have these indices."""
    indices = list(indices)
    gates = []
    for G, i, j, name in entries[::-1] if inverse else entries:
        if type(G) is not type(like.data) or G.ndim != 4:
            raise TypeError(
                f"{name} must be a {type(like.data).__name__} with four legs, since "
                f"psi has such arrays. It is a {type(G).__name__}."
            )
        check_block_sparse([Tensor(G, "ijkl")], name)
        labelled = Tensor(with_blocks(G, partial(beside, like=any_array(like))), "ijkl")
        (labelled,) = with_one_dtype([labelled])
        matrix = to_dense(labelled, ("ij", "kl"))
        check_finite(matrix, name)
        G = labelled.data
        if inverse:
            _check_unitary(matrix, name)
            G = inverse_gate(G)
        if not acts_on(G, [indices[i], indices[j]]):
            raise ValueError(
                f"{name} does not fit the sites {i, j}: its legs lack some of their "
                "charges, or have other sizes or directions."
            )
        indices[i], indices[j] = G.indices[:2]
        gates.append(Gate(G.transpose((1, 0, 3, 2)) if i > j else G, min(i, j)))
    return gates


def converted_gates(gates: Iterable[Gate], like: Array) -> list[Gate]:
    """Copies of dense or block-sparse gates, with the backend and dtype of ``like``."""

    def copy(x: Array) -> Array:
        return transferred(1 * x, like)

    copies = []
    for G, i in gates:
        has_blocks = hasattr(G, "blocks")
        copies.append(Gate(with_blocks(G, copy) if has_blocks else copy(G), i))
    return copies


def _check_unitary(G: Array, name: str) -> None:
    error = float(abs(dagger(G) @ G - identity(G.shape[1], G)).max())
    if error > _UNITARY:
        raise ValueError(
            f"inverse=True applies adjoints, but {name} is not unitary: G† G is "
            f"{error:.1e} from 1."
        )
