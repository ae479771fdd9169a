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

from autoray import get_namespace
from numpy.random import Generator

from ..arrays.methods import Method
from ..arrays.objectives import Objective, discarded_weight
from ..mps.chain import Chain, Gate, directions
from ..numerics.backend import Array, Dims, eps
from ..numerics.checks import check_size
from ..numerics.lbfgs import Options, minimize
from ..numerics.linalg import eigh, gram, singular_values
from ..numerics.matrices import dagger, identity
from ..numerics.scale import normalized
from ..numerics.split import Truncation, split, tail_weight
from ..numerics.tracing import stop_gradient

# Gates up to this size are cheap, and get several passes in each sweep.
_CHEAP_GATE = 16

# With this many passes in place of one, the discarded weight falls by a quarter.
_CHEAP_PASSES = 3

# One gate is optimised briefly, since its neighbours move after it.
_OPTIONS = Options(max_iterations=32, tol=1e-4)

# Lower bound on the density-matrix eigenvalues that the preconditioner divides by.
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
            gates[i] = method.solve(stop_gradient(A), dims, rng, None)
        chain.apply(Gate(gates[i], i), True, A)
    if rank is None:
        return gates
    is_cheap = all(len(gate) <= _CHEAP_GATE for gate in gates.values())
    for _ in range(sweeps * _CHEAP_PASSES if is_cheap else sweeps):
        order = chain.from_nearer_end(bonds)
        for i, rightward in zip(order, directions(order)):
            A = chain.pair(i)
            inputs = _inputs_of_isometries(chain, i, stop_gradient(A), rank)
            if inputs:
                correction = _keep_most(inputs, stop_gradient(A), rank)
                chain.apply(Gate(correction, i), rightward, A)
                gates[i] = correction @ gates[i]
    return gates


class _IsometryInput:
    """The two sites under an isometry, of which a gate acts on one.

    The cost depends only on the density matrix of the gate's sites k and the other, d.
    """

    def __init__(self, three: Array, dims: Dims, side: int) -> None:
        k, d, _ = three.shape
        density = gram(three.reshape(k * d, -1)).reshape(k, d, k, d)
        self.density = density.swapaxes(1, 2).reshape(k, -1)  # [k, (k', d, d')]
        self.dims = dims
        self.side = side
        self.d = d

    def cost_and_gradient(self, U: Array, objective: Objective) -> tuple[Array, Array]:
        """The cost of its spectrum, and ``G`` such that ``d cost = Re tr(G† dU)``."""
        k = len(U)
        d = self.d
        n = self.dims[self.side]  # the gate's output under the isometry; m is the other
        U = U.reshape(*self.dims, k)
        if self.side:
            U = U.swapaxes(0, 1)  # [n, m, k]
        half = U.reshape(k, k) @ self.density
        half = half.reshape(n, -1, d * d)  # [n, (m, k'), (d, d')]
        blocks = (U.reshape(n, -1).conj() @ half).reshape(n, n, d, d)
        p, V = eigh(blocks.swapaxes(1, 2).reshape(n * d, n * d))
        cost, derivatives = objective(p)
        F = ((V * (2 * derivatives)) @ dagger(V)).reshape(n, d, n, d)
        F = get_namespace(F).transpose(F, (2, 3, 1, 0))  # [n', d', d, n]
        G = (half @ F.reshape(n, d * d, n)).sum(0)  # [(m, k), n]
        G = G.T.reshape(U.shape)
        if self.side:
            G = G.swapaxes(0, 1)
        return cost, G.reshape(k, k)


def _inputs_of_isometries(
    chain: Chain, i: int, A: Array, rank: int
) -> list[_IsometryInput]:
    """One for each isometry on gate i that truncates. A is the gate's pair of sites."""
    dims = chain.dims(i)
    inputs = []
    for side, n in enumerate((i - 1, i + 2)):
        if n == len(chain) or chain.sites[n].shape[1] * dims[side] <= rank:
            continue
        site = stop_gradient(chain.sites[n])[:, :, 0]
        near = A  # [k, the bond to the site, the far bond]
        if side:  # the right isometry is the mirror image of the left one
            site = site.swapaxes(0, 2)
            near = A.swapaxes(1, 2)
        outer, d, bond = site.shape
        size = len(A) * d * max(outer * near.shape[2], len(A) * d)
        check_size(size, chain.max_size, "Three contracted sites")
        three = site.swapaxes(0, 1).reshape(-1, bond) @ near  # [k, (d, outer), far]
        inputs.append(_IsometryInput(three.reshape(len(A), d, -1), dims, side))
    return inputs


def _keep_most(inputs: list[_IsometryInput], A: Array, rank: int) -> Array:
    """A unitary near the identity that lowers the weight these isometries discard."""
    objective = discarded_weight(rank)
    density = gram(A.reshape(len(A), -1))

    def cost_function(unitaries: list[Array]) -> tuple[float, list[Array]]:
        pairs = [x.cost_and_gradient(unitaries[0], objective) for x in inputs]
        costs, gradients = zip(*pairs)
        return float(sum(costs)), [sum(gradients)]

    eye = identity(len(A), A)
    (U,), _ = minimize(cost_function, [eye], [density], _FLOOR, _OPTIONS)
    return U


def loss_without_gates(chain: Chain, rank: int) -> float:
    """The weight that a layer's isometries would discard, were they applied now."""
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
    rest, _ = normalized(rest)
    site = rest.reshape(-1, A.shape[1], 1, A.shape[2])  # [q, l, p, r]
    chain.sites[i : i + 2] = [site.swapaxes(0, 1)]
    chain.center = i
    chain.discarded += lost
    return W.reshape(*dims, -1)
