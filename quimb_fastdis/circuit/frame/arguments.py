"""Checks of the arguments of `CircuitCliffordMPS`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from quimb.tensor import MatrixProductState

from ...mps.chain import Chain
from ...mps.mps_chain import MpsChain
from ...mps.readers.as_mps import as_mps
from ...network.tensors import is_block_sparse
from ...numerics.backend import as_float
from ...numerics.checks import check_int, check_size
from ...numerics.split import EXACT
from ...numerics.tracing import to_host


def chain_of(psi0: Any, max_size: int) -> tuple[Chain, MatrixProductState]:
    """A state of qubits as a complex chain in NumPy, and as quimb's open MPS."""
    psi = as_mps(psi0, max_size=max_size)
    if not isinstance(psi, MatrixProductState) or is_block_sparse(psi[0]):
        raise TypeError("psi0 must be a state of dense arrays, and not an operator.")
    if {psi.phys_dim(i) for i in range(psi.L)} != {2}:
        raise ValueError("psi0 must be a state of qubits, whose sites have the size 2.")

    def convert(x: Any) -> np.ndarray:
        return to_host(x).astype(complex)

    source = MpsChain(psi, 0, EXACT, max_size, no_gradient=True, convert=convert)
    if source.is_zero():
        raise ValueError("psi0 is zero, so it is not a state.")
    chain = Chain(source.sites, 0, EXACT, max_size)
    chain.log_norm += source.log_norm + psi.exponent * np.log(10)
    return chain, psi


def as_qubits(where: Iterable[Any], count: int) -> list[int]:
    """Distinct numbers of qubits, in a circuit of ``count`` qubits."""
    qubits = [q if type(q) is int else check_int(q, "A qubit", None) for q in where]
    if qubits and not (min(qubits) >= 0 and max(qubits) < count):
        raise ValueError(f"The qubits must be from 0 to {count - 1}, not {qubits}.")
    if len(set(qubits)) < len(qubits):
        raise ValueError(f"The qubits must all differ, but they are {qubits}.")
    return qubits


def as_matrix(
    array: Any, qubits: Sequence[int], name: str, max_size: int
) -> tuple[np.ndarray, float]:
    """A complex matrix on these qubits, and the eps of the precision that it had."""
    if not isinstance(array, np.ndarray):
        is_parametrized = hasattr(array, "params")
        array = to_host(as_float(array.data if is_parametrized else array, name))
    size = 2 ** len(qubits)
    if not qubits or array.shape not in ((size, size), (2,) * 2 * len(qubits)):
        raise ValueError(
            f"{name} of shape {array.shape} does not fit the qubits {qubits}."
        )
    check_size(array.size, max_size, name, "Use fewer qubits")
    is_single = array.dtype.char in "fF"
    precision = 2.0**-23 if is_single else 2.0**-52
    return np.asarray(array, complex).reshape(size, size), precision


def as_string(paulis: Any, count: int) -> tuple[str, list[int]]:
    """The letters of a Pauli string as Stim writes them, and their qubits."""
    if isinstance(paulis, str):
        if len(paulis) != count:
            raise ValueError(
                f"paulis has {len(paulis)} letters, for a circuit of {count} qubits. "
                'For some of the qubits, pass a dict such as {0: "X", 3: "Y"}.'
            )
        paulis = dict(enumerate(paulis))
    if not isinstance(paulis, Mapping):
        raise TypeError(f"paulis must be a str or a dict, not {type(paulis).__name__}.")
    letters = [str(letter).upper().replace("I", "_") for letter in paulis.values()]
    if not set(letters) <= set("_XYZ"):
        raise ValueError("paulis may hold only the letters I, X, Y and Z.")
    return "".join(letters), as_qubits(paulis, count)


def as_bits(b: Iterable[Any], count: int) -> list[int]:
    """One bit for each qubit."""
    bits = [str(bit) for bit in b]
    if len(bits) != count or not set(bits) <= {"0", "1"}:
        raise ValueError(f"b must be a string of {count} bits, not {b!r}.")
    return [int(bit) for bit in bits]
