r"""Coarse-graining of a chain by one layer of a binary MERA.

::

          |           |
         ISO         ISO
        /   \       /   \
       |     [ UNI ]     |
       |     |     |     |
     --o-----o-----o-----o--
      i-1    i    i+1   i+2
"""

import math

from numpy.random import Generator

from ..arrays.methods import Method
from ..arrays.objectives import Cost
from ..arrays.problem import Problem
from ..arrays.refine.converge import converge
from ..arrays.refine.descent import Descent
from ..mps.base_chain import Gate
from ..mps.chain import Chain, directions
from ..numerics.backend import Array, Dims, convert, eps
from ..numerics.checks import check_size
from ..numerics.lbfgs import Options
from ..numerics.linalg import singular_values
from ..numerics.matrices import identity
from ..numerics.scale import normalized
from ..numerics.split import Truncation, split, tail_weight
from ..numerics.split_gradient import with_restored_norm
from ..numerics.tracing import stop_gradient

# Gates up to this size are cheap, and get several passes in each sweep.
_CHEAP_GATE = 16

# With this many passes in place of one, the discarded weight falls by a quarter.
_CHEAP_PASSES = 3

# Each gate is optimised only briefly, since the neighbouring gates change afterwards.
_OPTIONS = Options(max_iterations=32, tol=1e-4)

# The preconditioner divides by no eigenvalue below this floor. With a floor of 1e-8,
# short Ising chains end at up to twice the error.
_FLOOR = 1e-4


def disentangle_odd_bonds(
    chain: Chain, rank: int | None, sweeps: int, method: Method, rng: Generator
) -> dict[int, Array]:
    """Apply a gate to each odd bond, fitted to isometries that will keep ``rank``."""
    bonds = range(1, len(chain) - 1, 2)
    gates = {}
    for i in bonds:
        A = chain.pair(i)
        dims = chain.dims(i)
        if method.needs_qubits and 1 in dims:  # an isometry has left one state here
            gates[i] = identity(len(A), A)
        else:
            gates[i] = method.solve(Problem((stop_gradient(A),), dims), rng, None)
        chain.apply(Gate(gates[i], i), True, A)
    if rank is None:
        return gates
    is_cheap = all(len(gate) <= _CHEAP_GATE for gate in gates.values())
    for _ in range(sweeps * _CHEAP_PASSES if is_cheap else sweeps):
        order = chain.from_nearer_end(bonds)
        for i, rightward in zip(order, directions(order)):
            A = chain.pair(i)
            sides = _truncated_sides(chain, i, stop_gradient(A), rank)
            if sides:
                correction = _correction(sides, chain.dims(i), rank)
                chain.apply(Gate(correction, i), rightward, A)
                gates[i] = correction @ gates[i]
    return gates


def _correction(sides: list[Array], dims: Dims, rank: int) -> Array:
    """A unitary near the identity that lowers what the sides ``[k, a, b]`` discard."""
    cost = Cost(rank=rank, precision=eps(sides[0]))
    problem = Problem(tuple(map(cost.in_working_precision, sides)), dims)
    descent = Descent(problem, _FLOOR)
    U, _ = converge(descent, [descent.eye], cost, _OPTIONS, explore=False)
    return convert(U, sides[0])


def _truncated_sides(chain: Chain, i: int, A: Array, rank: int) -> list[Array]:
    """A tensor ``[k, a, b]`` for each isometry on gate i that truncates.

    ``A[k, a, b]`` is the gate's pair of sites. The isometry's other site is a or b. All
    other sites are spectators, and count to the opposite side.
    """
    dims = chain.dims(i)
    tensors = []
    for is_right, n in enumerate((i - 1, i + 2)):
        if n == len(chain) or chain.sites[n].shape[1] * dims[is_right] <= rank:
            continue
        site = stop_gradient(chain.sites[n])[:, :, 0]
        near = A  # [k, the bond to the site, the far bond]
        if is_right:  # the right isometry is the mirror image of the left one
            site = site.swapaxes(0, 2)
            near = A.swapaxes(1, 2)
        outer, d, bond = site.shape
        size = len(A) * d * max(outer * near.shape[2], len(A) * d)
        check_size(size, chain.max_size, "Three contracted sites")
        three = site.swapaxes(0, 1).reshape(-1, bond) @ near  # [k, (d, outer), far]
        three = three.reshape(len(A), d, -1)
        tensors.append(three.swapaxes(1, 2) if is_right else three)
    return tensors


def loss_without_gates(chain: Chain, rank: int) -> float:
    """The weight that a layer's isometries would discard with no gates under them."""
    bonds = [i for i in range(0, len(chain) - 1, 2) if math.prod(chain.dims(i)) > rank]
    loss = 0.0
    for i in chain.from_nearer_end(bonds):
        A = stop_gradient(chain.pair(i, for_gate=False))
        loss += tail_weight(singular_values(A.reshape(len(A), -1)), rank)
    return loss if loss > eps(chain.sites[0]) else 0.0


def merge(chain: Chain, i: int, truncation: Truncation) -> Array:
    """Replace sites i and i + 1 by one, and return the isometry that does it."""
    A = chain.pair(i, for_gate=False)
    dims = chain.dims(i)
    W, rest, lost = split(A.reshape(len(A), -1), truncation)
    rest, _ = normalized(with_restored_norm(rest, A))
    site = rest.reshape(-1, A.shape[1], 1, A.shape[2])  # [q, l, p, r]
    chain.sites[i : i + 2] = [site.swapaxes(0, 1)]
    chain.center = i
    chain.discarded += lost
    return W.reshape(*dims, -1)
