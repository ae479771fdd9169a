"""The entanglement of a network across a cut through its outer legs."""

from quimb.tensor import Tensor, TensorNetwork

from ..arrays.objectives import entropy
from ..numerics.backend import Array
from ..numerics.checks import check_real
from ..numerics.entry import MAX_SIZE, entry_point, warn
from ..numerics.linalg import singular_values
from ..numerics.scale import unit
from ..numerics.tracing import known_to_hold
from .density import spectrum_from_density
from .legs import Names, as_group, as_network, check_named, check_no_hyper_index, listed
from .reduce import plan_region, reduce_region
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
        Of any norm and in any gauge. A long MPS is cheap, also for a few distant sites
        or a block in its middle. Its arrays may be symmray's, bosonic or fermionic.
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
    return _spectrum(tn, left_inds, max_size, needs_tail=True)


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
    return entropy(_spectrum(tn, left_inds, max_size, needs_tail=alpha < 1), alpha)


def _spectrum(
    tn: Tensor | TensorNetwork, left_inds: Names, max_size: int, needs_tail: bool
) -> Array:
    """The weights. With ``needs_tail``, the tiny ones must have true digits too."""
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
        A = reduce_region(tn.tensors, {}, left, right, max_size)
    else:
        tensors, plan = plan_region(tn.tensors, (), left, right, max_size)
        found = None
        if not plan.is_cheap or plan.largest > max_size:
            found = spectrum_from_density(tensors, left, right, plan, max_size)
        if found is not None and found.is_accurate(needs_tail):
            return found.weights
        if found is not None and plan.largest > max_size:
            warn(
                f"Each weight may be off by {found.noise:.0e}, since only the density "
                f"matrix fits into max_size={max_size}. Smaller weights are rounding "
                "errors. If that error is too large, use double precision, bring the "
                "network into a well-conditioned gauge, or raise max_size."
            )
            return found.weights
        A = reduce_region(tensors, (), left, right, max_size, plan)
    weights = singular_values(unit(A[0])) ** 2
    if known_to_hold(weights[0] == 0):
        raise ValueError("The network is zero, and so has no spectrum.")
    return weights / weights.sum()
