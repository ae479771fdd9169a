"""Walks along the bonds of a network."""

from collections.abc import Container, Iterable
from typing import TypeAlias

from quimb.tensor import TensorNetwork

# For the id of each tensor: its bonds, each with the id of the neighbour.
Links: TypeAlias = dict[int, dict[str, int]]


def bonds_of(tn: TensorNetwork, tid: int) -> dict[str, int]:
    """A tensor's bonds, each with its neighbour. A bond of size 1 links nothing."""
    tensor = tn.tensor_map[tid]
    bonds = {}
    for name, size in zip(tensor.inds, tensor.data.shape):
        for other in tn.ind_map[name]:
            # symmray's two ends of a bond can differ in size.
            if other != tid and (size > 1 or tn.tensor_map[other].ind_size(name) > 1):
                bonds[name] = other
    return bonds


def reached(tn: TensorNetwork, start: Iterable[int], allowed: Container[int]) -> Links:
    """The allowed tensors that are connected to the start, the nearest first."""
    order = [tid for tid in dict.fromkeys(start) if tid in allowed]
    seen = set(order)
    links = {}
    for tid in order:  # the list grows as the walk goes on
        links[tid] = bonds_of(tn, tid)
        for other in links[tid].values():
            if other not in seen and other in allowed:
                seen.add(other)
                order.append(other)
    return links


def connected_parts(
    tn: TensorNetwork, start: Iterable[int], allowed: Iterable[int]
) -> list[Links]:
    """The result of `reached`, in its connected parts."""
    waiting = set(allowed)
    found = []
    for tid in start:
        if tid in waiting:
            found.append(reached(tn, [tid], waiting))
            waiting.difference_update(found[-1])
    return found
