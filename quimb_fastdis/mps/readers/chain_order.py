"""A chain whose sites are named out of order, such as ``CircuitPermMPS.psi``."""

from typing import Any

from quimb.tensor import MatrixProductState, Tensor, TensorNetwork


def in_own_order(psi: Any) -> tuple[MatrixProductState, list[int]] | None:
    """The chain with its sites numbered along its bonds, and their numbers in ``psi``.

    The result is None unless ``psi`` has one tensor on each site, in another order than
    0, 1, 2, ... A tree is refused.
    """
    if not (isinstance(psi, TensorNetwork) and hasattr(psi, "site_ind_id")):
        return None
    names = [psi.site_ind_id.format(i) for i in range(psi.num_tensors)]
    if set(names) != set(psi.outer_inds()) or getattr(psi, "cyclic", False):
        return None
    tids = [min(psi.ind_map[name]) for name in names]
    site_of = {tid: i for i, tid in enumerate(tids)}
    if len(site_of) < len(names) or max(map(len, psi.ind_map.values())) > 2:
        return None
    neighbours = []
    for tid in tids:
        ends = {end for name in psi.tensor_map[tid].inds for end in psi.ind_map[name]}
        neighbours.append({site_of[end] for end in ends - {tid}})
    if all(near <= {i - 1, i + 1} for i, near in enumerate(neighbours)):
        return None
    if sum(map(len, neighbours)) >= 2 * len(names):  # it has a loop
        return None
    for i, near in enumerate(neighbours):
        if len(near) > 2:
            raise ValueError(
                f"psi is no chain, since its site {i} has {len(near)} neighbours. "
                "Convert it first, which can take a large bond dimension: psi = "
                "fd.as_mps(psi)"
            )

    order = _walk(neighbours)
    if len(order) < len(names):  # a piece of it is a ring
        return None
    tensors = []
    for place, i in enumerate(order):
        tensor = psi.tensor_map[tids[i]]
        inds = [names[place] if name == names[i] else name for name in tensor.inds]
        tensors.append(Tensor(tensor.data, inds, psi.site_tag_id.format(place)))
    ids = {"site_tag_id": psi.site_tag_id, "site_ind_id": psi.site_ind_id}
    chain = TensorNetwork(tensors).view_as_(
        MatrixProductState, L=len(order), cyclic=False, **ids
    )
    chain.exponent = psi.exponent
    return chain, order


def _walk(neighbours: list[set[int]]) -> list[int]:
    """The sites along each open piece, from the piece's end with the lower number."""
    order: dict[int, None] = {}
    for start, near in enumerate(neighbours):
        ahead = {start} if len(near) < 2 and start not in order else set()
        while ahead:
            (site,) = ahead
            order[site] = None
            ahead = {other for other in neighbours[site] if other not in order}
    return list(order)


def swaps_into(order: list[int]) -> list[int]:
    """The bonds whose swaps, in turn, bring the sites 0, 1, 2, ... into this order."""
    current = sorted(order)
    bonds: list[int] = []
    for place, site in enumerate(order):
        source = current.index(site)
        bonds += range(source - 1, place - 1, -1)
        current.insert(place, current.pop(source))
    return bonds
