"""Operators on one site or two, as users pass them in a Hamiltonian's terms."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..numerics.backend import as_float, eps
from ..numerics.checks import check_finite
from ..numerics.tracing import to_host


def as_term(data: Any, sizes: Sequence[int], name: str, hermitian: bool) -> np.ndarray:
    """The operator as a checked NumPy matrix, which is real if its entries are."""
    dense = data.toarray() if hasattr(data, "toarray") else data
    h, size = to_host(as_float(dense, name)), math.prod(sizes)
    if h.shape not in ((size, size), (*sizes, *sizes)):
        raise ValueError(
            f"{name} has the shape {h.shape}, but its sites have the sizes "
            f"{tuple(sizes)}. It must be a {size} by {size} matrix."
        )
    check_finite(h, name)
    h = (h if h.imag.any() else h.real).reshape(size, size)
    if hermitian and abs(h - h.conj().T).max() > eps(h) ** 0.5 * abs(h).max():
        raise ValueError(
            f"{name} is not Hermitian. Pass (h + h†) / 2 if that is meant."
        )
    return h


def with_sites_swapped(h: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """An operator on two sites of these sizes, with the second site first."""
    return h.reshape(*sizes, *sizes).transpose(1, 0, 3, 2).reshape(h.shape)
