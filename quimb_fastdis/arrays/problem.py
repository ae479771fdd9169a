"""`Problem`: what a method solves."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import autoray as ar
import numpy as np
from autoray import get_namespace

from ..numerics.backend import Array, Dims
from ..numerics.tracing import requires_grad
from .charges import Sectors


class Problem(NamedTuple):
    """The search for a unitary ``U[..., (i, j), k]``.

    Attributes
    ----------
    tensors : tuple of arrays
        Usually one array ``A[..., k, a, b]`` of floats, which may hold NaN. Beside
        spectator legs there are two: the first has the spectators in b, and the second
        has them in a. The cost is then the mean of the two tensors' costs.
    dims : (int, int)
        The sizes of i and j.
    sectors : Sectors or None
        The blocks of a unitary that must conserve a charge.
    """

    tensors: tuple[Array, ...]
    dims: Dims
    sectors: Sectors | None = None

    def with_tensors(self, tensors: Iterable[Array]) -> "Problem":
        """The problem of other tensors with the same leg k."""
        return Problem(tuple(tensors), self.dims, self.sectors)

    def positions(self) -> list[tuple[int, ...]]:
        """The position of each member of the batch. A lone tensor has ``()``."""
        batch = self.tensors[0].shape[:-3]
        return list(np.ndindex(*batch)) if batch else [()]

    def member(self, position: tuple[int, ...]) -> "Problem":
        """The problem of one member of the batch."""
        if not position:
            return self
        return self.with_tensors(A[position] for A in self.tensors)

    def stacked(self, unitaries: Sequence[Array]) -> Array:
        """One unitary for each member, in the shape of the batch."""
        A = self.tensors[0]
        if A.ndim == 3:
            return unitaries[0]
        return get_namespace(A).stack(unitaries).reshape(*A.shape[:-2], -1)

    def in_numpy(self) -> "Problem":
        """The problem on NumPy's views of its tensors, if all tensors have a view.

        The compiled kernels and the blocked cut need NumPy. In NumPy a core also saves
        JAX from compiling for each new shape.
        """
        if type(self.tensors[0]) is np.ndarray:
            return self
        views = tuple(map(_numpy_view, self.tensors))
        if any(view is None for view in views):
            return self
        return self.with_tensors(views)

    def on_own_backend(self, U: Array) -> Array:
        """A unitary from the problem `in_numpy`, on the backend of this problem."""
        A = self.tensors[0]
        if type(A) is np.ndarray or type(U) is not np.ndarray:
            return U
        if hasattr(A, "is_cpu"):
            return sys.modules["torch"].from_numpy(U)
        return sys.modules["jax"].device_put(U, *A.devices())


def _numpy_view(A: Array) -> np.ndarray | None:
    """A torch or JAX array on the CPU as NumPy's, without a copy. Else None."""
    if getattr(A, "is_cpu", False):
        with suppress(RuntimeError):  # inside torch.func
            return A.numpy(force=True)
    elif ar.infer_backend(A) == "jax" and not requires_grad(A):
        device, *others = A.devices()
        if device.platform == "cpu" and not others:
            return np.asarray(A)
    return None
