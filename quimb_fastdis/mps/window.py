"""The few sites that a gate on one bond has to touch, if ``info`` knows the centre.

A norm that is too large for one array is shared among all sites. The sites are then
isometries only up to factors, which quimb's ``"cur_orthog"`` cannot express. In this
case ``"cur_orthog"`` spans the whole chain, and ``"center"`` names the site that all
isometries point to.
"""

from typing import NamedTuple

from quimb.tensor import TensorNetwork

from ..network.insertion.canonical import claimed_center, is_canonical_around
from ..numerics.backend import Array, Info
from ..numerics.scale import with_norm
from ..numerics.tracing import requires_grad


class Window(NamedTuple):
    """Consecutive sites of a chain of some ``length``. All other sites are isometries.

    With ``shares_norm``, the other sites are isometries only up to factors.
    """

    sites: range
    length: int
    shares_norm: bool = False

    def with_norm(
        self, arrays: list[Array], center: int, log_norm: float
    ) -> tuple[list[Array], float, Info]:
        """The window's arrays with their norm, any exponent, and the centre's report.

        ``center`` counts from the window's first site.
        """
        holder = None if self.shares_norm else center
        arrays, exponent, is_shared = with_norm(arrays, holder, log_norm)
        site = self.sites[center]
        if is_shared or self.shares_norm:
            return arrays, exponent, Info(cur_orthog=(0, self.length - 1), center=site)
        return arrays, exponent, Info(cur_orthog=(site, site), center=None)


def whole_chain(psi: TensorNetwork) -> Window:
    """The window of all sites, which assumes no canonical form."""
    return Window(range(psi.L), psi.L)


def window_of_bond(psi: TensorNetwork, i: int, info: Info | None) -> Window:
    """The sites from bond i to the centre in ``info``, if that claim passes a check."""
    info = info or {}
    claim = claimed_center(psi, info.get("cur_orthog"))
    shares_norm = claim == (0, psi.L - 1) and "center" in info
    if shares_norm:
        claim = claimed_center(psi, info["center"])
    # A small change of an isometry is no isometry, so a gradient needs every site.
    if claim is None or any(requires_grad(tensor.data) for tensor in psi):
        return whole_chain(psi)
    first = min(i, claim[0])
    last = max(i + 1, claim[1])
    if not is_canonical_around(psi, first, last, up_to_factors=shares_norm):
        return whole_chain(psi)
    return Window(range(first, last + 1), psi.L, shares_norm)
