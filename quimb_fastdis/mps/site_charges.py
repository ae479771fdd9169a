"""The charges of an MPS's sites, from the user or from a TeNPy state."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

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
from .readers.tenpy_mps import TenpyCharges, is_tenpy, tenpy_charges


def bond_sectors(
    psi: Any, sizes: Mapping[int, int], charges: ChargesLike, symmetry: str
) -> dict[int, Sectors]:
    """The sectors of each gate, under the number of its left site.

    ``psi`` is the state as the user gave it. ``sizes`` has the physical dimensions of
    consecutive sites, under their numbers. Without charges, the result is empty.
    """
    group = as_symmetry(symmetry, charges)
    if charges is None:
        return {}
    conserved = tenpy_charges(psi) if is_tenpy(psi) else None
    if is_auto(charges) and is_tenpy(psi):
        if conserved is None:
            warn(
                'charges="auto" found no conserved charge on the sites of psi, so the '
                "gates conserve nothing. Give charges as a list, or leave it out."
            )
            return {}
        if symmetry not in ("U1", conserved.symmetry):
            raise ValueError(
                f"The sites of psi have the symmetry {conserved.symmetry!r}, not "
                f'{symmetry!r}. With charges="auto", leave out symmetry.'
            )
        charges = conserved.charges
        group = as_symmetry(conserved.symmetry)
    legs = read_charges(charges, group, sizes)
    if conserved is not None:
        _warn_of_tenpy_order(legs, group, conserved)
    return {i: sectors_of(legs[i], legs[j], group) for i, j in pairwise(sizes)}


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
            f'symmetry. Pass charges="auto", or {right} for site {site}.'
        )
