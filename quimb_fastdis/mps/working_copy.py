"""The chain that gates are applied to, for dense and for symmray's arrays."""

from quimb.tensor import TensorNetwork

from ..network.tensors import is_block_sparse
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
) -> MpsChain | BlockSparseChain:
    """A chain in canonical form, which records its gates."""
    if is_block_sparse(psi.tensor_map[site_tid(psi, center)]):
        return BlockSparseChain(psi, center, truncation, max_size, window)
    chain = MpsChain(
        psi, center, truncation, max_size, window, not no_gradient, no_gradient
    )
    chain.gates = []
    return chain
