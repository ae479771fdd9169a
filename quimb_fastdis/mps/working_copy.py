"""The chain that gates are applied to, for dense and for symmray's arrays."""

from collections.abc import Callable

from quimb.tensor import TensorNetwork

from ..network.tensors import is_block_sparse
from ..numerics.backend import Array
from ..numerics.split import Truncation
from .block_sparse_chain import BlockSparseChain
from .mps_chain import MpsChain
from .site_tensors import site_tid
from .window import Window


def working_copy(
    psi: TensorNetwork,
    center: int,
    truncation: Truncation,
    max_size: int,
    window: Window | None = None,
    no_gradient: bool = False,
    convert: Callable[[Array], Array] | None = None,
) -> MpsChain | BlockSparseChain:
    """A chain in canonical form, which records its gates.

    ``convert`` changes each array before the gauge is set.
    """
    if is_block_sparse(psi.tensor_map[site_tid(psi, center)]):
        return BlockSparseChain(psi, center, truncation, max_size, window, convert)
    chain = MpsChain(
        psi, center, truncation, max_size, window, not no_gradient, no_gradient, convert
    )
    chain.gates = []
    return chain
