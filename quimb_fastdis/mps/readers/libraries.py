"""The states of TeNPy, Qiskit and Qiskit Aer, read without importing them."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from quimb.tensor import TensorNetwork

from .cores import assemble


def _is_from(psi: Any, library: str) -> bool:
    return any(cls.__module__.partition(".")[0] == library for cls in type(psi).__mro__)


def is_statevector(psi: Any) -> bool:
    """Whether this is a Qiskit ``Statevector``."""
    if not (_is_from(psi, "qiskit") and hasattr(psi, "reverse_qargs")):
        return False
    return np.ndim(getattr(psi, "data", 0)) == 1


def is_tenpy(psi: Any) -> bool:
    """Whether this is a TeNPy ``MPS``."""
    return _is_from(psi, "tenpy") and hasattr(psi, "get_B")


def from_tenpy(psi: Any) -> TensorNetwork:
    """A finite MPS, or for a purification the MPO whose lower legs are its ancillas."""
    if psi.bc != "finite":
        raise ValueError(f'psi must be a finite TeNPy MPS, not one with bc="{psi.bc}".')
    physical = sorted(set(psi.get_B(0, None).get_leg_labels()) - {"vL", "vR"})
    if physical not in (["p"], ["p", "q"]):
        raise ValueError(
            f"psi has the physical legs {physical}. It must be a TeNPy MPS, with the "
            "leg p, or a PurificationMPS, with p and q."
        )
    is_canonical = all(form is not None for form in psi.form)
    cores = []
    for i, site in enumerate(psi.sites):
        # This site takes the power of the Schmidt values that the previous site left
        # out. While a mixer is on, the values are a matrix, which TeNPy knows how to
        # apply.
        form = (1 - psi.form[i - 1][1], None) if is_canonical and i else None
        B = psi.get_B(i, form).transpose(["vL", *physical, "vR"])
        core = B.to_ndarray()
        for axis, label in enumerate(physical, 1):
            core = core.take(_places_of_states(site, B.get_leg(label)), axis)
        cores.append(core)
    cores[0] = cores[0] * psi.norm
    return assemble(cores, 0.0)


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
        rows = signed[places[i]].tolist()  # [state, factor of the group]
        charges[i] = [tuple(row) if len(row) > 1 else row[0] for row in rows]
    return TenpyCharges(charges, symmetry, places)


def is_aer(psi: Any) -> bool:
    """Whether this is the pair ``(gammas, lambdas)`` of Qiskit Aer.

    The gammas alone are refused, since they could pass for amplitudes.
    """
    if _are_gammas(psi):
        raise ValueError(
            "psi looks like the gammas of a Qiskit Aer MPS. Pass the whole pair "
            "(gammas, lambdas). If it holds amplitudes, pass np.array(psi)."
        )
    return isinstance(psi, list | tuple) and len(psi) == 2 and _are_gammas(psi[0])


def _are_gammas(gammas: Any) -> bool:
    """Whether each entry has one matrix for each state, and their bonds match."""
    if not isinstance(gammas, list | tuple) or not gammas:
        return False
    bond = 1
    for gamma in gammas:
        if not isinstance(gamma, list | tuple) or not gamma:
            return False
        shapes = {tuple(getattr(matrix, "shape", ())) for matrix in gamma}
        shape = shapes.pop()
        if shapes or len(shape) != 2 or shape[0] != bond:
            return False
        bond = shape[1]
    return bond == 1


def from_aer(psi: Sequence[Any]) -> TensorNetwork:
    """The MPS of Aer's Vidal form, in which the Schmidt values stand between sites."""
    gammas, lambdas = psi
    cores = [np.stack(gamma, axis=1) for gamma in gammas]  # [left, state, right]
    bonds = [core.shape[2:] for core in cores[:-1]]
    if not hasattr(lambdas, "__len__") or [np.shape(s) for s in lambdas] != bonds:
        raise ValueError(
            "The lambdas of psi do not fit its gammas. They must be one vector for "
            f"each bond, of the shapes {bonds}."
        )
    for i, values in enumerate(lambdas):
        cores[i] = cores[i] * np.asarray(values)
    return assemble(cores, 0.0)
