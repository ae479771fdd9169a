"""The fewest CNOTs for each gate of a circuit, and their count.

Up to one-qubit gates, a gate is ``exp(i(a XX + b YY + c ZZ))``. It takes 3 CNOTs, 2 if
one of the angles is zero, 1 if they are (π/4, 0, 0), and none if all are zero (Shende,
Markov and Bullock, quant-ph/0308033). If an input qubit is still zero, half of the
gate's columns are free, and can be chosen to save CNOTs (Iten et al.,
arXiv:1501.06911).
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.linalg import schur

from ..mps.base_chain import Gate
from ..mps.chain import sites_of
from ..mps.fit.optimize import Ansatz
from ..numerics.linalg import polar, svd
from ..numerics.matrices import dagger, phase

# In this basis, products of one-qubit gates are real and XX, YY and ZZ are diagonal.
_MAGIC = 0.5**0.5 * np.array(
    [
        [1, 0, 0, 1j],
        [0, 1j, 1, 0],
        [0, 1j, -1, 0],
        [1, 0, 0, -1j],
    ]
)

# The diagonals of XX, YY and ZZ in the magic basis, in some order.
_SIGNS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])

# In the computational basis: the diagonal of ZZ, and X, Y, Z and the CNOT.
_ZZ = np.array([1, -1, -1, 1])
_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_CNOT = np.eye(4)[[0, 1, 3, 2]]

# An angle is rounded to a value that saves a CNOT if it is this near. Rounding errors
# then do not decide the count.
SNAP = 1e-6

# Qiskit drops angles whose squares sum to less than this: an infidelity of 1e-9.
_NEGLIGIBLE = 1.25e-9

# Qiskit's passes together can drop larger angles, but none above this.
WIDE_SNAP = 2e-4


def with_fewest_cnots(
    ansatz: Ansatz, snap: float
) -> tuple[list[Gate], dict[int, np.ndarray]]:
    """Gates that prepare the same state from zeros, with the fewest CNOTs.

    Also returns the one-qubit gates of the sites that no two-qubit gate reaches.
    """
    eye = np.eye(2)
    # The rotations that prepare the start. Each goes into its qubit's first gate.
    rotations = dict(enumerate(_rotation(site) for site in ansatz.start.sites))
    gates: list[np.ndarray] = []
    # For each qubit: its last entangling gate, and the one-qubit gates since then.
    last: dict[int, int] = {}
    since = [eye] * len(rotations)
    # For each entangling gate: which inputs were zero, and the one-qubit gates before
    # it.
    were_in_zero: dict[int, tuple[bool, bool]] = {}
    behind: dict[int, np.ndarray] = {}
    for n, (gate, i) in enumerate(ansatz.gates):
        rotation = np.kron(rotations.pop(i, eye), rotations.pop(i + 1, eye))
        local = np.kron(since[i], since[i + 1])
        gate = gate @ rotation @ local
        in_zero = i not in last, i + 1 not in last
        follows_on_its_bond = not any(in_zero) and last[i] == last[i + 1]
        if follows_on_its_bond:  # the two gates merge into the later one
            m = last[i]
            gate = gate @ gates[m] @ behind[m]
            local = local @ behind[m]
            gates[m] = np.eye(4, dtype=gate.dtype)
            in_zero = were_in_zero[m]
        gate = _snapped(_completed(gate, in_zero), snap)
        gates.append(gate @ dagger(local))
        if cnot_count(gate) or (follows_on_its_bond and not all(in_zero)):
            last[i] = last[i + 1] = n
            since[i] = since[i + 1] = eye
            were_in_zero[n] = in_zero
            behind[n] = local
        else:
            since[i : i + 2] = _factors(gate)
    return list(map(Gate, gates, sites_of(ansatz.gates))), rotations


def cnot_count(gate: np.ndarray) -> int:
    """The CNOTs that a two-qubit gate takes."""
    angles = _angles(gate)[0]
    c, b, a = np.sort(abs(_from_multiple(angles, np.pi / 2)))
    if b * b + c * c >= _NEGLIGIBLE:
        return 2 if c < SNAP else 3
    if a * a + b * b + c * c < _NEGLIGIBLE:
        return 0
    return 1 if np.pi / 4 - a < SNAP else 2


def cnot_depth(gates: Sequence[Gate]) -> int:
    """The most CNOTs that must follow one another."""
    depth = Counter[int]()
    for matrix, i in gates:
        count = cnot_count(matrix)
        if count:
            depth[i] = depth[i + 1] = max(depth[i], depth[i + 1]) + count
    return max(depth.values(), default=0)


def _rotation(qubit: np.ndarray) -> np.ndarray:
    """A unitary that turns zero into this state."""
    a, b = qubit.reshape(2) / np.linalg.norm(qubit)
    return np.array([[a, -b.conj()], [b, a.conj()]])


def _from_multiple(angles: np.ndarray, unit: float) -> np.ndarray:
    return angles - unit * np.round(angles / unit)


def _squared(gate: np.ndarray) -> np.ndarray:
    """``UᵀU`` in the magic basis, where U is the gate with the determinant 1."""
    U = dagger(_MAGIC) @ gate @ _MAGIC
    return U.T @ U / np.sqrt(np.linalg.det(U))


def _angles(gate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The three angles, in any order, and the eigenvectors of the entangling part."""
    T, V = schur(_squared(gate), output="complex")
    phases = np.angle(T.diagonal()) / 2
    phases[0] -= phases.sum()
    return _SIGNS @ phases / 4, _MAGIC @ V


