"""symmray's arrays from dense arrays and the charges of their legs."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...network.symmray_arrays import blocks_of, symmray_module
from ...numerics.backend import Array


def from_dense(
    dense: np.ndarray,
    charges: Sequence[Sequence[Any]],
    duals: Sequence[bool],
    total: Any,
    symmetry: str,
) -> Array:
    """A bosonic array, from the charge of each state of each leg, and their total.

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
    # symmray contracts only arrays of one class, and this class is its own choice.
    kind = getattr(symmray, f"{symmetry}Array", symmray.AbelianArray)
    return kind(indices=indices, charge=total, blocks=blocks, symmetry=group)


def check_symmetry(name: str) -> None:
    """Refuse a symmetry that symmray lacks, or symmray's absence."""
    symmray = symmray_module()
    try:
        symmray.get_symmetry(name)
    except ValueError:
        raise ValueError(
            f"symmray lacks the symmetry {name} of psi. It has U1, Z2, Z3, ..., U1U1 "
            "and Z2Z2. Conserve fewer charges in TeNPy, or leave out block_sparse and "
            'pass charges="auto" to the functions that find gates.'
        ) from None
