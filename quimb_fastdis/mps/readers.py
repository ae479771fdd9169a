"""States that are not quimb networks: amplitudes, cores, TeNPy's and Qiskit's."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from quimb.tensor import (
    MatrixProductOperator,
    MatrixProductState,
    Tensor,
    TensorNetwork,
)

from ..network.legs import fuse
from ..numerics.backend import Array, as_float, common_floats, resolved
from ..numerics.checks import check_int, check_size
from ..numerics.matrices import pad
from ..numerics.scale import normalized, with_norm
from ..numerics.split import Truncation, split
from ..numerics.tracing import check_eager, stop_gradient

_CORE_ORDERS = "lrp", "lpr"


def read_state(
    psi: Any, shape: Any, dims: Any, truncation: Truncation, max_size: int
) -> tuple[MatrixProductState, float]:
    """An MPS, which may be cyclic, and the weight that was discarded on the way."""
    library = {cls.__module__.partition(".")[0] for cls in type(psi).__mro__}
    is_tenpy = "tenpy" in library and hasattr(psi, "get_B")
    is_qiskit = "qiskit" in library and hasattr(psi, "reverse_qargs")
    is_cores = _is_list_of_cores(psi, shape)
    if shape is not None and not is_cores:
        raise ValueError("shape orders the legs of cores, but psi is no list of them.")
    if dims is not None and (is_cores or is_tenpy or is_qiskit):
        raise ValueError("dims is for amplitudes. This psi has dimensions of its own.")
    if is_cores:
        return _from_cores(psi, shape, max_size), 0.0
    if is_tenpy:
        return _from_tenpy(psi), 0.0
    if is_qiskit and np.ndim(getattr(psi, "data", 0)) == 1:
        # Qiskit's qubit 0 is the least significant.
        psi, dims = psi.reverse_qargs().data, psi.dims()
    if isinstance(psi, Tensor | str) or not (
        hasattr(psi, "shape") or isinstance(psi, Sequence)
    ):
        raise TypeError(
            "psi must be a quimb MatrixProductState, a list of cores, an array of "
            "amplitudes, a TeNPy MPS or a Qiskit Statevector, not "
            f"{type(psi).__name__}."
        )
    return _from_amplitudes(psi, dims, truncation, max_size)


def assemble(arrays: Sequence[Array], exponent: float, **names: str) -> TensorNetwork:
    """The open MPS or MPO with the sites ``(l, *legs, r)``."""
    is_state, arrays = arrays[0].ndim == 3, [resolved(x) for x in arrays]
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    if is_state:
        result = MatrixProductState(arrays, shape="lpr", **names)
    else:
        result = MatrixProductOperator(arrays, shape="ludr", **names)
    result.exponent = exponent
    return result


def _is_list_of_cores(psi: Any, shape: Any) -> bool:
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
    # Rows, or a stack of pictures, cannot be an MPS, and so are amplitudes.
    return (
        shape is not None
        or len(shapes) > 1
        or psi[0].ndim == 3
        or (psi[0].ndim == len(psi) == 2)
    )


def _from_cores(psi: Sequence[Array], shape: Any, max_size: int) -> MatrixProductState:
    if shape is not None and not (isinstance(shape, str) and sorted(shape) == [*"lpr"]):
        raise ValueError(f'shape must order l, r and p, as in "lrp", not {shape!r}.')
    for core in psi:
        check_size(math.prod(core.shape), max_size, "A core of psi")
    cores = common_floats(psi, "psi")
    orders = [shape] if shape else _CORE_ORDERS
    readings = [x for order in orders if (x := _as_lpr(cores, order)) is not None]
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
        absent = "l" * (n == 0) + "r" * (n == len(cores) - 1) if core.ndim < 3 else ""
        legs = [leg for leg in order if leg not in absent]
        if core.ndim != len(legs) or 0 in core.shape:
            return None
        sites.append(fuse(core, legs, [[leg] * (leg in legs) for leg in "lpr"]))
    bonds_match = all(a.shape[2] == len(b) for a, b in pairwise([*sites, sites[0]]))
    return sites if bonds_match else None


def _from_tenpy(psi: Any) -> MatrixProductState:
    if psi.bc != "finite":
        raise ValueError(f'psi must be a finite TeNPy MPS, not one with bc="{psi.bc}".')
    is_canonical, sites = all(form is not None for form in psi.form), []
    for i, site in enumerate(psi.sites):
        B = psi.get_B(i, None)
        if sorted(B.get_leg_labels()) != ["p", "vL", "vR"]:
            raise ValueError("psi must have one physical leg on each site.")
        core = B.transpose(["vL", "p", "vR"]).to_ndarray()
        # The two tensors on a bond may hold less than its Schmidt values, or more.
        if is_canonical and i and (power := 1 - psi.form[i - 1][1] - psi.form[i][0]):
            core = psi.get_SL(i)[:, None, None] ** power * core
        # TeNPy sorts a site's states by their conserved charges.
        sites.append(core[:, np.argsort(site.perm)])
    return assemble([sites[0] * psi.norm, *sites[1:]], 0.0)


def _from_amplitudes(
    psi: Any, dims: Any, truncation: Truncation, max_size: int
) -> tuple[MatrixProductState, float]:
    if not hasattr(psi, "shape"):
        try:
            psi = np.asarray(psi)
        except ValueError as error:
            raise ValueError(
                "psi is a ragged list. Amplitudes must form an array, and the cores of "
                "an MPS must each be an array."
            ) from error
    if not (count := math.prod(psi.shape)):
        raise ValueError("psi is empty. It must have at least one amplitude.")
    sizes = _site_dimensions(2 if dims is None else dims, count)
    check_size(math.prod(sizes), max_size, "The vector of amplitudes")
    vector = as_float(psi, "psi").reshape(-1)
    check_eager(vector, "as_mps")
    rest, log_norm = normalized(pad(vector, math.prod(sizes))[None], "psi")
    if not stop_gradient(rest).any():
        raise ValueError("psi is zero, so it is not a state.")
    sites, discarded = [], 0.0
    for size in sizes[:-1]:
        Q, rest, lost = split(rest.reshape(size * len(rest), -1), truncation)
        sites.append(Q.reshape(-1, size, len(rest)))
        log_norm, discarded = log_norm - math.log1p(-lost) / 2, discarded + lost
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
