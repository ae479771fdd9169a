"""Where the minimisation of a MERA's energy starts.

A ring's ``terms[i]`` is the matrix on the sites i and i + 1.
"""

from itertools import pairwise

import numpy as np
from numpy.random import Generator
from quimb.tensor import DMRG2, MatrixProductOperator

from ..arrays.methods import Method
from ..mps.readers.cores import assemble
from ..numerics.backend import is_complex
from ..numerics.linalg import polar
from ..numerics.matrices import gaussian, identity
from ..numerics.scale import unit
from .mps_to_mera import mps_to_mera
from .quimb_mera import from_network
from .ring import Ring
from .unit_cell import Layers, cell_of, level_dims, padded_isometry

# Mean-field theory relaxes this many random product states. Each local minimum of a
# site's energy is then nearly always found by one of the states.
_PRODUCT_STATES = 24

# After this many sweeps, every domain of the product states has reached a local
# minimum.
_MEAN_FIELD_SWEEPS = 40


def random_start(
    dims: list[int], period: int, like: np.ndarray, rng: Generator
) -> Layers:
    """A tree of random isometries. Random unitaries would take twice the iterations."""
    matrices = []
    for n, dim in enumerate(dims[:-1]):
        shape = cell_of(n, period), dim * dim, dim * dim
        matrices.append(identity(dim * dim, like, shape[:1]))
        matrices.append(polar(gaussian(rng, shape, like)))
    top = polar(gaussian(rng, (dims[-1] ** 2,) * 2, like))
    return Layers(dims, [0] * (len(dims) - 1), [*matrices, top])


def mean_field(ring: Ring, rng: Generator) -> np.ndarray:
    """A product state of low energy, as ``[site, state]`` over an even unit cell.

    Local updates end in domains, and some domains are in a higher local minimum. So
    many product states are relaxed. Each site then takes its vector from one of them,
    in the combination of least energy.
    """
    sites = max(2, ring.period)
    h = ring.terms[:sites].reshape(sites, *[ring.dim] * 4)  # [site, out, out', in, in']
    v = gaussian(rng, (_PRODUCT_STATES, sites, ring.dim), h)
    v /= np.linalg.norm(v, axis=-1, keepdims=True)
    for sweep in range(2 * _MEAN_FIELD_SWEEPS):
        after = np.roll(v, -1, 1)
        on_first = np.einsum("iabcd,nib,nid->niac", h, after.conj(), after)
        on_second = np.einsum("iabcd,nia,nic->nibd", h, v.conj(), v)
        fields = on_first + np.roll(on_second, 1, 1)
        half = slice(sweep % 2, None, 2)  # neighbours must not move together
        v[:, half] = np.linalg.eigh(fields[:, half])[1][..., 0]
    after = np.roll(v, -1, 1)
    on_first = np.einsum("iabcd,nib,nid->niac", h, after.conj(), after)
    energies = np.einsum("niac,mia,mic->imn", on_first, v.conj(), v).real
    return v[_cheapest_cycle(energies), np.arange(sites)]


def _cheapest_cycle(costs: np.ndarray) -> list[int]:
    """The choice for each site of a ring that minimises ``Σ costs[i, own, next]``.

    This is Viterbi's algorithm, for each choice on the first site.
    """
    totals = costs[0]  # [the first site's choice, the latest site's]
    predecessors = []
    for cost in costs[1:]:
        options = totals[:, :, None] + cost
        predecessors.append(options.argmin(axis=1))
        totals = options.min(axis=1)
    first = int(totals.diagonal().argmin())
    backwards = [first]
    for predecessor in reversed(predecessors):
        backwards.append(predecessor[first, backwards[-1]])
    return [first, *backwards[:0:-1]]


def product_start(ring: Ring, vectors: np.ndarray, rng: Generator) -> Layers:
    """The product state with these vectors on the sites of its unit cell."""
    dims = level_dims(ring.dim, 1, ring.length)
    if ring.length == 2:
        top = padded_isometry(np.outer(*vectors)[..., None], ring.dim, rng)
        return Layers(dims, [], [top])
    # Above layer 0 the tensors are only phases.
    layers = random_start(dims, ring.period, vectors, rng)
    pairs = zip(vectors[1::2], np.roll(vectors[::2], -1, 0))
    columns = [np.outer(*pair)[..., None] for pair in pairs]
    layers.matrices[1] = np.array([padded_isometry(w, ring.dim, rng) for w in columns])
    return layers


def dmrg_start(
    ring: Ring, vectors: np.ndarray, max_bond: int, method: Method, rng: Generator
) -> Layers:
    """The ground state without the ring's last term, by DMRG and `mps_to_mera`.

    DMRG can stay in a local minimum near its start. So it runs from the mean-field
    ``vectors`` and from a random state, and the lower energy wins.
    """
    H = _open_mpo(ring.terms, ring.dim)
    bonds = [1, *[2] * (ring.length - 1), 1]
    shapes = [(left, ring.dim, right) for left, right in pairwise(bonds)]
    random_cores = [unit(gaussian(rng, shape, ring.terms)) for shape in shapes]
    # Some noise lets the product state leave the sector of any conserved charge.
    near_product = [0.1 * core for core in random_cores]
    for core, vector in zip(near_product, vectors):
        core[0, :, 0] += vector

    states = []
    for cores in near_product, random_cores:
        start = assemble(cores, 0.0).right_canonicalize(normalize=True)
        # For a complex H, quimb's DMRG finds the conjugate of the ground state.
        for p0 in [start, start.conj()] if is_complex(ring.terms) else [start]:
            dmrg = DMRG2(H, bond_dims=[8, 4 * max_bond], cutoffs=1e-10, p0=p0)
            dmrg.solve(tol=1e-5, max_sweeps=12)
            states.append(dmrg.state)
            if is_complex(ring.terms):
                states.append(dmrg.state.conj())
    best = min(states, key=lambda psi: np.real(psi.H @ H.apply(psi)))
    mera = mps_to_mera(best, max_bond, method=method, seed=rng)
    return from_network(mera, ring.length, ring.dim, ring.terms.dtype, rng)


def _open_mpo(terms: np.ndarray, dim: int) -> MatrixProductOperator:
    """The sum of all terms but the last."""
    # The states of an MPO bond are: no term yet, the first half of a term, and a
    # finished term.
    rank = dim * dim
    sites = np.zeros((len(terms), rank + 2, dim, dim, rank + 2), terms.dtype)
    sites[:, 0, ..., 0] = np.eye(dim)
    sites[:, -1, ..., -1] = np.eye(dim)
    sites[:, 0, ..., 1:-1] = np.eye(rank).reshape(dim, dim, rank)
    halves = terms.reshape(-1, *[dim] * 4).swapaxes(2, 3)  # [site, out, in, out', in']
    sites[1:, 1:-1, ..., -1] = halves[:-1].reshape(-1, rank, dim, dim)
    return assemble([sites[0, :1], *sites[1:-1], sites[-1, ..., -1:]], 0.0)
