"""A TeNPy state as symmray's arrays, in symmray's own labels, basis and statistics."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from quimb.tensor import MatrixProductOperator, MatrixProductState, TensorNetwork

from ...arrays.charges import as_symmetry
from ...network.symmray_arrays import blocks_of, symmray_module
from ...numerics.backend import Array
from .tenpy_mps import (
    TenpyCharges,
    as_labels,
    tenpy_charges,
    tenpy_cores,
    tenpy_parities,
)


class _Basis(NamedTuple):
    """symmray's states of a site.

    ``sources`` has their numbers in the dense basis, and ``numbers`` has their
    occupations as ``[state, kind of particle]``.
    """

    sources: np.ndarray
    numbers: np.ndarray


def _symmray_basis(site: Any) -> _Basis | None:
    """The basis that symmray's operators assume, or None for another kind of site."""
    if hasattr(site, "sites"):
        parts = [_symmray_basis(inner) for inner in site.sites]
        known = [part for part in parts if part is not None]
        if len(known) < len(parts) or len({x.numbers.shape[1] for x in known}) > 1:
            return None
        return _grouped(known)
    if site.dim == 4 and {"Nu", "Nd", "Cu"} <= site.opnames:
        return _Basis(np.arange(4), np.array([[0, 0], [0, 1], [1, 0], [1, 1]]))
    if site.dim != 2 or site.opnames.isdisjoint(["C", "Sz"]):
        return None
    first = site.state_labels["empty" if "C" in site.opnames else "up"]
    sources = site.perm[[first, 1 - first]]
    return _Basis(sources, np.array([[0], [1]]))


def _grouped(parts: Sequence[_Basis]) -> _Basis:
    """The basis of several sites, in row-major order."""
    sizes = [len(part.sources) for part in parts]
    sources = np.array(list(product(*(part.sources for part in parts))))
    numbers = np.sum(list(product(*(part.numbers for part in parts))), axis=1)
    return _Basis(np.ravel_multi_index(tuple(sources.T), sizes), numbers)


def _bases_and_charges(
    psi: Any, own: TenpyCharges
) -> tuple[list[_Basis], list[np.ndarray]]:
    """For each site: its basis, and its charges ``[state, factor of the group]``.

    TeNPy's labels stay unless symmray has labels that conserve the same.
    """
    moduli = np.array(as_symmetry(own.symmetry).moduli)
    tenpy = [np.reshape(leg, (len(leg), -1)) for leg in own.charges.values()]
    bases = [basis for basis in map(_symmray_basis, psi.sites) if basis is not None]
    if len(bases) == len(tenpy):
        charges = [
            x.numbers if len(moduli) > 1 else x.numbers.sum(1, keepdims=True)
            for x in bases
        ]
        reordered = [leg[basis.sources] for leg, basis in zip(tenpy, bases)]
        if all(leg.shape[1] == len(moduli) for leg in charges):
            ours, theirs = (_sectors(legs, moduli) for legs in (charges, reordered))
            if all(map(np.array_equal, ours, theirs)):
                return bases, [_reduced(leg, moduli) for leg in charges]
    return [_Basis(np.arange(len(q)), q) for q in tenpy], tenpy


def _reduced(charges: np.ndarray, moduli: np.ndarray) -> np.ndarray:
    return np.where(moduli, charges % np.maximum(moduli, 1), charges)


def _sectors(legs: list[np.ndarray], moduli: np.ndarray) -> list[np.ndarray]:
    """For each two neighbours, which of their joint states have the same charge."""
    masks = []
    for first, second in pairwise([*legs, legs[-1]]):
        joint = _reduced((first[:, None] + second).reshape(-1, len(moduli)), moduli)
        masks.append((joint[:, None] == joint).all(-1))
    return masks


def block_sparse_from_tenpy(
    psi: Any, max_size: int
) -> tuple[TensorNetwork, dict[int, list]]:
    """The MPS or MPO of symmray's arrays, and the charges of each site's states."""
    conserved = tenpy_charges(psi)
    if conserved is None:
        raise ValueError(
            "block_sparse=True needs a conserved charge, but the sites of psi have "
            "none. Leave it out, or build the sites with conserve=..."
        )
    _check_symmetry(conserved.symmetry)
    moduli = np.array(as_symmetry(conserved.symmetry).moduli)
    bases, charges = _bases_and_charges(psi, conserved)
    is_fermionic = _are_fermions(psi, bases, charges, conserved.symmetry)

    arrays = []
    left = np.zeros((1, len(moduli)), int)  # the charge to the left of each bond state
    for i, array in enumerate(tenpy_cores(psi, max_size)):
        physical = range(1, array.ndim - 1)
        for axis in physical:
            array = array.take(bases[i].sources, axis)
        # In symmray, a dual leg counts its charge negatively.
        legs = [left, *(charges[i] for _ in physical)]
        duals = [False, False, True][: len(legs)]
        right = _reduced(_charges_on_right(array, legs, duals), moduli)
        if is_fermionic:
            array = _with_symmrays_signs(array, bases[i], left, right)
        legs.append(right)
        duals.append(True)
        total = 0 * right[:1]
        if i == 0:  # the outer bonds have one state, and leave only their charge
            array = array[0]
            del legs[0], duals[0]
        if i == psi.L - 1:
            array = array[..., 0]
            total = legs.pop()
            duals.pop()
        labels = [as_labels(leg) for leg in legs]
        (charge,) = as_labels(total)
        label = i if is_fermionic else None
        arrays.append(
            _from_dense(array, labels, duals, charge, conserved.symmetry, label)
        )
        left = right
    of_sites = {i: as_labels(leg) for i, leg in enumerate(charges)}
    if "q" in psi.get_B(0, None).get_leg_labels():
        return MatrixProductOperator(arrays, shape="ludr"), of_sites
    return MatrixProductState(arrays, shape="lpr"), of_sites


