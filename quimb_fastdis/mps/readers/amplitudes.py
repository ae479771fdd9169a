"""An MPS from a vector of amplitudes."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from quimb.tensor import MatrixProductState

from ...numerics.backend import as_float
from ...numerics.checks import check_int, check_size
from ...numerics.matrices import pad
from ...numerics.scale import normalized, with_norm
from ...numerics.split import Truncation, split
from ...numerics.split_gradient import with_restored_norm
from ...numerics.tracing import check_eager, stop_gradient
from .cores import assemble


def from_amplitudes(
    psi: Any, dims: Any, truncation: Truncation, max_size: int
) -> tuple[MatrixProductState, float]:
    """The MPS on sites of these dimensions, and the weight that was discarded."""
    if not hasattr(psi, "shape"):
        try:
            psi = np.asarray(psi)
        except ValueError as error:
            raise ValueError(
                "psi is a ragged list. Amplitudes must form an array, and the cores of "
                "an MPS must each be an array."
            ) from error
    count = math.prod(psi.shape)
    if not count:
        raise ValueError("psi is empty. It must have at least one amplitude.")
    sizes = _site_dimensions(2 if dims is None else dims, count)
    check_size(math.prod(sizes), max_size, "The vector of amplitudes")
    vector = as_float(psi, "psi").reshape(-1)
    check_eager(vector, "as_mps")
    vector = pad(vector, math.prod(sizes))
    rest, log_norm = normalized(vector[None], "psi")  # [bond, the sites that are left]
    if not stop_gradient(rest).any():
        raise ValueError("psi is zero, so it is not a state.")
    sites = []
    discarded = 0.0
    for size in sizes[:-1]:
        matrix = rest.reshape(size * len(rest), -1)
        Q, rest, lost = split(matrix, truncation)
        rest = with_restored_norm(rest, matrix)
        sites.append(Q.reshape(-1, size, len(rest)))
        log_norm -= math.log1p(-lost) / 2  # a truncation keeps the norm
        discarded += lost
    sites, exponent, _ = with_norm([*sites, rest[..., None]], -1, log_norm)
    return assemble(sites, exponent), discarded


def _site_dimensions(dims: Any, count: int) -> list[int]:
    """A list as it is, or enough sites of one dimension for ``count`` amplitudes."""
    if isinstance(dims, Iterable):
        sizes = [check_int(size, "Each of dims") for size in dims]
        if not sizes or math.prod(sizes) != count:
            raise ValueError(f"dims={sizes} do not multiply to psi's size, {count}.")
        return sizes
    sizes = [check_int(dims, "dims", 2)]
    while math.prod(sizes) < count:
        sizes.append(sizes[0])
    return sizes
