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

from numpy.random import Generator

from ..arrays.bases import gram_schmidt
from ..arrays.methods import Method
from ..arrays.objectives import Cut, compact, discarded_weight
from ..mps.chain import Chain, headings
from ..numerics.backend import Array, eps
from ..numerics.checks import check_size
from ..numerics.lbfgs import curvature_basis, minimize
from ..numerics.matrices import dagger
from ..numerics.scale import normalized
from ..numerics.split import Truncation, split
from ..numerics.tracing import constant

# The search for a disentangler ignores this much of the weight on each side.
_SEARCH_CUTOFF = 1e-8
# The iterations and tolerance of one gate's turn in a sweep.
_TURN = 30, 1e-4


def disentangle_odd_bonds(
    chain: Chain, rank: int | None, sweeps: int, method: Method, rng: Generator
) -> dict[int, Array]:
    """Apply a gate to each odd bond, fitted to isometries that will keep ``rank``."""
    bonds = range(1, len(chain) - 1, 2)
    gates = {i: _disentangle(chain, i, method, rng) for i in bonds}
    for _ in range(sweeps):
        order = chain.from_nearer_end(bonds)
        for i, rightward in zip(order, headings(order)):
            if rank is not None and (cuts := _cuts_of_isometries(chain, i, rank)):
                turn = _keep_most(cuts, rank)
                chain.apply(turn, i, rightward)
                gates[i] = turn @ gates[i]
    return gates


def _disentangle(chain: Chain, i: int, method: Method, rng: Generator) -> Array:
    """Find and apply the gate of bond i, searching with the sides' faint states cut."""
    A = chain.pair(i)
    small = constant(A)
    for _ in range(2):
        k, a, b = small.shape
        M = small.reshape(-1, b)
        small = split(M.T, Truncation(None, _SEARCH_CUTOFF))[1].reshape(-1, k, a)
        small = small.swapaxes(0, 1)
    gate = method.solve(small, chain.dims(i), rng, None)
    chain.apply(gate, i, True, A)
    return gate


def _cuts_of_isometries(chain: Chain, i: int, rank: int) -> list[Cut]:
    """For each isometry on gate i that truncates: its two sites against all else."""
    A, dims, cuts = constant(chain.pair(i)), chain.dims(i), []
    for side, n in enumerate((i - 1, i + 2)):
        if n == len(chain) or chain.sites[n].shape[1] * dims[side] <= rank:
            continue
        site = constant(chain.sites[n])[:, :, 0]
        site, near = (site.swapaxes(0, 2), A.swapaxes(1, 2)) if side else (site, A)
        outer, d, bond = site.shape
        size = len(A) * d * outer * near.shape[2]
        check_size(size, chain.max_size, "Three contracted sites")
        three = site.swapaxes(0, 1).reshape(-1, bond) @ near
        three = compact(three.reshape(len(A), d, -1))
        cuts.append(Cut(three.swapaxes(1, 2) if side else three, dims))
    return cuts


def _keep_most(cuts: list[Cut], rank: int) -> Array:
    """A unitary near the identity that lowers the weight lost at these cuts."""
    first, objective = cuts[0], discarded_weight(rank)
    density = first.flat @ first.flat_dagger
    W, preconditioner = curvature_basis(density, eps(density) ** 0.5)

    def cost_function(stacks: list[Array]) -> tuple[float, list[Array]]:
        U = stacks[0] @ dagger(W)
        costs, gradients = zip(*(cut.cost_and_gradient(U, objective) for cut in cuts))
        return float(sum(costs)), [sum(gradients) @ W]

    (V,), _ = minimize(cost_function, [W], [preconditioner], *_TURN)
    return gram_schmidt(V @ dagger(W))


def merge(chain: Chain, i: int, truncation: Truncation) -> Array:
    """Replace sites i and i + 1 by one, and return the isometry that does it."""
    A, dims = chain.pair(i, for_gate=False), chain.dims(i)
    W, rest, lost = split(A.reshape(len(A), -1), truncation)
    site = normalized(rest)[0].reshape(-1, A.shape[1], 1, A.shape[2]).swapaxes(0, 1)
    chain.sites[i : i + 2], chain.center = [site], i
    chain.discarded += lost
    return W.reshape(*dims, -1)
