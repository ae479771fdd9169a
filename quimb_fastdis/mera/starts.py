"""Where the minimisation of a MERA's energy starts."""

import math

import numpy as np
from numpy.random import Generator
from quimb.tensor import DMRG2, MERA

from ..arrays.methods import Method
from ..mps.readers import assemble
from ..numerics.backend import is_complex
from ..numerics.linalg import polar
from ..numerics.matrices import gaussian, identity
from ..numerics.scale import unit
from .layers import Layers, cell_of
from .mps_to_mera import mps_to_mera


def random_start(
    dims: list[int], period: int, like: np.ndarray, rng: Generator
) -> Layers:
    """A tree of random isometries. Random unitaries would take twice the iterations."""
    matrices = []
    for n, dim in enumerate(dims[:-1]):
        shape = cell_of(n, period), dim * dim, dim * dim
        matrices += [
            identity(dim * dim, like, shape[:1]),
            polar(gaussian(rng, shape, like)),
        ]
    top = polar(gaussian(rng, (dims[-1] ** 2,) * 2, like))
    return Layers(dims, [0] * (len(dims) - 1), [*matrices, top])


def dmrg_starts(
    terms: np.ndarray, max_bond: int, method: Method, rng: Generator
) -> list[MERA]:
    """The open chain's ground state by DMRG, as an open MERA and as its conjugate.

    quimb's DMRG returns the conjugate of a complex ground state, so both are tried.
    """
    length, dim = len(terms), math.isqrt(terms.shape[1])
    # A bond of the MPO has the indices: no term yet, one for each half of a term, done.
    rank = dim * dim
    sites = np.zeros((length, rank + 2, dim, dim, rank + 2), terms.dtype)
    sites[:, 0, ..., 0] = sites[:, -1, ..., -1] = np.eye(dim)
    sites[:, 0, ..., 1:-1] = np.eye(rank).reshape(dim, dim, rank)
    halves = terms.reshape(length, *[dim] * 4).swapaxes(2, 3)
    sites[1:, 1:-1, ..., -1] = halves[:-1].reshape(-1, rank, dim, dim)
    H = assemble([sites[0, :1], *sites[1:-1], sites[-1, ..., -1:]], 0.0)
    cores = [
        gaussian(rng, (2 if i else 1, dim, 2 if i < length - 1 else 1), terms)
        for i in range(length)
    ]
    start = assemble([unit(core) for core in cores], 0.0)
    dmrg = DMRG2(
        H,
        bond_dims=[8, 4 * max_bond],
        cutoffs=1e-10,
        p0=start.right_canonicalize(normalize=True),
    )
    dmrg.solve(tol=1e-5, max_sweeps=12)
    mera = mps_to_mera(dmrg.state, max_bond, method=method, seed=rng)
    return [mera, mera.conj()] if is_complex(terms) else [mera]
