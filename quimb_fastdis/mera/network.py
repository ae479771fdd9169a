"""Conversion between quimb's MERA and plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from quimb.tensor import MERA, Tensor, TensorNetwork, rand_uuid, tensor_contract
from quimb.tensor.tensor_core import IsoTensor

from ..numerics.backend import Array, as_float, convert, resolved
from ..numerics.checks import check_finite
from ..numerics.linalg import polar
from ..numerics.matrices import dagger
from ..numerics.scale import unit
from ..numerics.tracing import to_host
from .layers import Layers, padded_isometry, padded_unitary

_NO_MERA = "init must be a binary MERA, as from qtn.MERA.rand or mps_to_mera"


class MeraBuilder:
    """A MERA that is built from its physical legs upwards.

    ``wires`` holds the upper indices so far, each with the tags of the sites in its
    cone.
    """

    def __init__(self, length: int, cyclic: bool, like: Any = None) -> None:
        self.mera = MERA.new(
            cyclic=cyclic,
            L=length,
            site_ind_id=getattr(like, "site_ind_id", "k{}"),
            site_tag_id=getattr(like, "site_tag_id", "I{}"),
        )
        self.wires = [
            (self.mera.site_ind(i), (self.mera.site_tag(i),)) for i in range(length)
        ]

    def add(self, kind: str, layer: int, data: Array, below: Sequence[int]) -> None:
        """Put a tensor on some wires. Its upper legs take the first of their places."""
        lower = [self.wires[i][0] for i in below]
        upper = [rand_uuid() for _ in data.shape[len(below) :]]
        cone = tuple(dict.fromkeys(tag for i in below for tag in self.wires[i][1]))
        tags = kind, f"_LAYER{layer}", *cone
        self.mera.add_tensor(IsoTensor(resolved(data), lower + upper, tags, lower))
        for i, name in zip(below, upper):
            self.wires[i] = name, cone


def to_network(layers: Layers, length: int, like: Array, names: Any) -> MERA:
    """A MERA whose tensors share no memory, with the backend and dtype of ``like``."""
    builder = MeraBuilder(length, True, names)
    for n, offset in enumerate(layers.offsets):
        sites = len(builder.wires)
        stacks = (
            ("_UNI", layers.unitaries(n), offset),
            ("_ISO", layers.isometries(n), offset + 1),
        )
        for kind, stack, first in stacks:
            for j in range(sites // 2):
                pair = [(2 * j + first + step) % sites for step in (0, 1)]
                builder.add(kind, n, convert(stack[j % len(stack)].copy(), like), pair)
        builder.wires = builder.wires[1 - offset :: 2]
    builder.add("_ISO", len(layers.offsets), convert(layers.top().copy(), like), [0, 1])
    return builder.mera


def from_network(
    mera: Any, length: int, site_dim: int, dtype: Any, rng: Generator
) -> Layers:
    """The layers of a binary MERA in NumPy, padded to one dimension at each level."""
    if not isinstance(mera, TensorNetwork) or not hasattr(mera, "site_ind_id"):
        raise TypeError(f"{_NO_MERA}, not {type(mera).__name__}.")
    wires = [mera.site_ind_id.format(i) for i in range(length)]
    if set(mera.outer_inds()) != set(wires) or {*map(mera.ind_size, wires)} != {
        site_dim
    }:
        raise ValueError(
            f"init must have ham's {length} sites of dimension {site_dim}."
        )
    left = {
        tid: Tensor(to_host(as_float(t.data, "init")), t.inds)
        for tid, t in mera.tensor_map.items()
    }
    dtype = np.result_type(dtype, *(t.data for t in left.values()))

    def holder(wire: str) -> int | None:
        return next((tid for tid in mera.ind_map[wire] if tid in left), None)

    def take(pair: list[str], ndim: int) -> tuple[np.ndarray, list[str]] | None:
        """Remove the tensor on these two wires, and give its array and upper legs."""
        if (
            (tid := holder(pair[0])) is None
            or tid != holder(pair[1])
            or left[tid].ndim != ndim
        ):
            return None
        upper = [name for name in left[tid].inds if name not in pair]
        return _isometry(
            left.pop(tid).transpose(*pair, *upper).data.astype(dtype)
        ), upper

    dims, offsets, matrices = [site_dim], list[int](), []
    while (sites := len(wires)) > 2:
        first = holder(wires[0])
        offset = int(
            first is None or first != holder(wires[1]) or left[first].ndim == 3
        )
        unitaries, isometries, above = list[np.ndarray](), [], []
        for i in range(offset, sites, 2):
            pair = [wires[i], wires[(i + 1) % sites]]
            # An open MERA has no unitary between its two ends.
            u, upper = take(pair, 4) or (np.ones((1, 1, 1, 1), dtype), pair)
            if unitaries:  # the left upper leg leads to the last unitary's isometry
                is_crossed = holder(upper[0]) != holder(wires[i - 1])
            else:  # the right one leads to that of the next
                ahead = left.get(holder(wires[(i + 2) % sites]), Tensor()).inds
                is_crossed = holder(upper[1]) not in {
                    tid for name in ahead for tid in mera.ind_map[name]
                }
            if is_crossed and u.size > 1:
                u, upper = u.swapaxes(2, 3), upper[::-1]
            wires[i], wires[(i + 1) % sites] = upper
            unitaries.append(u)
        for i in range(offset + 1, sites + 1, 2):
            if (found := take([wires[i % sites], wires[(i + 1) % sites]], 3)) is None:
                raise ValueError(
                    f"{_NO_MERA}. Its layer {len(offsets)} has another form."
                )
            isometries.append(found[0])
            above += found[1]
        if any(u.shape[:2] != u.shape[2:] for u in unitaries):
            raise ValueError(
                f"{_NO_MERA}. Its unitaries must keep each leg's dimension."
            )
        matrices.append(np.array([padded_unitary(u, dims[-1]) for u in unitaries]))
        matrices.append(
            np.array([padded_isometry(w, dims[-1], rng) for w in isometries])
        )
        dims.append(max(w.shape[2] for w in isometries))
        offsets.append(offset)
        wires = [*np.roll(above, offset).tolist()]
    top = tensor_contract(*left.values(), output_inds=wires).data.astype(dtype)
    check_finite(top, "init")
    if not top.any():
        raise ValueError("init is zero, so it is not a state.")
    return Layers(
        dims, offsets, [*matrices, padded_isometry(unit(top)[..., None], dims[-1], rng)]
    )


def _isometry(data: np.ndarray) -> np.ndarray:
    """A tensor that is an isometry from its first two legs, without its rounding."""
    M = unit(data.reshape(data.shape[0] * data.shape[1], -1), "init")
    M = M * M.shape[1] ** 0.5
    if not abs(dagger(M) @ M - np.eye(M.shape[1])).max() < 1e-4:
        raise ValueError(
            'init has a tensor that is no isometry. Pass init.isometrize(method="qr").'
        )
    return polar(M).reshape(data.shape)
