"""The checks of a user's MPO, whose legs need not be on their own sites' tensors."""

from collections.abc import Mapping
from typing import Any

from quimb.tensor import MatrixProductOperator

from ..site_tensors import site_tid


def check_operator(H: Any, name: str) -> None:
    """Refuse anything but an MPO, and name quimb's way to make an MPO of it."""
    if isinstance(H, MatrixProductOperator):
        return
    from_dense = "qtn.MatrixProductOperator.from_dense"
    terms = getattr(H, "terms", H)
    cure = ""
    if isinstance(terms, Mapping):
        source = name if terms is H else f"{name}.terms"
        cure = (
            "For products of one-site operators, quimb.operator.SparseOperatorBuilder "
            "has build_mpo(). Terms on L sites of the dimension d add up like this: "
            f"parts = [{from_dense}(h, d, sites, L).fill_empty_sites() for sites, h in "
            f"{source}.items()]; {name} = sum(parts[1:], parts[0])"
        )
    elif hasattr(H, "shape") and not hasattr(H, "inds"):
        matrix = f"{name}.toarray()" if hasattr(H, "nnz") else name
        cure = f"For sites of the dimension d: {name} = {from_dense}({matrix}, d)"
    raise TypeError(
        f"{name} must be a quimb MatrixProductOperator, not {type(H).__name__}. {cure}"
    )


def places_of_legs(H: MatrixProductOperator) -> tuple[list[int], list[int]] | None:
    """The number of the upper and of the lower leg that each site's tensor holds.

    quimb's lazy SWAP only exchanges names. The result is None unless each tensor holds
    one leg of each kind.
    """
    tensors = [H.tensor_map[site_tid(H, i)] for i in range(H.L)]
    orders = []
    for name_of in H.upper_ind, H.lower_ind:
        numbers = {name_of(i): i for i in range(H.L)}
        held = [[numbers[x] for x in tensor.inds if x in numbers] for tensor in tensors]
        if any(len(legs) != 1 for legs in held):
            return None
        orders.append([number for (number,) in held])
    return orders[0], orders[1]