def _with_symmrays_signs(
    array: np.ndarray, basis: _Basis, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """A site of fermions, whose creation operators symmray orders the other way round.

    Reversing N operators gives the sign ``(-1)^(N (N - 1) / 2)``. A site's share is the
    sign of its own pairs, and of its pairs with the fermions on its left.
    """
    numbers = basis.numbers.sum(1)
    is_operator = array.ndim == 4
    own = np.add.outer(numbers, numbers) if is_operator else numbers
    pairs = own * (own - 1) // 2 + np.multiply.outer(left.sum(1), own)
    exchanges = pairs[..., None]  # [l, physical legs, r]
    if is_operator:  # its lower legs all stand behind its upper legs
        exchanges = exchanges + np.outer(numbers, right.sum(1))
    return np.where(exchanges % 2, -array, array)


def _are_fermions(
    psi: Any, bases: list[_Basis], charges: list[np.ndarray], symmetry: str
) -> bool:
    """Whether the sites hold fermions. Their charges must give their parity."""
    parities = tenpy_parities(psi)
    if parities is None:
        return False
    for i, (basis, leg) in enumerate(zip(bases, charges)):
        is_odd = np.array(parities[i])[basis.sources]
        has_parity = not any(n % 2 for n in as_symmetry(symmetry).moduli)
        if not (has_parity and np.array_equal(leg.sum(1) % 2, is_odd)):
            raise ValueError(
                f"symmray cannot hold the fermions of site {i}, since their charges "
                f"{as_labels(leg)} do not add up to their parity. Leave out "
                "block_sparse, or conserve only the number or the parity of fermions."
            )
    return True


def _charges_on_right(
    array: np.ndarray, legs: list[np.ndarray], duals: list[bool]
) -> np.ndarray:
    """The charge of each state of the last axis, read from its largest entry."""
    largest = abs(array).reshape(-1, array.shape[-1]).argmax(0)
    states = np.unravel_index(largest, array.shape[:-1])
    signed = [-leg[n] if dual else leg[n] for leg, n, dual in zip(legs, states, duals)]
    return np.sum(signed, axis=0)


def _from_dense(
    dense: np.ndarray,
    charges: Sequence[Sequence[Any]],
    duals: Sequence[bool],
    total: Any,
    symmetry: str,
    label: int | None,
) -> Array:
    """An array from the charges of its legs' states. With a label, it is fermionic.

    symmray stores a leg's states in the order of their charges. Each index remembers
    the given order, so that quimb's ``isel`` finds the given entries.
    """
    symmray = symmray_module()
    indices = []
    for axis, (of_leg, dual) in enumerate(zip(charges, duals)):
        counts: Counter[Any] = Counter()
        places = []
        for charge in of_leg:
            places.append((charge, counts[charge]))
            counts[charge] += 1
        indices.append(symmray.BlockIndex(dual=dual, linearmap=tuple(places)))
        dense = dense.take(sorted(range(len(places)), key=places.__getitem__), axis)
    group = symmray.get_symmetry(symmetry)
    blocks = blocks_of(dense, indices, group, total)
    blocks = {sector: x.copy() for sector, x in blocks.items() if x.any()}
    options = {"indices": indices, "charge": total, "blocks": blocks, "symmetry": group}
    # symmray contracts only arrays of one class, and this class is its own choice.
    if label is None:
        return getattr(symmray, f"{symmetry}Array", symmray.AbelianArray)(**options)
    kind = getattr(symmray, f"{symmetry}FermionicArray", symmray.FermionicArray)
    return kind(label=label, **options)


def _check_symmetry(name: str) -> None:
    """Refuse a symmetry that symmray lacks, or symmray's absence."""
    try:
        symmray_module().get_symmetry(name)
    except ValueError:
        raise ValueError(
            f"symmray lacks the symmetry {name} of psi. It has U1, Z2, Z3, ..., U1U1 "
            "and Z2Z2. Conserve fewer charges in TeNPy, or leave out block_sparse."
        ) from None
