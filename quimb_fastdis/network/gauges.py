"""The vectors that quimb's simple update keeps on the bonds, outside the tensors."""

from collections.abc import Collection, MutableMapping, Sequence
from typing import TypeAlias

from quimb.tensor import Tensor, TensorNetwork

from ..numerics.backend import Array, as_float, eps
from ..numerics.checks import check_finite
from .legs import Group, listed
from .symmray_arrays import as_block_gauge, as_gauge, dense_vector, times_diagonals
from .tensors import is_block_sparse

Gauges: TypeAlias = MutableMapping[str, Array]


class BondGauges:
    """A user's ``gauges``, or None. Each vector is checked when it is first used."""

    def __init__(self, tn: TensorNetwork, gauges: Gauges | None, k: Group) -> None:
        if gauges is not None and not isinstance(gauges, MutableMapping):
            raise TypeError(
                f"gauges must be a dict from bonds to vectors, not {gauges!r}. "
                "tn.gauge_all_simple_(gauges=gauges) fills an empty one."
            )
        self.tn = tn
        self.k = set(k)
        self.are_given = gauges is not None
        self.vectors = gauges or {}
        self.checked: dict[str, Array] = {}
        gauged = [name for name in k if name in self.vectors]
        if gauged:
            raise ValueError(
                f"gauges has a vector on {listed(gauged)} of k_inds, which a gate "
                "would not leave diagonal. Move it from gauges into tn first."
            )

    def on_legs(
        self, tensor: Tensor, names: Collection[str], power: float = 1
    ) -> Tensor:
        """The tensor, with this power of the gauges on those ``names`` that it has."""
        vectors = {}
        for name in tensor.inds if self.vectors else ():
            if name in names and name in self.vectors:
                vectors[name] = self._checked(name) ** power
        return times_diagonals(tensor, vectors) if vectors else tensor

    def on_inner_bonds(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The tensors, with the gauges of the bonds between them.

        The gate's holders take the gauges of their bonds. The other tensors of a region
        are then as a split needs them.
        """
        result = list(tensors)
        order = sorted(
            range(len(result)), key=lambda n: not self.k.isdisjoint(result[n].inds)
        )
        seen: set[str] = set()
        for n in order if self.vectors else ():
            result[n] = self.on_legs(result[n], seen)
            seen.update(result[n].inds)
        return result

    def have_tiny_entries(self) -> bool:
        """Whether a product of the gauges in use could pass for a rounding error."""
        sizes = [abs(dense_vector(x)) for x in self.checked.values()]
        return any(x.min() <= eps(x) ** 0.25 * x.max() for x in sizes)

    def _checked(self, name: str) -> Array:
        if name not in self.checked:
            self.checked[name] = self._read(name)
        return self.checked[name]

    def _read(self, name: str) -> Array:
        holder = self.tn.tensor_map[next(iter(self.tn.ind_map[name]))]
        if is_block_sparse(holder):
            return as_block_gauge(self.vectors[name], holder, name)
        label = f"gauges[{name!r}]"
        size = self.tn.ind_size(name)
        diagonal = as_float(self.vectors[name], label)
        if tuple(diagonal.shape) != (size,):
            raise ValueError(
                f"{label} has the shape {tuple(diagonal.shape)}, but its bond has the "
                f"size {size}. Find the gauges anew, with gauge_all_simple_."
            )
        check_finite(diagonal, label)
        return as_gauge(diagonal, holder.data)
