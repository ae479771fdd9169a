"""TeNPy's states and their charges, read without importing TeNPy."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from quimb.tensor import MatrixProductOperator, MatrixProductState, TensorNetwork

from ...numerics.checks import check_size
from .cores import assemble
from .libraries import is_from
from .symmray_sites import check_symmetry, from_dense


def is_tenpy(psi: Any) -> bool:
    """Whether this is a TeNPy ``MPS``."""
    return is_from(psi, "tenpy") and hasattr(psi, "get_B")


class _Core(NamedTuple):
    """A site ``[left, *physical, right]``, with its states in the basis of `as_mps`.

    For each leg, ``charges`` holds ``[state, factor of the group]``. The charges of a
    nonzero entry add up to ``total``.
    """

    array: np.ndarray
    charges: list[np.ndarray]
    total: np.ndarray


def _cores(psi: Any, max_size: int) -> Iterator[_Core]:
    """The sites of a finite MPS or purification, one at a time."""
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
        charges = [leg.qconj * leg.to_qflat() for leg in B.legs]
        for axis in range(1, 1 + len(physical)):
            places = _places_of_states(site, B.legs[axis])
            array = array.take(places, axis)
            charges[axis] = charges[axis][places]
        yield _Core(array if i else array * psi.norm, charges, B.qtotal)


def from_tenpy(psi: Any, max_size: int) -> TensorNetwork:
    """A finite MPS, or for a purification the MPO whose lower legs are its ancillas."""
    return assemble([core.array for core in _cores(psi, max_size)], 0.0)


def block_sparse_from_tenpy(psi: Any, max_size: int) -> TensorNetwork:
    """The result of `from_tenpy`, with symmray's bosonic arrays."""
    conserved = tenpy_charges(psi)
    if conserved is None:
        raise ValueError(
            "block_sparse=True needs a conserved charge, but the sites of psi have "
            "none. Leave it out, or build the sites with conserve=..."
        )
    check_symmetry(conserved.symmetry)
    make_valid = psi.sites[0].leg.chinfo.make_valid
    arrays = []
    for i, (array, charges, total) in enumerate(_cores(psi, max_size)):
        # In symmray, a dual leg counts its charge negatively.
        duals = [False, False, True, True][: array.ndim]
        if i == 0:  # the outer bonds have one state, and leave only their charge
            array = array[0]
            total = total - charges.pop(0)[0]
            duals.pop(0)
        if i == psi.L - 1:
            array = array[..., 0]
            total = total - charges.pop()[0]
            duals.pop()
        signed = [-q if is_dual else q for q, is_dual in zip(charges, duals)]
        labels = [_as_labels(make_valid(q)) for q in signed]
        (charge,) = _as_labels(make_valid(total)[None])
        arrays.append(from_dense(array, labels, duals, charge, conserved.symmetry))
    if "q" in psi.get_B(0, None).get_leg_labels():
        return MatrixProductOperator(arrays, shape="ludr")
    return MatrixProductState(arrays, shape="lpr")


def _as_labels(charges: np.ndarray) -> list[Any]:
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
        charges[i] = _as_labels(signed[places[i]])
    return TenpyCharges(charges, symmetry, places)
