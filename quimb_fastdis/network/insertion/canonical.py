"""quimb's record of an MPS's orthogonality centre, ``info["cur_orthog"]``.

It gives a first and a last site. The sites before the first are isometries towards the
right, and the sites after the last are isometries towards the left.
"""

from typing import Any

from quimb.tensor import TensorNetwork

from ..isometries import is_one, squared_factors
from ..legs import shared_legs
from .holders import Holders


def claimed_center(psi: TensorNetwork, cur_orthog: Any) -> tuple[int, int] | None:
    """The first and the last site of a claimed centre, or None if it names no sites."""
    claim = cur_orthog if isinstance(cur_orthog, tuple | list) else [cur_orthog]
    if claim and all(hasattr(n, "__index__") and 0 <= n < psi.L for n in claim):
        return int(min(claim)), int(max(claim))
    return None


def is_canonical_around(
    psi: TensorNetwork,
    first: int,
    last: int,
    up_to_factors: bool = False,
    reach: int | None = None,
) -> bool:
    """Whether the sites outside ``first`` to ``last`` are isometries towards them.

    With a ``reach``, only so many sites on each side are tested.
    """
    before = [(i, i + 1) for i in reversed(range(first)[-(reach or first) :])]
    after = [(i, i - 1) for i in range(last + 1, psi.L)[:reach]]
    claims = []
    for pair in before + after:
        own, inner = (list(psi.tag_map.get(psi.site_tag(i), ())) for i in pair)
        if len(own) != 1 or len(inner) != 1:
            return False
        bonds = shared_legs(psi.tensor_map[own[0]], psi.tensor_map[inner[0]])
        claims.append((own[0], bonds))
    factors = squared_factors(psi, claims)
    if up_to_factors:
        return all(factors)
    return all(is_one(c, psi.tensor_map[tid]) for c, (tid, _) in zip(factors, claims))


def center_after_split(
    holders: Holders, absorb: str, cur_orthog: Any, reach: int | None
) -> tuple[int, int] | None:
    """The centre once these tensors have a gate, or None if it is not known."""
    tn = holders.tn
    is_chain = hasattr(tn, "canonicalize") and hasattr(tn, "L")
    if not is_chain or tn.num_tensors != tn.L or getattr(tn, "cyclic", False):
        return None
    claim = claimed_center(tn, cur_orthog)
    sites = [_site_number(tn, tid) for tid in holders.tids]
    if claim is None or len(sites) == 1 or None in sites:
        return None
    first = min(*claim, *sites)
    last = max(*claim, *sites)
    if not is_canonical_around(tn, first, last, reach=reach):
        return None
    absorber = holders.absorber(absorb)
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
