"""An MPS from a list of its cores."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from quimb.tensor import MatrixProductOperator, MatrixProductState, TensorNetwork

from ...numerics.backend import Array, common_floats, resolved
from ...numerics.checks import check_size
from ...numerics.labelled import fuse

# The orders of a core's legs that are tried, if the caller names none.
_CORE_ORDERS = "lrp", "lpr"


def assemble(arrays: Sequence[Array], exponent: float, **names: str) -> TensorNetwork:
    """The open MPS or MPO with the sites ``(l, *legs, r)``."""
    is_state = arrays[0].ndim == 3
    arrays = [resolved(x) for x in arrays]
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    if is_state:
        result = MatrixProductState(arrays, shape="lpr", **names)
    else:
        result = MatrixProductOperator(arrays, shape="ludr", **names)
    result.exponent = exponent
    return result


def is_list_of_cores(psi: Any, shape: Any) -> bool:
    """Whether this is a list of arrays that can only be meant as an MPS."""
    if not isinstance(psi, list | tuple) or not psi:
        return False
    if not all(hasattr(x, "ndim") and hasattr(x, "dtype") for x in psi):
        return False
    shapes = {tuple(x.shape) for x in psi}
    if shape is None and all(len(s) == 2 and s[1] == 1 for s in shapes):
        raise ValueError(
            "psi is a list of column vectors. For their product state, pass "
            "[x.reshape(1, -1, 1) for x in map(np.asarray, psi)]. If they are "
            "amplitudes, pass np.array(psi)."
        )
    if shape is not None or len(shapes) > 1:
        return True
    # Rows, or a stack of pictures, cannot be an MPS, and so are amplitudes.
    return psi[0].ndim == 3 or psi[0].ndim == len(psi) == 2


def from_cores(psi: Sequence[Array], shape: Any, max_size: int) -> MatrixProductState:
    """The MPS, which may be cyclic."""
    if shape is not None and not (isinstance(shape, str) and sorted(shape) == [*"lpr"]):
        raise ValueError(f'shape must order l, r and p, as in "lrp", not {shape!r}.')
    for core in psi:
        check_size(math.prod(core.shape), max_size, "A core of psi")
    cores = common_floats(psi, "psi")
    orders = [shape] if shape else _CORE_ORDERS
    attempts = [_as_lpr(cores, order) for order in orders]
    readings = [sites for sites in attempts if sites is not None]
    if not readings:
        raise ValueError(
            f"The bonds of psi's cores do not match as {' or '.join(orders)}: their "
            f"shapes begin {[tuple(x.shape) for x in cores[:6]]}. Pass the order of "
            "their legs as shape=, or pass np.array(psi) if they are amplitudes."
        )
    if len(readings) > 1 and any(math.prod(x.shape[1:]) > 1 for x in readings[0]):
        raise ValueError(
            "psi's cores fit two orders of their legs. Say which: fd.as_mps(psi, "
            'shape="lrp") for quimb\'s (left, right, physical), or shape="lpr".'
        )
    sites = readings[0]
    if len(sites) == 1:  # a ring of one site is a trace
        sites = [sites[0].diagonal(0, 0, 2).sum(-1).reshape(1, -1, 1)]
    if len(sites[0]) > 1:
        return MatrixProductState(sites, shape="lpr")
    return assemble(sites, 0.0)


def _as_lpr(cores: Sequence[Array], order: str) -> list[Array] | None:
    """The cores as ``(l, p, r)``, or None if their bonds do not match in this order."""
    sites = []
    for n, core in enumerate(cores):
        legs = list(order)
        if core.ndim < 3 and n == 0:  # the ends may lack their outer bonds
            legs.remove("l")
        if core.ndim < 3 and n == len(cores) - 1:
            legs.remove("r")
        if core.ndim != len(legs) or 0 in core.shape:
            return None
        groups = [[leg] if leg in legs else [] for leg in "lpr"]
        sites.append(fuse(core, legs, groups))
    bonds_match = all(a.shape[2] == len(b) for a, b in pairwise([*sites, sites[0]]))
    return sites if bonds_match else None
