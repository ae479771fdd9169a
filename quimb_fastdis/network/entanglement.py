"""The entanglement of a network across a cut through its outer legs."""

import math
from collections import Counter
from collections.abc import Sequence

from quimb.tensor import Tensor, TensorNetwork

from ..arrays.objectives import entropy
from ..numerics.backend import Array, common_floats, eps
from ..numerics.checks import check_real
from ..numerics.entry import MAX_SIZE, entry_point
from ..numerics.linalg import eigvalsh, singular_values
from ..numerics.matrices import dagger
from ..numerics.scale import unit
from ..numerics.tracing import is_traced, known_to_hold, requires_grad
from .block_sparse import reduce_block_sparse
from .legs import (
    Group,
    Names,
    as_group,
    as_network,
    check_named,
    check_no_hyper_index,
    listed,
)
from .plan import Plan, plan_merges, plan_with_bra
from .reduce import reduce_region
from .symmray_arrays import check_block_sparse
from .tensors import is_block_sparse


@entry_point
def entanglement_spectrum(
    tn: Tensor | TensorNetwork, left_inds: Names, *, max_size: int = MAX_SIZE
) -> Array:
    """The squared Schmidt values between some outer legs and all other legs.

    Parameters
    ----------
    tn : Tensor or TensorNetwork
        Of any norm and in any gauge. Each side is reduced by QR, so a long MPS is
        cheap, also for a few distant sites. Its arrays may be symmray's, bosonic or
        fermionic.
    left_inds : str or iterable of str
        The outer legs on one side of the cut.
    max_size : int, optional
        The most elements that an intermediate array may have.

    Returns
    -------
    array
        Weights that sum to 1, largest first, on the network's backend. Zeros that
        follow from the bond dimensions are left out.

    See Also
    --------
    entanglement_entropy : The entropy of these weights.
    plot_spectra : Draws two spectra.

    Examples
    --------
    One site of a W state of four qubits:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_w_state(4)
    >>> fd.entanglement_spectrum(psi, "k0").round(6).tolist()
    [0.75, 0.25]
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
        plan = plan_merges(tn.tensors, (), left, right, max_size)
        if not plan.is_cheap:
            fewer = min(left, right, key=tn.inds_size)
            weights = _from_density(tn.tensors, fewer, plan, max_size)
            if weights is not None:
                return weights
        A = reduce_region(tn.tensors, (), left, right, max_size, plan)
    weights = singular_values(unit(A[0])) ** 2
    if known_to_hold(weights[0] == 0):
        raise ValueError("The network is zero, and so has no spectrum.")
    return weights / weights.sum()


def _from_density(
    tensors: Sequence[Tensor], legs: Group, rival: Plan, max_size: int
) -> Array | None:
    """The spectrum of some legs from their density matrix, if accurate and cheap.

    Contracting the network with its conjugate can be far cheaper than the ``rival``
    plan of QR decompositions. But the contraction squares the condition number. So the
    result is None unless the rounding errors are far below even the least weight.
    """
    arrays = common_floats([t.data for t in tensors], "tn")
    if any(requires_grad(x) or is_traced(x) for x in arrays):
        return None
    ends = Counter(name for t in tensors for name in t.inds)
    in_bra = {name: f"\0{name}" for name in ends if ends[name] == 2 or name in legs}
    bra = [
        Tensor(x.conj(), [in_bra.get(n, n) for n in t.inds])
        for x, t in zip(arrays, tensors)
    ]
    both = [*tensors, *bra]
    open_legs = (*legs, *(in_bra[name] for name in legs))
    plan = plan_with_bra(rival, both)
    is_better = 2 * plan.work < rival.work or rival.largest > max_size
    if plan.largest > max_size or not is_better:
        return None
    flat = reduce_region(both, open_legs, (), (), max_size, plan)
    density = flat.reshape(math.isqrt(len(flat)), -1)
    weights = eigvalsh(density + dagger(density))
    # The upper and the lower triangle were summed in different orders, so their
    # difference shows the rounding error.
    noise = abs(density - dagger(density)).max() + eps(density) * weights[0]
    is_accurate = (noise < 1000 * eps(density) * weights[0]) & (
        1000 * noise < weights[-1]
    )
    return weights / weights.sum() if is_accurate else None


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

    See Also
    --------
    entanglement_spectrum : The weights themselves.

    Examples
    --------
    Any sites of a GHZ state have the entropy log 2:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_ghz_state(50)
    >>> print(f"{fd.entanglement_entropy(psi, ['k10', 'k40']):.4f}")
    0.6931
    """
    alpha = check_real(alpha, "alpha")
    return entropy(entanglement_spectrum(tn, left_inds, max_size=max_size), alpha)
