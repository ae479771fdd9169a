"""Plain arrays whose axes have names."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from autoray import get_namespace

from .backend import Array


class Labelled(NamedTuple):
    """A dense array with names for its axes. It is cheaper than quimb's Tensor."""

    data: Array
    inds: tuple[str, ...]

    def inds_size(self, names: Iterable[str]) -> int:
        """The number of states of these legs together."""
        return math.prod([self.data.shape[self.inds.index(name)] for name in names])


def fuse(data: Array, inds: Sequence[str], groups: Sequence[Iterable[str]]) -> Array:
    """The array with one axis for each group of its legs, of size 1 for none."""
    sizes = data.shape
    order = []
    shape = []
    for group in groups:
        size = 1
        for name in group:
            axis = inds.index(name)
            order.append(axis)
            size *= sizes[axis]
        shape.append(size)
    if type(data) is np.ndarray:  # skips autoray's lookup
        data = data.transpose(order)
    elif order != sorted(order):
        data = get_namespace(data).transpose(data, tuple(order))
    return data.reshape(shape)
