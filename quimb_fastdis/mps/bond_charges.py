"""The charge on a bond of a dense chain, by which a truncation chooses in a multiplet.

If the state has a definite charge, the symmetry of the sites on one side of a bond acts
on the bond as a unitary. A truncation keeps the charge if it keeps eigenvectors of that
unitary.
"""

from collections.abc import Sequence

import numpy as np
from autoray import get_namespace

from ..arrays.charges import LegCharges, Symmetry
from ..numerics.backend import Array, as_complex, convert, is_complex
from ..numerics.matrices import dagger, identity
from ..numerics.tracing import stop_gradient
from .sites import mirrored

# The angle of the element that stands for U(1). No small multiple of it is near 2π.
_ANGLE = 0.37


class BondCharges:
    """The symmetry of a chain whose sites, in their first order, have these charges."""

    def __init__(self, charges: Sequence[LegCharges], symmetry: Symmetry) -> None:
        angles = [2 * np.pi / n if n else _ANGLE for n in symmetry.moduli]
        self.phases = [np.exp(1j * np.array(leg) * angles).T for leg in charges]
        # From each end: a site, and the unitaries on its inner bond.
        self.known: dict[bool, list[tuple[Array, Array]]] = {False: [], True: []}

    def operator(
        self, sites: Sequence[Array], order: Sequence[int], rightward: bool, U: Array
    ) -> Array:
        """A Hermitian function of the charge, in the basis of the columns of U.

        ``sites`` are the isometries from one end of the chain, and U holds the next
        site as by `site_matrix`. ``order`` has the first place of each of these sites.
        """
        known = self.known[rightward]
        like = as_complex(U)
        unitaries = identity(1, like, [len(self.phases[0])])  # [factor, bond, bond]
        for n, site in enumerate(sites):
            if n >= len(known) or known[n][0] is not site:
                inward = site if rightward else mirrored(site)
                known[n:] = [(site, self._carried(unitaries, inward, order[n]))]
            unitaries = known[n][1]
        bond = unitaries.shape[1]
        size = self.phases[order[len(sites)]].shape[1]
        if rightward:
            last = U.reshape(bond, size, -1, U.shape[1])
        else:
            last = U.reshape(size, -1, bond, U.shape[1])
            last = get_namespace(U).transpose(last, (2, 0, 1, 3))
        unitaries = self._carried(unitaries, last, order[len(sites)])
        mixture = np.exp(1.1j * np.arange(1, len(unitaries) + 1)) / len(unitaries)
        H = (convert(mixture, like)[:, None, None] * unitaries).sum(0)
        H = (H + dagger(H)) / 2
        return H if is_complex(U) else H.real

    def _carried(self, unitaries: Array, site: Array, place: int) -> Array:
        """The unitaries on the bond r of a site ``(l, q, p, r)``, from those on l."""
        site = as_complex(stop_gradient(site))
        phases = self.phases[place][:, None, :, None, None]
        if (
            site.shape[2] == site.shape[1]
        ):  # a purification's other leg has the opposite charge
            phases = phases * phases.conj().swapaxes(2, 3)
        rotated = unitaries @ site.reshape(len(site), -1)
        rotated = rotated.reshape(-1, *site.shape) * convert(phases, site)
        M = site.reshape(-1, site.shape[3])
        return dagger(M) @ rotated.reshape(-1, *M.shape)
