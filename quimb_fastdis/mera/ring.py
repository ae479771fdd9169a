"""A Hamiltonian on a chain, checked and read as a ring."""

import math

import numpy as np
from quimb.tensor import LocalHam1D

from ..network.terms import as_term, with_sites_swapped
from ..numerics.matrices import dagger


class Ring:
    """The terms of a ``LocalHam1D``. An open chain is a ring whose last term is zero.

    Attributes
    ----------
    terms : array
        The matrix on each site and the next, without its constant, and of norm about 1.
    period : int
        The least power of two after which the terms repeat.
    """

    def __init__(self, ham: LocalHam1D) -> None:
        if not isinstance(ham, LocalHam1D):
            raise TypeError(
                f"ham must be a quimb LocalHam1D, not {type(ham).__name__}."
            )
        length = self.length = ham.L
        if length < 2 or length & (length - 1):
            below = 2 ** max(1, length.bit_length() - 1)
            raise ValueError(
                f"ham has {length} sites, but a binary MERA needs a power of two, such "
                f"as {below} or {2 * below}. For other lengths, use mps_to_mera."
            )
        if not ham.terms:
            raise ValueError("ham has no terms.")
        dim = self.dim = round(math.prod(next(iter(ham.terms.values())).shape) ** 0.25)
        parts = [np.zeros((dim * dim, dim * dim))] * length
        for (i, j), data in ham.terms.items():
            name = f"ham's term on {i} and {j}"
            if (
                min(i, j) < 0
                or max(i, j) >= length
                or abs(i - j) not in (1, length - 1)
            ):
                raise ValueError(
                    f"{name} is long-ranged. Terms must join nearest neighbours, so "
                    "block sites together until they do."
                )
            h = as_term(data, (dim, dim), name, hermitian=True)
            if j != (i + 1) % length:
                i, h = j, with_sites_swapped(h, (dim, dim))
            parts[i] = parts[i] + (h + dagger(h)) / 2
        terms = np.array(parts)
        constants = np.trace(terms, axis1=1, axis2=2).real / dim**2
        terms = terms - constants[:, None, None] * np.eye(dim * dim)
        self.constant, self.scale = constants.sum(), float(abs(terms).max()) or 1.0
        self.terms, self.period = terms / self.scale, 1
        while abs(self.terms - np.roll(self.terms, self.period, 0)).max() > 1e-13:
            self.period *= 2

    def three_site_terms(self) -> np.ndarray:
        """The unit cell's terms as operators on three sites, divided by the length."""
        terms = np.kron(self.terms[: self.period], np.eye(self.dim)) / self.length
        return terms.reshape(-1, *[self.dim] * 6)

    def energy(self, cost: float) -> float:
        """The energy of the Hamiltonian, from that of `three_site_terms`."""
        return float(self.constant + self.scale * self.length * cost)
