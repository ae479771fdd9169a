"""Conversion between quimb's MERA and plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from quimb.tensor import (
    MERA,
    IsoTensor,
    Tensor,
    TensorNetwork,
    rand_uuid,
    tensor_contract,
)

from ..numerics.backend import Array, as_float, convert, resolved
from ..numerics.checks import check_finite
from ..numerics.linalg import polar
from ..numerics.matrices import dagger
from ..numerics.scale import unit
from ..numerics.tracing import to_host
from .unit_cell import Layers, padded_isometry, padded_unitary

_NO_MERA = "init must be a binary MERA, as from qtn.MERA.rand or mps_to_mera"


class MeraBuilder:
    """A MERA that is built from its physical legs upwards.

    ``wires`` holds the open upper indices, each with the tags of the sites in its
    causal cone.
    """

    def __init__(self, length: int, cyclic: bool, like: Any = None) -> None:
        self.mera = MERA.new(
            cyclic=cyclic,
            L=length,
            site_ind_id=getattr(like, "site_ind_id", "k{}"),
            site_tag_id=getattr(like, "site_tag_id", "I{}"),
        )
        mera = self.mera
        self.wires = [(mera.site_ind(i), (mera.site_tag(i),)) for i in range(length)]

    def add(self, kind: str, layer: int, data: Array, below: Sequence[int]) -> None:
        """Put a tensor on some wires. Its upper legs replace the first wires."""
        lower = [self.wires[i][0] for i in below]
        upper = [rand_uuid() for _ in data.shape[len(below) :]]
        cone = tuple(dict.fromkeys(tag for i in below for tag in self.wires[i][1]))
        tags = kind, f"_LAYER{layer}", *cone
        self.mera.add_tensor(IsoTensor(resolved(data), lower + upper, tags, lower))
        for i, name in zip(below, upper):
            self.wires[i] = name, cone


def to_network(
    layers: Layers, length: int, like: Array, names: Any, first_site: int = 0
) -> MERA:
    """A MERA whose tensors share no memory, with the backend and dtype of ``like``.

    Its sites have the names of the sites of ``names``. The first site of ``layers``
    becomes the site ``first_site``.
    """
    builder = MeraBuilder(length, True, names)
    builder.wires = builder.wires[first_site:] + builder.wires[:first_site]

    def add_stack(kind: str, layer: int, stack: Array, first: int) -> None:
        sites = len(builder.wires)
        for j in range(sites // 2):
            pair = [(2 * j + first) % sites, (2 * j + first + 1) % sites]
            builder.add(kind, layer, convert(stack[j % len(stack)].copy(), like), pair)

    for n, offset in enumerate(layers.offsets):
        add_stack("_UNI", n, layers.unitaries(n), offset)
        add_stack("_ISO", n, layers.isometries(n), offset + 1)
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
    has_the_sites = set(mera.outer_inds()) == set(wires)
    if not has_the_sites or any(mera.ind_size(wire) != site_dim for wire in wires):
        raise ValueError(
            f"init must have ham's {length} sites of dimension {site_dim}."
        )
    reader = _LayerReader(mera, wires, dtype)
    dims = [site_dim]
    offsets = []
    matrices = []
    while len(reader.wires) > 2:
        offset = reader.offset()
        unitaries = reader.take_unitaries(offset)
        isometries = reader.take_isometries(offset)
        dim = dims[-1]
        matrices.append(np.array([padded_unitary(u, dim) for u in unitaries]))
        matrices.append(np.array([padded_isometry(w, dim, rng) for w in isometries]))
        dims.append(max(w.shape[2] for w in isometries))
        offsets.append(offset)
    top = tensor_contract(*reader.left.values(), output_inds=reader.wires).data
    check_finite(top, "init")
    if not top.any():
        raise ValueError("init is zero, so it is not a state.")
    matrices.append(padded_isometry(unit(top)[..., None], dims[-1], rng))
    return Layers(dims, offsets, matrices)


class _LayerReader:
    """Takes a MERA apart from below.

    ``left`` holds the tensors that are left, and ``wires`` their open legs.
    """

    def __init__(self, mera: TensorNetwork, wires: list[str], dtype: Any) -> None:
        self.mera = mera
        self.wires = wires
        arrays = [to_host(as_float(t.data, "init")) for t in mera]
        self.dtype = np.result_type(dtype, *arrays)
        self.left = {
            tid: Tensor(data.astype(self.dtype), t.inds)
            for (tid, t), data in zip(mera.tensor_map.items(), arrays)
        }

    def _holder(self, wire: str) -> int | None:
        return next((tid for tid in self.mera.ind_map[wire] if tid in self.left), None)

    def _pair(self, i: int) -> list[str]:
        return [self.wires[n % len(self.wires)] for n in (i, i + 1)]

    def _joins(self, i: int, ndim: int) -> int | None:
        """The id of a tensor with ``ndim`` legs on the wires i and i + 1, if any."""
        first, second = map(self._holder, self._pair(i))
        if first is None or first != second or self.left[first].ndim != ndim:
            return None
        return first

    def _take(self, tid: int, i: int) -> tuple[np.ndarray, list[str]]:
        """Remove the tensor on the wires i and i + 1. Returns it and its upper legs."""
        tensor = self.left.pop(tid)
        pair = self._pair(i)
        upper = [name for name in tensor.inds if name not in pair]
        return _isometry(tensor.transpose(*pair, *upper).data), upper

    def offset(self) -> int:
        """The first wire of the next layer's first unitary."""
        return 1 if self._joins(0, 4) is None else 0

    def take_unitaries(self, offset: int) -> list[np.ndarray]:
        """The next layer's ``u[lower, lower, upper, upper]``."""
        sites = len(self.wires)
        unitaries = []
        for i in range(offset, sites, 2):
            tid = self._joins(i, 4)
            if tid is None:  # an open MERA has no unitary between its two ends
                unitaries.append(np.ones((1, 1, 1, 1), self.dtype))
                continue
            u, upper = self._take(tid, i)
            if self._is_crossed(i, upper, is_first=not unitaries):
                u = u.swapaxes(2, 3)
                upper.reverse()
            if u.shape[:2] != u.shape[2:]:
                raise ValueError(
                    f"{_NO_MERA}. Its unitaries must keep each leg's dimension."
                )
            self.wires[i], self.wires[(i + 1) % sites] = upper
            unitaries.append(u)
        return unitaries

    def _is_crossed(self, i: int, upper: list[str], is_first: bool) -> bool:
        """Whether the unitary on the wires i and i + 1 lists its right leg first."""
        if not is_first:  # the left leg shares an isometry with the previous unitary
            return self._holder(upper[0]) != self._holder(self.wires[i - 1])
        # The right leg shares an isometry with the next unitary, which is still in
        # place.
        ahead = self._holder(self._pair(i + 1)[1])
        legs = () if ahead is None else self.left[ahead].inds
        neighbours = {tid for name in legs for tid in self.mera.ind_map[name]}
        return self._holder(upper[1]) not in neighbours

    def take_isometries(self, offset: int) -> list[np.ndarray]:
        """The next layer's ``w[lower, lower, upper]``."""
        isometries = []
        above = []
        for i in range(offset + 1, len(self.wires) + 1, 2):
            tid = self._joins(i, 3)
            if tid is None:
                raise ValueError(
                    f"{_NO_MERA}. Its layer on {len(self.wires)} sites is irregular."
                )
            w, upper = self._take(tid, i)
            isometries.append(w)
            above += upper
        self.wires = np.roll(above, offset).tolist()
        return isometries


def _isometry(data: np.ndarray) -> np.ndarray:
    """The nearest exact isometry to a tensor, from its first two legs."""
    M = unit(data.reshape(data.shape[0] * data.shape[1], -1), "init")
    M = M * M.shape[1] ** 0.5
    if not abs(dagger(M) @ M - np.eye(M.shape[1])).max() < 1e-4:
        raise ValueError(
            'init has a tensor that is no isometry. Pass init.isometrize(method="qr").'
        )
    return polar(M).reshape(data.shape)
