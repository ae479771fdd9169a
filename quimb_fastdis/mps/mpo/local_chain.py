"""A chain that is never put in canonical form, for operators with terms of low rank.

Canonical form weighs an operator's terms by their Frobenius norms. Relative to the
identity, a projector on L qubits then has the weight 2^(-L/2), and is lost in rounding
errors. Splitting two sites at a time keeps the projector.
"""

from ...numerics.backend import Array, eps
from ...numerics.matrices import pad
from ...numerics.scale import normalized, normalized_sites
from ...numerics.split import split_with_values, tail_weight
from ..base_chain import Gate
from ..chain import Chain
from ..sites import gated_matrix, joined


class LocalChain(Chain):
    """Sites of norm 1. A split gives each of two sites the singular values' roots."""

    def _set_gauge(self, trusts_isometries: bool = True) -> None:
        """Give each site the norm 1, in place of a canonical form."""
        self.sites, self.log_norm = normalized_sites(self.sites)

    def move_to(self, target: int, truncate: bool = False) -> None:
        """Truncate the bonds on the way to a site, if asked. There is no centre."""
        if truncate:
            bonds = range(min(self.center, target), max(self.center, target))
            if target < self.center:
                bonds = bonds[::-1]
            for gate in self.identities(bonds):
                self.apply(gate, True)
        self.center = target

    def apply(self, gate: Gate, rightward: bool, pair: Array | None = None) -> None:
        """Apply a gate, and split its two sites again."""
        i = gate.site
        matrix, dims = gate.as_matrix(self.dims(i))
        left, right = self.sites[i : i + 2]
        self._check_pair(left, right, True)
        M = gated_matrix(matrix, joined(left, right), dims, left.shape[2])
        M, log_norm = normalized(M)
        Q, R, s = split_with_values(M, self.truncation)
        root = (pad(s, len(R))[: len(R)] + eps(s)) ** 0.5
        self.sites[i] = (Q * root).reshape(len(left), dims[0], left.shape[2], -1)
        self.sites[i + 1] = (R / root[:, None]).reshape(-1, dims[1], *right.shape[2:])
        self.log_norm += log_norm
        self.discarded += tail_weight(s, len(R))

    def compress(self, end: int) -> None:
        """Truncate every bond, on a sweep to the far end and one back to ``end``."""
        self.center = end
        self.move_to(len(self) - 1 - end, truncate=True)
        self.move_to(end, truncate=True)
