"""Any state on a line of sites, as an open MPS with one tensor on each."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from quimb.tensor import (
    MatrixProductOperator,
    MatrixProductState,
    Tensor,
    TensorNetwork,
    rand_uuid,
    tensor_contract,
)

from ..network.lattice import site_of_each_tensor
from ..network.legs import Group, fuse, listed
from ..numerics.backend import Array, as_float
from ..numerics.checks import MAX_SIZE, check_size
from ..numerics.matrices import identity, pad
from ..numerics.scale import normalized, with_norm
from ..numerics.split import EXACT, split, split_exactly
from ..numerics.tracing import check_eager, stop_gradient
from .chain import Chain


def as_mps(psi: Any, *, max_size: int = MAX_SIZE) -> TensorNetwork:
    """Convert a state exactly into an open MPS with one tensor on each site.

    Parameters
    ----------
    psi : TensorNetwork or array
        A network with sites: an MPS or MPO that is cyclic, holds lazy gates or lies on
        a subset of its sites, or a circuit's ``psi``. Or amplitudes, of any shape and
        norm: they are read in row-major order, and padded with zeros to a power of two.
        The first qubit is the most significant.
    max_size : int, optional
        The most elements that an intermediate array may have.

    Returns
    -------
    MatrixProductState or MatrixProductOperator
        With the sites of ``psi`` numbered from 0, in order.
    """
    if not isinstance(psi, TensorNetwork):
        return _from_amplitudes(psi, max_size)
    sites = _sites(psi)
    if isinstance(psi, MatrixProductOperator):
        legs = [(psi.upper_ind_id.format(i), psi.lower_ind_id.format(i)) for i in sites]
        names = {"upper_ind_id": psi.upper_ind_id, "lower_ind_id": psi.lower_ind_id}
    else:
        legs, names = (
            [(psi.site_ind_id.format(i),) for i in sites],
            {"site_ind_id": psi.site_ind_id},
        )
    physical = {name for group in legs for name in group}
    if odd := sorted(physical.symmetric_difference(psi.outer_inds())):
        raise ValueError(
            f"psi must have its sites' open legs and no others, which fails at "
            f"{listed(odd)}."
        )
    tags = [psi.site_tag_id.format(i) for i in sites]
    arrays, log_norm = _peel_sites(site_of_each_tensor(psi, tags), legs, max_size)
    # A sweep back cuts each bond to what the sites on its right can fill.
    chain = Chain(
        [x.reshape(len(x), -1, 1, x.shape[-1]) for x in arrays], 0, EXACT, max_size
    )
    arrays = [
        new.reshape(len(new), *old.shape[1:-1], -1)
        for new, old in zip(chain.sites, arrays)
    ]
    result = _assemble(
        arrays, log_norm + chain.log_norm, site_tag_id=psi.site_tag_id, **names
    )
    result.exponent += psi.exponent
    return result


def as_open_chain(
    psi: Any, max_size: int, inplace: bool = False, name: str = "psi"
) -> TensorNetwork:
    """``psi`` if it is an open MPS or MPO, or else its conversion if no site moves."""
    cure = f"Convert it first: {name} = fd.as_mps({name})"
    if isinstance(psi, MatrixProductState | MatrixProductOperator):
        if psi.cyclic:
            raise ValueError(
                f"{name} is cyclic (periodic), so it has no orthogonality centre and "
                f"no single bond is a cut. {cure}"
            )
        # Only a glance, so that a sweep of calls stays linear in the length.
        ends = psi.site_tag(0), psi.site_tag(psi.L - 1)
        if psi.num_tensors == psi.L and all(tag in psi.tag_map for tag in ends):
            return psi
    sites = _sites(psi, name)
    if sites != list(range(len(sites))):
        raise ValueError(f"{name} lies on sites other than 0, 1, 2, ... {cure}")
    if inplace:
        raise ValueError(
            f"{name} is not an MPS or MPO with one tensor on each site, and cannot "
            f"become one in place. {cure}"
        )
    return as_mps(psi, max_size=max_size)


def as_open_state(psi: Any, max_size: int) -> MatrixProductState:
    """As `as_open_chain`, for a state that may be cyclic or a vector of amplitudes."""
    if isinstance(psi, MatrixProductOperator):
        raise TypeError(
            "psi must be a MatrixProductState or amplitudes, not an operator."
        )
    if not isinstance(psi, TensorNetwork) or getattr(psi, "cyclic", False):
        return as_mps(psi, max_size=max_size)
    return as_open_chain(psi, max_size)


def _sites(psi: Any, name: str = "psi") -> list[Any]:
    if not (
        hasattr(psi, "site_ind_id") or isinstance(psi, MatrixProductOperator)
    ) or hasattr(psi, "Ly"):
        raise TypeError(
            f"{name} must be a quimb MatrixProductState or MatrixProductOperator, or "
            f"another network on a line of sites, not {type(psi).__name__}."
        )
    # An MPS on a subset of sites does not always know them, but its tags do.
    prefix, _, suffix = psi.site_tag_id.partition("{}")
    labels = [tag.removeprefix(prefix).removesuffix(suffix) for tag in psi.tag_map]
    numbered = {int(label) for label in labels if label.isdecimal()}
    candidates = numbered.union(psi.sites)
    return sorted(
        site for site in candidates if psi.site_tag_id.format(site) in psi.tag_map
    )


def _from_amplitudes(psi: Any, max_size: int) -> MatrixProductState:
    if isinstance(psi, Tensor | str) or not (
        hasattr(psi, "shape") or isinstance(psi, Sequence)
    ):
        raise TypeError(
            "psi must be a quimb MatrixProductState or an array of amplitudes, not "
            f"{type(psi).__name__}."
        )
    vector = as_float(psi, "psi").reshape(-1)
    check_eager(vector, "as_mps")
    if not len(vector):
        raise ValueError("psi is empty. It must have at least one amplitude.")
    qubits = max(1, (len(vector) - 1).bit_length())
    check_size(2**qubits, max_size, "The vector of amplitudes")
    rest, log_norm = normalized(pad(vector, 2**qubits)[None], "psi")
    if not stop_gradient(rest).any():
        raise ValueError("psi is zero, so it is not a state.")
    arrays = []
    for _ in range(qubits - 1):
        Q, rest, _ = split(rest.reshape(2 * len(rest), -1), EXACT)
        arrays.append(Q.reshape(-1, 2, len(rest)))
    return _assemble([*arrays, rest[..., None]], log_norm)


def _peel_sites(
    groups: list[list[Tensor]], legs: Sequence[Group], max_size: int
) -> tuple[list[Array], float]:
    """Sites ``(l, *legs, r)``, each split by QR off what has been contracted so far."""
    ends = Counter(name for group in groups for t in group for name in t.inds)
    ends.update(name for group in legs for name in group)  # these stay open
    bond, log_norm = rand_uuid(), 0.0
    arrays: list[Array] = []
    rest = Tensor(identity(1, groups[0][0].data)[0], [bond])
    waiting = [t for group in groups for t in group]
    ready = 0
    for group, physical in zip(groups, legs):
        # After a swap, a site's leg may be on the tensors of a later one.
        ready += len(group)
        while ready > 0 or not set(physical).issubset(rest.inds):
            tensor, ready = waiting.pop(0), ready - 1
            ends.subtract(tensor.inds)
            sizes = dict(zip(rest.inds + tensor.inds, rest.shape + tensor.shape))
            kept = [name for name in sizes if name == bond or ends[name]]
            check_size(
                math.prod(sizes[name] for name in kept), max_size, "The open chain"
            )
            data, log = normalized(tensor.data, "psi")
            tensor = Tensor(data, tensor.inds)
            rest = tensor_contract(rest, tensor, output_inds=kept, preserve_tensor=True)
            log_norm += log
        own = (bond, *physical)
        others = [name for name in rest.inds if name not in own]
        M, log = normalized(fuse(rest.data, rest.inds, (own, others)))
        log_norm += log
        last = len(arrays) == len(legs) - 1
        Q, R = (M, M[:1]) if last else split_exactly(M, EXACT)
        arrays.append(Q.reshape(*map(rest.ind_size, own), -1))
        if not last:
            rest = Tensor(R.reshape(-1, *map(rest.ind_size, others)), (bond, *others))
    return arrays, log_norm


def _assemble(arrays: list[Array], log_norm: float, **names: str) -> TensorNetwork:
    """The MPS or MPO of sites ``(l, *legs, r)``, times ``exp(log_norm)``."""
    is_state = arrays[0].ndim == 3
    arrays[-1], exponent = with_norm(arrays[-1], log_norm)
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    if is_state:
        result = MatrixProductState(arrays, shape="lpr", **names)
    else:
        result = MatrixProductOperator(arrays, shape="ludr", **names)
    result.exponent = exponent
    return result