def _snapped(gate: np.ndarray, snap: float) -> np.ndarray:
    angles, V = _angles(gate)
    excess = _from_multiple(angles, np.pi / 4)
    excess[abs(excess) >= snap] = 0
    result = gate @ (V * np.exp(-1j * excess @ _SIGNS)) @ dagger(V)
    return result if np.iscomplexobj(gate) else polar(result.real)


def _factors(M: np.ndarray) -> list[np.ndarray]:
    """Unitaries on the two qubits, whose product is nearest to M."""
    by_qubit = M.reshape(2, 2, 2, 2).swapaxes(1, 2)  # [out, in, out', in']
    u, _, vh = svd(by_qubit.reshape(4, 4))
    return [polar(u[:, 0].reshape(2, 2)), polar(vh[0].reshape(2, 2))]


def _completed(gate: np.ndarray, in_zero: tuple[bool, bool]) -> np.ndarray:
    """The cheapest gate that acts like ``gate``, given which input qubits are zero."""
    if all(in_zero):
        u, s, vh = svd(gate[:, 0].reshape(2, 2))
        local = np.kron(u, vh.T)
        if s[1] < SNAP:  # a product state
            return local
        return local @ _CNOT @ np.kron(_rotation(s), np.eye(2))
    if not any(in_zero):
        return gate
    # 1 for the columns of the gate that matter, and 0 for the free ones.
    used = np.kron(*([1, 0] if is_zero else [1, 1] for is_zero in in_zero))
    product = np.kron(*_factors(gate * used))
    if abs((product - gate) * used).max() < SNAP:
        return product
    controlled = _with_one_cnot(gate, in_zero[0])
    if controlled is not None:
        return controlled
    if cnot_count(gate) < 3:
        return gate
    # On a qubit in zero, exp(i t ZZ) is a one-qubit gate. So it can rotate the free
    # columns without changing the state. Some t makes the trace real, and one of the
    # three angles is then zero.
    free = _ZZ * (1 - used)

    def rotated(t: float) -> np.ndarray:
        return gate * np.exp(2j * t * free)

    def smallest_angle(U: np.ndarray) -> float:
        return abs(_from_multiple(_angles(U)[0], np.pi / 2)).min()

    cos = np.trace(_squared(rotated(0))).imag
    sin = np.trace(_squared(rotated(np.pi / 4))).imag
    options = [rotated(np.arctan2(-cos, sign * sin) / 2) for sign in (1, -1)]
    return min(options, key=smallest_angle)


def _with_one_cnot(gate: np.ndarray, first_is_zero: bool) -> np.ndarray | None:
    """A gate of one CNOT that acts like ``gate`` when one qubit is zero, or None.

    Such a gate exists if the isometry V maps some basis ``c_k`` of the other qubit to
    products ``a_k ⊗ b_k`` with orthogonal ``a_k``. The ``a_k`` are then the
    eigenvectors of a Pauli operator ``n·P`` that keeps the range of V.
    """
    order = [0, 2, 1, 3] if first_is_zero else [0, 1, 2, 3]
    V = gate[order][:, order][:, ::2]  # with the zero qubit second
    moved = np.kron(_PAULIS, np.eye(2)) @ V
    leak = (moved - V @ dagger(V) @ moved).reshape(3, -1)
    u, s, _ = svd(np.hstack([leak.real, leak.imag]))
    pauli = np.tensordot(u[:, -1], _PAULIS, 1)
    a = np.linalg.eigh(pauli if np.iscomplexobj(gate) else pauli.real)[1]
    result = np.zeros_like(gate)
    branches = (dagger(a) @ V.reshape(2, 4)).reshape(2, 2, 2)  # [k, b, c]
    for k, branch in enumerate(branches):
        b, _, c = svd(branch)
        if not k:
            target = rotation = _rotation(b[:, 0])
        else:  # the two branches differ by a traceless gate, as in a CNOT
            x, y = dagger(rotation) @ b[:, 0]
            target = rotation @ np.array([[x, phase(x) ** 2 * y.conj()], [y, -x]])
        result += np.kron(np.outer(a[:, k], c[0]), target)
    if s[-1] > SNAP or abs(result[:, ::2] - V).max() > SNAP:
        return None
    if abs(result @ dagger(result) - np.eye(4)).max() > SNAP:
        return None
    return polar(result)[order][:, order]
