"""The charges of an MPS's sites, from the user or from a TeNPy state."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from ..arrays.charges import (
    ChargesLike,
    LegCharges,
    Sectors,
    Symmetry,
    as_symmetry,
    is_auto,
    read_charges,
    sectors_of,
)
from ..numerics.entry import warn
from .bond_charges import BondCharges
from .readers.tenpy_mps import TenpyCharges, is_tenpy, tenpy_charges, tenpy_parities


class SiteCharges(NamedTuple):
    """The charges of consecutive sites, under their numbers, and how they add."""

    legs: dict[int, LegCharges]
    group: Symmetry

    def sectors(self) -> dict[int, Sectors]:
        """The sectors of each gate, under the number of its left site."""
        legs = self.legs
        return {i: sectors_of(legs[i], legs[j], self.group) for i, j in pairwise(legs)}

    def on_bonds(self) -> BondCharges:
        """What a chain of these sites needs, for its truncations to keep the charge."""
        return BondCharges(list(self.legs.values()), self.group)


def site_charges(
    psi: Any, sizes: Mapping[int, int], charges: ChargesLike, symmetry: str
) -> SiteCharges | None:
    """The charges that the user gives or, by default, those of a TeNPy state.

    ``psi`` is the state as the user gave it. ``sizes`` has the physical dimensions of
    consecutive sites, under their numbers.
    """
    if is_tenpy(psi) and (charges is None or is_auto(charges)):
        return _own_charges(psi, sizes, charges, symmetry)
    group = as_symmetry(symmetry, charges)
    if charges is None:
        return None
    legs = read_charges(charges, group, sizes)
    conserved = tenpy_charges(psi) if is_tenpy(psi) else None
    if conserved is not None:
        _warn_of_tenpy_order(legs, group, conserved)
    return SiteCharges(legs, group)


def _own_charges(
    psi: Any, sizes: Mapping[int, int], charges: ChargesLike, symmetry: str
) -> SiteCharges | None:
    """What a TeNPy state conserves, and in any case the parity of its fermions."""
    conserved = tenpy_charges(psi)
    parities = tenpy_parities(psi)
    legs: dict[int, LegCharges] = {i: ((),) * size for i, size in sizes.items()}
    moduli: tuple[int, ...] = ()
    if conserved is not None:
        if symmetry not in ("U1", conserved.symmetry):
            raise ValueError(
                f"The sites of psi have the symmetry {conserved.symmetry!r}, not "
                f"{symmetry!r}. Leave out symmetry."
            )
        group = as_symmetry(conserved.symmetry)
        legs = read_charges(conserved.charges, group, sizes)
        moduli = group.moduli
    if parities is not None:
        legs = {i: tuple((*q, n) for q, n in zip(legs[i], parities[i])) for i in legs}
        moduli += (2,)
    if not moduli:
        as_symmetry(symmetry, charges)
    if not moduli and is_auto(charges):
        warn(
            'charges="auto" found no conserved charge on the sites of psi, so the '
            "gates conserve nothing. Give charges as a list, or leave it out."
        )
    return SiteCharges(legs, Symmetry(moduli)) if moduli else None


def site_parities(
    psi: Any, sizes: Mapping[int, int], parities: ChargesLike
) -> list[tuple[int, ...]] | None:
    """For each site's states, 1 for an odd fermion. TeNPy's sites know their own."""
    if parities is None and is_tenpy(psi):
        parities = tenpy_parities(psi)
    if parities is None:
        return None
    try:
        legs = read_charges(parities, as_symmetry("U1"), sizes)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("charges", "parities")) from None
    if not {q for leg in legs.values() for q in leg} <= {(0,), (1,)}:
        raise ValueError(
            "parities must hold only 0 for an even state, and 1 for an odd one."
        )
    return [tuple(q for (q,) in leg) for leg in legs.values()]


def _warn_of_tenpy_order(
    given: Mapping[int, LegCharges], group: Symmetry, conserved: TenpyCharges
) -> None:
    """Warn if the user's charges list the states in the order that TeNPy has."""
    true_group = as_symmetry(conserved.symmetry)
    sizes = {i: len(leg) for i, leg in given.items()}
    true = read_charges(conserved.charges, true_group, sizes)
    reordered = {
        i: tuple(leg[place] for place in conserved.places[i])
        for i, leg in given.items()
    }

    def are_conserved(legs: Mapping[int, LegCharges]) -> bool:
        """Whether each true sector lies within one sector of these charges."""
        for i, j in pairwise(legs):
            mask = sectors_of(legs[i], legs[j], group).mask.values
            true_mask = sectors_of(true[i], true[j], true_group).mask.values
            if (true_mask > mask).any():
                return False
        return True

    def are_copied(legs: Mapping[int, LegCharges]) -> bool:
        """Whether each of these charges is one of the true charges."""
        return all(set(zip(*legs[i])) <= set(zip(*true[i])) for i in legs)

    differing = [i for i in given if given[i] != reordered[i]]
    if not differing or are_copied(given):
        return
    # Either the list holds some of TeNPy's own charges, or it combines them.
    if are_copied(reordered) or (are_conserved(reordered) and not are_conserved(given)):
        site = differing[0]
        right = [q if len(q) > 1 else q[0] for q in reordered[site]]
        warn(
            "charges lists the states as TeNPy has sorted them, but psi is read in the "
            "basis that its sites have without charges. The gates may then break the "
            f"symmetry. Leave out charges, or pass {right} for site {site}."
        )
