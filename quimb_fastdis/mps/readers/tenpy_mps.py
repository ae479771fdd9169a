"""TeNPy's states and their charges, read without importing TeNPy."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from quimb.tensor import TensorNetwork

from ...numerics.checks import check_size
from .cores import assemble
from .libraries import is_from


def is_tenpy(psi: Any) -> bool:
    """Whether this is a TeNPy ``MPS``."""
    return is_from(psi, "tenpy") and hasattr(psi, "get_B")


def tenpy_cores(psi: Any, max_size: int) -> Iterator[np.ndarray]:
    """The sites ``[left, *physical, right]`` of an MPS or purification."""
    if psi.bc != "finite":
        raise ValueError(f'psi must be a finite TeNPy MPS, not one with bc="{psi.bc}".')
    physical = sorted(set(psi.get_B(0, None).get_leg_labels()) - {"vL", "vR"})
    if physical not in (["p"], ["p", "q"]):
        raise ValueError(
            f"psi has the physical legs {physical}. It must be a TeNPy MPS, with the "
            "leg p, or a PurificationMPS, with p and q."
        )
    is_canonical = all(form is not None for form in psi.form)
    for i, site in enumerate(psi.sites):
        # This site takes the power of the Schmidt values that the previous site left
        # out. While a mixer is on, the values are a matrix, which TeNPy knows how to
        # apply.
        form = (1 - psi.form[i - 1][1], None) if is_canonical and i else None
        B = psi.get_B(i, form).transpose(["vL", *physical, "vR"])
        check_size(math.prod(B.shape), max_size, "A tensor of psi")
        array = B.to_ndarray()
        for axis in range(1, 1 + len(physical)):
            array = array.take(_places_of_states(site, B.legs[axis]), axis)
        yield array if i else array * psi.norm


def from_tenpy(psi: Any, max_size: int) -> TensorNetwork:
    """A finite MPS, or for a purification the MPO whose lower legs are its ancillas."""
    return assemble(list(tenpy_cores(psi, max_size)), 0.0)


def as_labels(charges: np.ndarray) -> list[Any]:
    """An integer or a tuple for each row of ``charges[state, factor of the group]``."""
    return [tuple(row) if len(row) > 1 else row[0] for row in charges.tolist()]


def _places_of_states(site: Any, leg: Any) -> list[int]:
    """Where each basis state of a site is on a leg that is sorted by charge."""
    if not hasattr(site, "sites"):
        return np.argsort(site.perm).tolist()
    # TeNPy groups each leg apart, so a purification's ancillas have their own order.
    pipe = leg if hasattr(leg, "map_incoming_flat") else site.leg
    # A grouped site sorts through its pipe, and does not record that in `perm`.
    is_sorted = all(inner.leg.is_sorted() for inner in site.sites)
    keeps_inner_order = is_sorted or site.charges != "independent"
    if not (hasattr(pipe, "map_incoming_flat") and keeps_inner_order):
        raise ValueError(
            "psi has a grouped site whose charges were changed, so the order of its "
            "states is lost. Build psi on the sites themselves, and group them with "
            "psi.group_sites()."
        )
    inner_places = map(_places_of_states, site.sites, pipe.legs)
    return [pipe.map_incoming_flat(places) for places in product(*inner_places)]


class TenpyCharges(NamedTuple):
    """The conserved charges of a TeNPy state, as the arguments of `disentangle_mps`.

    ``charges`` is in the basis that `from_tenpy` gives. ``places`` says where TeNPy
    keeps each state of that basis. Both have an entry for each site's number.
    """

    charges: dict[int, list[Any]]
    symmetry: str
    places: dict[int, list[int]]


def tenpy_charges(psi: Any) -> TenpyCharges | None:
    """The charges of a TeNPy state's sites, or None if they conserve nothing.

    The ancillas of a purification have the charges of their sites, up to a sign.
    """
    moduli = psi.sites[0].leg.chinfo.mod
    if not len(moduli):
        return None
    symmetry = "".join("U1" if n == 1 else f"Z{n}" for n in moduli)
    places = {i: _places_of_states(site, site.leg) for i, site in enumerate(psi.sites)}
    charges = {}
    for i, site in enumerate(psi.sites):
        signed = site.leg.chinfo.make_valid(site.leg.qconj * site.leg.to_qflat())
        charges[i] = as_labels(signed[places[i]])
    return TenpyCharges(charges, symmetry, places)


def tenpy_parities(psi: Any) -> dict[int, list[int]] | None:
    """For each site's states, 1 if its fermions are odd. None without fermions."""
    parities = {}
    for i, site in enumerate(psi.sites):
        signs = site.JW.to_ndarray().diagonal().real[_places_of_states(site, site.leg)]
        parities[i] = [int(sign < 0) for sign in signs]
    return parities if any(map(any, parities.values())) else None
