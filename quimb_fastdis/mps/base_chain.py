"""What a sweep of disentanglers needs of a chain, whatever arrays the chain holds."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

from numpy.random import Generator

from ..arrays.methods import Method
from ..arrays.objectives import entropy
from ..numerics.backend import Array, Dims, Info
from ..numerics.split import Truncation
from .bond_charges import BondCharges

# Gates as users get them: pairs of an array ``(d, d', d, d')``, with its outputs first,
# and the two sites that the array acts on.
Gates: TypeAlias = list[tuple[Array, tuple[int, int]]]


class Gate(NamedTuple):
    """A matrix that acts on the sites ``site`` and ``site + 1``.

    A gate that exchanges the sizes of its sites has four legs, with its outputs first.
    On a `BlockSparseChain`, every gate is such an array of symmray's.
    """

    matrix: Array
    site: int

    def as_matrix(self, dims: Dims) -> tuple[Array, Dims]:
        """The dense matrix, and the sizes of its outputs on sites of these ``dims``."""
        if self.matrix.ndim == 2:
            return self.matrix, dims
        first, second = self.matrix.shape[:2]
        return self.matrix.reshape(first * second, -1), (first, second)


class BaseChain(ABC):
    """An open chain of sites with an orthogonality centre.

    `Chain` holds dense arrays, and `BlockSparseChain` holds symmray's arrays. The norm
    is kept apart as ``log_norm``, since the norm of a long chain overflows.
    ``discarded`` is the sum of the relative weights cut off, and ``log_kept`` is the
    logarithm of the product of the weights that stayed.
    """

    def __init__(
        self, sites: Iterable[Any], center: int, truncation: Truncation, max_size: int
    ) -> None:
        self.sites = list(sites)
        self.center = center
        self.truncation = truncation
        self.max_size = max_size
        self.log_norm = 0.0
        self.discarded = 0.0
        self.log_kept = 0.0
        self.gates: list[Gate] | None = None  # set it to a list to record the gates
        # From this cutoff on, a dense split may diagonalise a density matrix.
        self.least_density_cutoff = math.inf
        # How a dense truncation chooses among equal Schmidt values.
        self.charges: BondCharges | None = None
        self.prefers_basis_states = False

    def __len__(self) -> int:
        return len(self.sites)

    @abstractmethod
    def _points_to(self, i: int, j: int) -> bool:
        """Whether site i is an isometry towards its neighbour j."""

    @abstractmethod
    def _normalized(self, site: Any) -> tuple[Any, float]:
        """A site with norm 1, and the logarithm of its norm."""

    @abstractmethod
    def move_to(self, target: int, truncate: bool = False) -> None:
        """Carry the centre to a site, and truncate the bonds on the way if asked."""

    @abstractmethod
    def disentangle(
        self, i: int, rightward: bool, method: Method, rng: Generator, info: Info | None
    ) -> Gate:
        """Find and apply the gate on bond i, and leave the centre on one side."""

    @abstractmethod
    def apply(self, gate: Gate, rightward: bool) -> None:
        """Apply a gate, and leave the centre on its right or left site."""

    @abstractmethod
    def bond_dimension(self, i: int) -> int:
        """The dimension of the bond between the sites i and i + 1."""

    @abstractmethod
    def sizes(self) -> dict[int, int]:
        """The size of each leg that gates act on, under the number of its site."""

    @abstractmethod
    def size(self) -> int:
        """How many numbers the sites store."""

    @abstractmethod
    def spectra(self) -> list[Array]:
        """The weights of each bond, largest first. Each is off by about one eps."""

    @abstractmethod
    def any_array(self) -> Array:
        """A dense array with the sites' backend and dtype."""

    @abstractmethod
    def convert(self, function: Callable[[Array], Array]) -> None:
        """Give the sites another dtype or backend, by a function of dense arrays."""

    @abstractmethod
    def for_users(self, gates: Iterable[Gate]) -> Gates:
        """Gates on this chain, in the form that the public functions return."""

    def copy(self) -> Self:
        """An independent chain with the same record of gates and of losses."""
        chain = copy.copy(self)
        chain.sites = list(self.sites)
        chain.gates = None if self.gates is None else list(self.gates)
        return chain

    def fresh_copy(self, truncation: Truncation | None = None) -> Self:
        """An independent chain, which records no gates and has discarded nothing."""
        chain = self.copy()
        chain.truncation = truncation or self.truncation
        chain.discarded = 0.0
        chain.log_kept = 0.0
        chain.gates = None
        return chain

    def bond_dimensions(self) -> list[int]:
        """The dimension of each bond."""
        return [self.bond_dimension(i) for i in range(len(self) - 1)]

    def largest_bond(self) -> int:
        """The largest bond dimension."""
        return max(self.bond_dimensions(), default=1)

    def entropies(self) -> list[float]:
        """The von Neumann entropy of each bond."""
        return [float(entropy(weights)) for weights in self.spectra()]

    def _set_gauge(self, trusts_isometries: bool = True) -> None:
        """Bring the sites into canonical form about the centre."""
        center = self.center
        first = 0
        last = len(self) - 1
        if trusts_isometries:  # an isometry at either end needs no QR
            while first < center and self._points_to(first, first + 1):
                first += 1
            while last > center and self._points_to(last, last - 1):
                last -= 1
        for i in range(first, last + 1):
            self.sites[i], log_norm = self._normalized(self.sites[i])
            self.log_norm += log_norm
        self.center = first
        self.move_to(center)
        self.center = last
        self.move_to(center)

    def restore_isometries(self) -> None:
        """Make the canonical form exact, after splits that left it approximate."""
        self._set_gauge(trusts_isometries=False)

    def compress(self, end: int) -> None:
        """Truncate every bond, on a sweep towards the first or the last site."""
        self.move_to(len(self) - 1 - end)
        self.move_to(end, truncate=True)

    def move_into(self, first: int, last: int) -> None:
        """Carry the centre to the nearest of the sites from first to last."""
        self.move_to(min(max(self.center, first), last))

    def from_nearer_end(self, bonds: Sequence[int]) -> Sequence[int]:
        """Ascending bonds, reversed if the centre is nearer the last site."""
        return bonds if 2 * self.center < len(self) else bonds[::-1]

    def _store(
        self,
        sites: dict[int, Any],
        center: int,
        log_norm: float,
        lost: float,
        gate: Gate | None = None,
    ) -> None:
        """Replace some sites, and record the norm, the lost weight and the gate.

        After Ctrl-C the chain is consistent: it holds all of the change or none.
        """
        log_norm += self.log_norm
        discarded = self.discarded + lost
        log_kept = self.log_kept + math.log1p(-lost)
        count = len(self.gates or ())

        def write() -> None:
            for i, site in sites.items():
                self.sites[i] = site
            self.center = center
            self.log_norm = log_norm
            self.discarded = discarded
            self.log_kept = log_kept
            if gate is not None and self.gates is not None:
                self.gates[count:] = [gate]

        try:
            write()
        except KeyboardInterrupt:
            write()  # writing twice does no harm
            raise
