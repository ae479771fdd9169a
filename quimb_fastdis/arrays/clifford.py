"""The best two-qubit Clifford gate (Qian, Huang and Qin, arXiv:2405.09217).

One-qubit gates on the outputs change no entropy. Up to one-qubit gates there are only
20 Clifford gates: the identity, ``exp(iπ/4 P⊗Q)`` for the 9 pairs of Paulis, and each
of these ten followed by a swap.
"""

from functools import cache
from itertools import product

import numpy as np
from autoray import get_namespace

from ..numerics.backend import Array, eps, is_complex
from ..numerics.jit import jit_checked
from ..numerics.matrices import Table
from .cuts.cut import DenseCut, compact, mean
from .cuts.quartic_cut import QuarticCut
from .objectives import Cost

_PAULIS = {
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


@cache
def clifford_gates(real: bool) -> Table:
    """One gate of each class, the identity first. The YY classes have no real gate."""
    one = np.eye(2)
    gates: list[np.ndarray] = [np.eye(4)]
    for (p, P), (q, Q) in product(_PAULIS.items(), repeat=2):
        if (p == "Y") != (q == "Y"):
            gates.append((np.eye(4) + 1j * np.kron(P, Q)) / 2**0.5)
        elif not (real and p == "Y"):  # Q, controlled by P
            gates.append(np.eye(4) - np.kron(one - P, one - Q) / 2)
    stack = np.array(gates + [gate[[0, 2, 1, 3]] for gate in gates])
    return Table(stack.real if real else stack)


@jit_checked
def best_clifford(A: Array, alpha: float, *others: Array) -> Array:
    """For each ``A[..., k, a, b]``, the first gate of least entropy, up to rounding.

    The entropy is a mean over A and any ``others``.
    """
    xp = get_namespace(A)
    tensors = [compact(x) for x in (A, *others)]
    gates = clifford_gates(real=not is_complex(A)).like(A)
    gates = gates.reshape(-1, *[1] * (A.ndim - 3), 4, 4)  # [gate, batch..., out, in]
    costs = mean([_entropies(x, gates, alpha) for x in tensors])
    least = xp.min(costs, axis=0)
    tied = costs <= least + 100 * eps(A) * (1 + least)
    first = tied & (xp.cumsum(tied, 0) == 1)
    chosen = xp.sum(gates * first[..., None, None], axis=0)
    # Under jit nothing checks for NaN, so it must pass from the tensor to its gate.
    return chosen + 0 * xp.sum(tensors[0], axis=(-3, -2, -1))[..., None, None]


def _entropies(A: Array, gates: Array, alpha: float) -> Array:
    """The Rényi entropy ``[gate, ...]`` after each gate on ``A[..., k, a, b]``."""
    xp = get_namespace(A)
    if alpha != 2:
        cut = DenseCut(A, (2, 2))
        return xp.stack([cut.cost(gate, Cost(alpha)) for gate in gates])
    purities, _ = QuarticCut(A, (2, 2)).purity(gates)
    return abs(xp.log(xp.where(purities > 0, purities, 1)))
