"""A chain that is never put in canonical form, for operators with terms of low rank.

Canonical form weighs an operator's terms by their Frobenius norms. Relative to the
identity, a projector on L qubits then has the weight 2^(-L/2), and is lost in rounding
errors. Splitting two sites at a time keeps the projector.
"""

import math
from collections.abc import Sequence

from ...numerics.backend import Array, eps
from ...numerics.derivative_order import right_to_order
from ...numerics.matrices import pad
from ...numerics.scale import normalized, normalized_sites
from ...numerics.split import Truncation, split_with_values, tail_weight
from ..base_chain import Gate
from ..chain import Chain
from .operator_terms import balanced, has_hidden_terms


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
            for i in bonds:
                self.replace_pair(i, self.swapped_pair(i, ""), True)
        self.center = target

    def replace_pair(
        self, i: int, theta: Array, rightward: bool, record: Gate | None = None
    ) -> None:
        """Split ``theta[l, q, p, q', p', r]`` into two sites."""
        M, log_norm = normalized(theta.reshape(math.prod(theta.shape[:3]), -1))
        Q, R, s = split_with_values(M, self.truncation)
        lost = tail_weight(s, len(R))
        if lost > eps(s):
            reason = "a limit cuts an operator with terms of low rank."
            R = right_to_order(R, 0, reason)
        root = (pad(s, len(R))[: len(R)] + eps(s)) ** 0.5
        self.sites[i] = (Q * root).reshape(*theta.shape[:3], -1)
        self.sites[i + 1] = (R / root[:, None]).reshape(-1, *theta.shape[3:])
        self.log_norm += log_norm
        self.discarded += lost

    def recompress(self, span: range) -> None:
        """Truncate the bonds between these sites, on a sweep in each direction."""
        self.center = span[0]
        self.move_to(span[-1], truncate=True)
        self.move_to(span[0], truncate=True)

    def compress(self, end: int) -> None:
        """Truncate every bond, on a sweep to the far end and one back to ``end``."""
        self.center = end
        self.move_to(len(self) - 1 - end, truncate=True)
        self.move_to(end, truncate=True)


def chain_of_operator(
    sites: Sequence[Array], limits: Truncation, max_size: int
) -> Chain:
    """A chain in canonical form, unless that form would hide some of the terms."""
    if has_hidden_terms(sites):
        return LocalChain(balanced(sites), 0, limits, max_size)
    return Chain(sites, 0, limits, max_size)
