"""quimb's record of an MPS's orthogonality centre, ``info["cur_orthog"]``.

It gives a first and a last site. The sites before the first are isometries towards the
right, and the sites after the last are isometries towards the left.
"""

from typing import Any

from quimb.tensor import Tensor, TensorNetwork

from ...numerics.backend import as_float
from ...numerics.linalg import is_isometry
from ...numerics.scale import normalized
from ...numerics.tracing import is_traced, stop_gradient
from ..legs import shared_legs
from ..symmray_arrays import to_dense, widest_index, with_indices
from ..tensors import fuse, is_block_sparse
from .holders import Holders


def claimed_center(psi: TensorNetwork, cur_orthog: Any) -> tuple[int, int] | None:
    """The first and the last site of a claimed centre, or None if it names no sites."""
    claim = cur_orthog if isinstance(cur_orthog, tuple | list) else [cur_orthog]
    if claim and all(hasattr(n, "__index__") and 0 <= n < psi.L for n in claim):
        return int(min(claim)), int(max(claim))
    return None


def is_canonical_around(
    psi: TensorNetwork, first: int, last: int, up_to_factors: bool = False
) -> bool:
    """Whether the sites just outside ``first`` to ``last`` are isometries towards them.

    A check of the whole chain would make a sweep quadratic in its length.
    """
    for outer, inner in (first - 1, first), (last + 1, last):
        if not 0 <= outer < psi.L:
            continue
        tensor = _site(psi, outer)
        neighbour = _site(psi, inner)
        if tensor is None or neighbour is None:
            return False
        if not is_isometry_towards(tensor, neighbour, up_to_factors):
            return False
    return True


def _site(psi: TensorNetwork, i: int) -> Tensor | None:
    """The tensor on site i, or None if there is not exactly one."""
    tids = list(psi.tag_map.get(psi.site_tag(i), ()))
    return psi.tensor_map[tids[0]] if len(tids) == 1 else None


def is_isometry_towards(
    tensor: Tensor, neighbour: Tensor, up_to_factor: bool = False
) -> bool:
    """Whether a tensor is an isometry onto its bonds with a neighbour."""
    bonds = shared_legs(tensor, neighbour)
    groups = [name for name in tensor.inds if name not in bonds], bonds
    if is_block_sparse(tensor):
        # The neighbour may still have charges that this tensor has dropped.
        full = {name: widest_index([tensor, neighbour], name) for name in bonds}
        M = to_dense(with_indices(tensor, full), groups)
    else:
        M = fuse(stop_gradient(as_float(tensor.data, "psi")), tensor.inds, groups)
    if is_traced(M):
        return False
    if up_to_factor:
        M = normalized(M, "psi")[0] * M.shape[1] ** 0.5
    return is_isometry(M)


def center_after_split(
    holders: Holders, absorb: str, cur_orthog: Any
) -> tuple[int, int] | None:
    """The centre once these tensors have a gate, or None if it is not known."""
    tn = holders.tn
    is_chain = hasattr(tn, "canonicalize") and hasattr(tn, "L")
    if not is_chain or tn.num_tensors != tn.L or getattr(tn, "cyclic", False):
        return None
    claim = claimed_center(tn, cur_orthog)
    sites = [_site_number(tn, tid) for tid in holders.tids]
    if claim is None or None in sites:
        return None
    first = min(*claim, *sites)
    last = max(*claim, *sites)
    if not is_canonical_around(tn, first, last):
        return None
    absorber = holders.absorber(absorb) if len(sites) == 2 else None
    if absorber is not None:  # the other site is now an isometry towards the absorber
        center = sites[absorber]
        isometry = sites[1 - absorber]
        if isometry == first == center - 1:
            first = center
        elif isometry == last == center + 1:
            last = center
    return first, last


def _site_number(psi: TensorNetwork, tid: int) -> Any:
    """The number in a tensor's one site tag, or None."""
    prefix, _, suffix = psi.site_tag_id.partition("{}")
    tags = psi.filter_valid_site_tags(psi.tensor_map[tid].tags)
    labels = [tag.removeprefix(prefix).removesuffix(suffix) for tag in tags]
    return int(labels[0]) if len(labels) == 1 and labels[0].isdecimal() else None
