"""The entanglement of a network across a cut through its outer legs."""

from quimb.tensor import Tensor, TensorNetwork

from ..arrays.objectives import entropy
from ..numerics.backend import Array
from ..numerics.checks import check_real
from ..numerics.entry import MAX_SIZE, entry_point
from ..numerics.linalg import singular_values
from ..numerics.scale import unit
from ..numerics.tracing import known_to_hold
from .block_sparse import reduce_block_sparse
from .legs import Names, as_group, as_network, check_named, check_no_hyper_index, listed
from .reduce import reduce_region
from .symmray_arrays import check_block_sparse, is_block_sparse


@entry_point
def entanglement_spectrum(
    tn: Tensor | TensorNetwork, left_inds: Names, *, max_size: int = MAX_SIZE
) -> Array:
    """The squared Schmidt values between some outer legs and all the others.

    Parameters
    ----------
    tn : Tensor or TensorNetwork
        Of any norm and in any gauge. Each side is reduced by QR, so a long MPS is
        cheap. Its arrays may be symmray's, bosonic or fermionic.
    left_inds : str or iterable of str
        The outer legs on one side of the cut.
    max_size : int, optional
        The most elements that an intermediate array may have.

    Returns
    -------
    array
        Weights that sum to 1, largest first, on the network's backend. Zeros that
        follow from the bond dimensions are left out.
    """
    tn = as_network(tn)
    left = as_group(left_inds, "left_inds")
    if not tn.tensor_map:
        raise ValueError("tn has no tensors, and so no spectrum.")
    check_named(tn, left_inds=left)
    check_no_hyper_index(tn, tn.ind_map)
    inner = [name for name in left if len(tn.ind_map[name]) > 1]
    if inner:
        raise ValueError(
            f"left_inds must be outer legs, but has the bond {listed(inner)}. To "
            "measure a part of the network, pass tn.select(tags)."
        )
    right = tuple(set(tn.outer_inds()).difference(left))
    if is_block_sparse(next(iter(tn))):
        check_block_sparse(tn.tensors, "tn")
        A = reduce_block_sparse(tn.tensors, {}, left, right, max_size)
    else:
        A = reduce_region(tn.tensors, (), left, right, max_size)
    weights = singular_values(unit(A[0])) ** 2
    if known_to_hold(weights[0] == 0):
        raise ValueError("The network is zero, and so has no spectrum.")
    return weights / weights.sum()


@entry_point
def entanglement_entropy(
    tn: Tensor | TensorNetwork,
    left_inds: Names,
    alpha: float = 1.0,
    *,
    max_size: int = MAX_SIZE,
) -> Array:
    """The entropy of `entanglement_spectrum`, in nats. quimb's own is in bits.

    Parameters
    ----------
    tn : Tensor or TensorNetwork
        Of any norm and in any gauge.
    left_inds : str or iterable of str
        The outer legs on one side of the cut.
    alpha : float, optional
        The Rényi order, from 0 to infinity. The default, 1, is von Neumann's.
    max_size : int, optional
        The most elements that an intermediate array may have.

    Returns
    -------
    scalar
        On the network's backend, and differentiable there.
    """
    alpha = check_real(alpha, "alpha")
    return entropy(entanglement_spectrum(tn, left_inds, max_size=max_size), alpha)
