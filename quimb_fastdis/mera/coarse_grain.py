r"""One layer of a binary MERA, taken off a chain.

::

        |       |
       ISO     ISO
      /   \   /   \
      |    UNI    |
      |   |   |   |
    --o---o---o---o--
     i-1  i  i+1 i+2
"""

import math

from autoray import get_namespace
from numpy.random import Generator

from ..arrays.bases import gram_schmidt
from ..arrays.methods import Clifford, Identity, Method
from ..arrays.objectives import Objective, discarded_weight
from ..mps.chain import Chain, directions
from ..numerics.backend import Array, Dims, eps
from ..numerics.checks import check_size
from ..numerics.lbfgs import curvature_basis, minimize
from ..numerics.linalg import eigh, gram, singular_values
from ..numerics.matrices import dagger
from ..numerics.scale import normalized
from ..numerics.split import Truncation, split, tail_weight
from ..numerics.tracing import stop_gradient

# The search for a disentangler ignores this much of the weight on each side, or this
# many times what the chain may discard.
_SEARCH_CUTOFF, _SEARCH_FACTOR = 1e-8, 30
# Gates up to this size are so cheap that a sweep makes several passes over them.
_CHEAP_GATE, _CHEAP_PASSES = 16, 3
# The iterations, tolerance and preconditioner's floor of one gate's turn.
_ITERATIONS, _TOL, _FLOOR = 32, 1e-4, 1e-4


def disentangle_odd_bonds(
    chain: Chain, rank: int | None, sweeps: int, method: Method, rng: Generator
) -> dict[int, Array]:
    """Apply a gate to each odd bond, fitted to isometries that will keep ``rank``."""
    bonds = range(1, len(chain) - 1, 2)
    gates = {i: _disentangle(chain, i, method, rng) for i in bonds}
    if rank is None:
        return gates
    is_cheap = all(len(gate) <= _CHEAP_GATE for gate in gates.values())
    for _ in range(sweeps * _CHEAP_PASSES if is_cheap else sweeps):
        order = chain.from_nearer_end(bonds)
        for i, rightward in zip(order, directions(order)):
            A = chain.pair(i)
            if inputs := _inputs_of_isometries(chain, i, stop_gradient(A), rank):
                turn = _keep_most(inputs, stop_gradient(A), rank)
                chain.apply(turn, i, rightward, A)
                gates[i] = turn @ gates[i]
    return gates


def _disentangle(chain: Chain, i: int, method: Method, rng: Generator) -> Array:
    """Find and apply the gate of bond i, searching with the sides' faint states cut."""
    A = chain.pair(i)
    small, cutoff = (
        stop_gradient(A),
        min(_SEARCH_FACTOR * chain.truncation.cutoff, 1e-3),
    )
    negligible = Truncation(None, max(_SEARCH_CUTOFF, cutoff))
    for _ in range(2):
        k, a, b = small.shape
        M = small.reshape(-1, b)
        small = split(M.T, negligible)[1].reshape(-1, k, a)
        small = small.swapaxes(0, 1)
    if isinstance(method, Clifford) and 1 in chain.dims(i):
        method = Identity()  # an isometry has left less than a qubit here
    gate = method.solve(small, chain.dims(i), rng, None)
    chain.apply(gate, i, True, A)
    return gate


class _IsometryInput:
    """The two sites under an isometry, of which a gate acts on one.

    All that matters is the density matrix of the gate's sites k with the neighbour d.
    """

    def __init__(self, three: Array, dims: Dims, side: int) -> None:
        k, d, _ = three.shape
        density = gram(three.reshape(k * d, -1)).reshape(k, d, k, d)
        self.density = density.swapaxes(1, 2).reshape(k, -1)
        self.dims, self.side, self.d = dims, side, d

    def cost_and_gradient(self, U: Array, objective: Objective) -> tuple[Array, Array]:
        """The cost of its spectrum, and ``G`` such that ``d cost = Re tr(G† dU)``."""
        k, n, d = len(U), self.dims[self.side], self.d
        U = U.reshape(*self.dims, k)
        U = U.swapaxes(0, 1) if self.side else U  # the output under the isometry first
        half = (U.reshape(k, k) @ self.density).reshape(n, -1, d * d)
        blocks = (U.reshape(n, -1).conj() @ half).reshape(n, n, d, d)
        p, V = eigh(blocks.swapaxes(1, 2).reshape(n * d, n * d))
        cost, derivatives = objective(p)
        F = ((V * (2 * derivatives)) @ dagger(V)).reshape(n, d, n, d)
        F = get_namespace(F).transpose(F, (2, 3, 1, 0)).reshape(n, d * d, n)
        G = (half @ F).sum(0).T.reshape(U.shape)
        return cost, (G.swapaxes(0, 1) if self.side else G).reshape(k, k)


def _inputs_of_isometries(
    chain: Chain, i: int, A: Array, rank: int
) -> list[_IsometryInput]:
    """One for each isometry on gate i that truncates. A is the gate's pair of sites."""
    dims, inputs = chain.dims(i), []
    for side, n in enumerate((i - 1, i + 2)):
        if n == len(chain) or chain.sites[n].shape[1] * dims[side] <= rank:
            continue
        site = stop_gradient(chain.sites[n])[:, :, 0]
        site, near = (site.swapaxes(0, 2), A.swapaxes(1, 2)) if side else (site, A)
        outer, d, bond = site.shape
        size = len(A) * d * max(outer * near.shape[2], len(A) * d)
        check_size(size, chain.max_size, "Three contracted sites")
        three = site.swapaxes(0, 1).reshape(-1, bond) @ near
        inputs.append(_IsometryInput(three.reshape(len(A), d, -1), dims, side))
    return inputs


def _keep_most(inputs: list[_IsometryInput], A: Array, rank: int) -> Array:
    """A unitary near the identity that lowers the weight these isometries lose."""
    objective = discarded_weight(rank)
    W, preconditioner = curvature_basis(gram(A.reshape(len(A), -1)), _FLOOR)

    def cost_function(stacks: list[Array]) -> tuple[float, list[Array]]:
        U = stacks[0] @ dagger(W)
        costs, gradients = zip(*(x.cost_and_gradient(U, objective) for x in inputs))
        return float(sum(costs)), [sum(gradients) @ W]

    (V,), _ = minimize(cost_function, [W], [preconditioner], _ITERATIONS, _TOL)
    return gram_schmidt(V @ dagger(W))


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
    A, dims = chain.pair(i, for_gate=False), chain.dims(i)
    W, rest, lost = split(A.reshape(len(A), -1), truncation)
    site = normalized(rest)[0].reshape(-1, A.shape[1], 1, A.shape[2]).swapaxes(0, 1)
    chain.sites[i : i + 2], chain.center = [site], i
    chain.discarded += lost
    return W.reshape(*dims, -1)
