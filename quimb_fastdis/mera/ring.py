"""A Hamiltonian on a chain, checked and read as a ring."""

import math

import numpy as np
from quimb.tensor import LocalHam1D

from ..mps.site_tensors import as_term
from ..numerics.matrices import dagger, with_sites_swapped


class Ring:
    """The terms of a ``LocalHam1D``. An open chain is a ring whose last term is zero.

    Attributes
    ----------
    terms : array
        The matrix on each site and the next, without its constant, and of norm about 1.
    period : int
        The least power of two after which the terms repeat.
    first_site : int
        The Hamiltonian's number for the site that is first here.
    """

    def __init__(self, ham: LocalHam1D) -> None:
        if not isinstance(ham, LocalHam1D):
            raise TypeError(
                f"ham must be a quimb LocalHam1D, not {type(ham).__name__}."
            )
        length = ham.L
        if length < 2 or length & (length - 1):
            below = 2 ** max(1, length.bit_length() - 1)
            raise ValueError(
                f"ham has {length} sites, but a binary MERA needs a power of two, such "
                f"as {below} or {2 * below}. For other lengths, use mps_to_mera."
            )
        if not ham.terms:
            raise ValueError("ham has no terms.")
        dim = _site_dimension(ham)
        parts = [np.zeros((dim * dim, dim * dim))] * length
        for (i, j), data in ham.terms.items():
            name = f"ham's term on {i} and {j}"
            is_inside = 0 <= i < length and 0 <= j < length
            if not is_inside or abs(i - j) not in (1, length - 1):
                raise ValueError(
                    f"{name} is long-ranged. Terms must join nearest neighbours, so "
                    "block sites together until they do."
                )
            h = as_term(data, (dim, dim), name, hermitian=True)
            h = (h + dagger(h)) / 2
            if j == (i + 1) % length:
                parts[i] = parts[i] + h
            else:
                parts[j] = parts[j] + with_sites_swapped(h, (dim, dim))
        terms = np.array(parts)
        constants = np.trace(terms, axis1=1, axis2=2).real / dim**2
        terms = terms - constants[:, None, None] * np.eye(dim * dim)

        self.length = length
        self.dim = dim
        self.first_site = 0
        self.constant = constants.sum()
        self.scale = float(abs(terms).max()) or 1.0
        self.terms = terms / self.scale
        self.period = 1
        while self.period < length:
            if abs(self.terms - np.roll(self.terms, self.period, 0)).max() <= 1e-13:
                break
            self.period *= 2

    def put_weakest_term_last(self) -> None:
        """Renumber the sites, so that the weakest term closes the ring."""
        backwards = np.linalg.norm(self.terms[::-1], axis=(1, 2))
        self.first_site = -int(np.argmin(backwards)) % self.length
        self.terms = np.roll(self.terms, -self.first_site, 0)

    def three_site_terms(self) -> np.ndarray:
        """The unit cell's terms as operators on three sites, divided by the length."""
        terms = np.kron(self.terms[: self.period], np.eye(self.dim)) / self.length
        return terms.reshape(-1, *[self.dim] * 6)

    def energy(self, cost: float) -> float:
        """The energy of the Hamiltonian, from the energy of `three_site_terms`."""
        return float(self.constant + self.scale * self.length * cost)


def _site_dimension(ham: LocalHam1D) -> int:
    """The dimension that all sites have, which only the shapes of the terms show."""
    shapes = {tuple(term.shape) for term in ham.terms.values()}
    dim = round(math.prod(min(shapes)) ** 0.25)
    if not shapes <= {(dim * dim,) * 2, (dim,) * 4}:
        raise ValueError(
            "The sites of ham must all have one dimension d, so that each term is d² "
            f"by d². But its terms have the shapes {sorted(shapes)}. Block sites of "
            "different dimensions together, until all blocks are equal."
        )
    return dim
