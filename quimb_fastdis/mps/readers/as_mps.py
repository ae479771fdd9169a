"""Conversion of any state on a line of sites into an open MPS."""

from collections.abc import Sequence
from typing import Any

from quimb.tensor import (
    MatrixProductOperator,
    MatrixProductState,
    Tensor,
    TensorNetwork,
)

from ...network.legs import listed
from ...numerics.backend import Info, as_double
from ...numerics.checks import check_flag
from ...numerics.entry import MAX_SIZE, entry_point
from ...numerics.info import NO_CENTER, update_info
from ...numerics.scale import with_norm
from ...numerics.split import Truncation
from ..block_sparse_chain import BlockSparseChain
from ..mpo.conjugate import conjugate_by_gates
from ..site_charges import site_charges
from .amplitudes import from_amplitudes
from .cores import assemble, from_cores, is_list_of_cores
from .lattice import read_lattice
from .lazy_gates import contract_to_chain
from .libraries import from_aer, is_aer, is_statevector
from .symmray_sites import block_sparse_from_tenpy
from .tenpy_mps import from_tenpy, is_tenpy, tenpy_charges


@entry_point
def as_mps(
    psi: Any,
    *,
    shape: str | None = None,
    dims: int | Sequence[int] | None = None,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    block_sparse: bool = False,
    info: Info | None = None,
    max_size: int = MAX_SIZE,
) -> TensorNetwork:
    """Convert a state into an open MPS with one tensor on each site.

    Parameters
    ----------
    psi : TensorNetwork, list of arrays, array, or a state of TeNPy or Qiskit
        One of these:

        - A network with sites: an MPS or MPO that is cyclic, holds lazy gates or lies
          on a subset of its sites, a circuit's ``psi``, or a MERA.
        - A list or tuple of the cores of an open or cyclic MPS. The first and the last
          may lack their outer bond.
        - Amplitudes, of any shape and norm. They are read in row-major order, so the
          first site is the most significant.
        - A finite TeNPy ``MPS``. Each site has the basis that it has without conserved
          charges, and a grouped site the row-major product of its sites' bases. A
          ``PurificationMPS`` becomes an MPO, whose lower legs are its ancillas.
        - A Qiskit ``Statevector``, or the pair ``(gammas, lambdas)`` that Qiskit Aer
          saves. Qubit i becomes site i.
    shape : str, optional
        The order of the cores' left, right and physical legs. It is needed only where
        both quimb's ``"lrp"`` and ``"lpr"`` fit.
    dims : int or sequence of int, optional
        For amplitudes, the dimension of each site, or one dimension for all. With
        one dimension the amplitudes are padded with zeros. The default is 2.
    max_bond : int, optional
        The largest bond dimension. Lazy gates are truncated as they are applied.
    cutoff : float, optional
        The relative weight that each split may discard (quimb's ``"rsum2"``). Without
        this or ``max_bond``, the result is exact.
    block_sparse : bool, optional
        For a TeNPy state with conserved charges: give symmray's arrays, on which gates
        and splits of a large bond are many times faster. Spins 1/2, and spinless and
        spinful fermions, get the labels, basis and statistics of symmray's own
        operators. Any other site keeps TeNPy's labels.
    info : dict, optional
        Receives ``"discarded"``, the sum of the relative weights cut off. From a TeNPy
        state with conserved charges it also receives ``"charges"`` and ``"symmetry"``,
        which are the arguments of those names for the dense MPS. With
        ``block_sparse``, the charges are those of the result's basis states.
    max_size : int, optional
        The most elements that an intermediate array may have.

    Returns
    -------
    MatrixProductState or MatrixProductOperator
        With the norm of ``psi``, and its sites numbered from 0, in order.

    See Also
    --------
    as_peps : The same for a square lattice.

    Examples
    --------
    A sine wave of 1024 amplitudes has the bond dimension 2:

    >>> import numpy as np
    >>> import quimb_fastdis as fd
    >>> psi = fd.as_mps(np.sin(np.linspace(0, 10, 1024)))
    >>> psi.L, psi.max_bond()
    (10, 2)
    """
    truncation = Truncation(max_bond, cutoff)
    conserved = tenpy_charges(psi) if is_tenpy(psi) else None
    charges = None if conserved is None else conserved.charges
    if check_flag(block_sparse, "block_sparse"):
        network, charges = _as_block_sparse(psi, shape, max_size)
    else:
        network = _as_network(psi, shape, max_size)
    if dims is not None and (network is not None or is_statevector(psi)):
        raise ValueError("dims is for amplitudes. This psi has dimensions of its own.")
    if block_sparse:
        result, discarded = _from_block_sparse(network, truncation, max_size)
    elif network is not None:
        result, discarded = _from_network(network, truncation, max_size, psi)
    elif is_statevector(psi):
        vector = psi.reverse_qargs().data  # its qubit 0 is the least significant
        result, discarded = from_amplitudes(vector, psi.dims(), truncation, max_size)
    else:
        result, discarded = from_amplitudes(psi, dims, truncation, max_size)
    report = Info(NO_CENTER, discarded=discarded, charges=None, symmetry=None)
    if conserved is not None:
        report.update(charges=charges, symmetry=conserved.symmetry)
    update_info(info, report)
    return result


def _as_network(psi: Any, shape: str | None, max_size: int) -> TensorNetwork | None:
    """The quimb network of a state that comes as tensors, or None for amplitudes."""
    if is_list_of_cores(psi, shape):
        return from_cores(psi, shape, max_size)
    if shape is not None:
        raise ValueError("shape orders the legs of cores, but psi is no list of them.")
    if isinstance(psi, TensorNetwork):
        return psi
    if is_tenpy(psi):
        return from_tenpy(psi, max_size)
    if is_aer(psi):
        return from_aer(psi)
    is_array = hasattr(psi, "shape") or isinstance(psi, Sequence)
    if is_statevector(psi) or (is_array and not isinstance(psi, Tensor | str)):
        return None
    raise TypeError(
        "psi must be a quimb MatrixProductState, a list of cores, an array of "
        "amplitudes, a TeNPy MPS, a Qiskit Statevector or a Qiskit Aer MPS, not "
        f"{type(psi).__name__}."
    )


def _as_block_sparse(
    psi: Any, shape: str | None, max_size: int
) -> tuple[TensorNetwork, dict[int, list]]:
    """The MPS or MPO of symmray's arrays and its sites' charges, from a TeNPy state."""
    if not is_tenpy(psi):
        raise TypeError(
            "block_sparse=True reads the charges of a TeNPy MPS, but psi is a "
            f"{type(psi).__name__}. For dense arrays, leave it out, and pass charges "
            "to the functions that find gates."
        )
    if shape is not None:
        raise ValueError("shape orders the legs of cores, but psi is no list of them.")
    return block_sparse_from_tenpy(psi, max_size)


def _from_block_sparse(
    psi: TensorNetwork, truncation: Truncation, max_size: int
) -> tuple[TensorNetwork, float]:
    """The MPS or MPO with its centre on the first site, and the weight discarded."""
    chain = BlockSparseChain(psi, 0, truncation, max_size)
    if not truncation.is_exact:
        chain.compress(0)
    return chain.deliver(psi, True, None, Info()), chain.discarded


def _from_network(
    psi: TensorNetwork, truncation: Truncation, max_size: int, given: Any
) -> tuple[TensorNetwork, float]:
    """The open MPS or MPO, and the weight discarded. psi was read from ``given``."""
    sites = _sites(psi)
    is_operator = isinstance(psi, MatrixProductOperator)
    keys = ("upper_ind_id", "lower_ind_id") if is_operator else ("site_ind_id",)
    names = {key: getattr(psi, key) for key in keys}
    legs = [tuple(name.format(i) for name in names.values()) for i in sites]
    physical = {name for group in legs for name in group}
    _check_open_legs(psi, physical, "psi")
    tags = [psi.site_tag_id.format(i) for i in sites]
    nodes, log_norm = read_lattice(psi, tags, physical, max_size)
    like = nodes[0].tensor.data
    if is_operator:
        for node in nodes:
            node.tensor.modify(apply=as_double)
    sizes = {i: psi.ind_size(group[-1]) for i, group in enumerate(legs)}
    conserved = None if is_operator else site_charges(given, sizes, None, "U1")
    charges = None if conserved is None else conserved.on_bonds()
    chain = contract_to_chain(nodes, legs, truncation, max_size, charges)
    chain.move_to(0)
    log_norm += chain.log_norm
    arrays = []
    for site, group in zip(chain.sites, legs):
        arrays.append(site.reshape(len(site), *map(psi.ind_size, group), -1))
    if is_operator:  # with no gates, this compresses the MPO and keeps all its terms
        operator = conjugate_by_gates(
            arrays,
            [],
            truncation,
            max_size,
            log_norm=log_norm,
            like=like,
        )
        arrays, exponent, discarded = operator
    else:
        arrays, exponent, _ = with_norm(arrays, 0, log_norm)
        discarded = chain.discarded
    exponent += psi.exponent
    return assemble(arrays, exponent, site_tag_id=psi.site_tag_id, **names), discarded


def _check_open_legs(psi: TensorNetwork, physical: set[str], name: str) -> None:
    missing = sorted(physical.difference(psi.ind_map))
    if missing:
        raise ValueError(f"{name} lacks the physical leg {listed(missing)}.")
    extra = [leg for leg in psi.outer_inds() if leg not in physical]
    if extra:
        raise ValueError(
            f"{name} has open legs besides its sites': {listed(extra)}. A slice of an "
            "MPS is not a state. Pass the whole MPS, or fix these legs with isel."
        )


def as_open_chain(
    psi: Any, max_size: int, inplace: bool = False, name: str = "psi"
) -> TensorNetwork:
    """``psi`` if it is an open MPS or MPO, or else its conversion on the same sites."""
    cure = f"Convert it first: {name} = fd.as_mps({name})"
    if not isinstance(psi, TensorNetwork):
        converted = as_mps(psi, max_size=max_size)
        if inplace:
            raise TypeError(f"Only a MatrixProductState can change in place. {cure}")
        return converted
    if isinstance(psi, MatrixProductState | MatrixProductOperator):
        if psi.cyclic:
            raise ValueError(
                f"{name} is cyclic (periodic), so it has no orthogonality centre and "
                f"no single bond is a cut. {cure}"
            )
        # This check takes constant time, so that a sweep of calls stays linear in the
        # length.
        ends = psi.site_tag(0), psi.site_tag(psi.L - 1)
        if psi.num_tensors == psi.L and all(tag in psi.tag_map for tag in ends):
            return psi
    sites = _sites(psi, name)
    if hasattr(psi, "site_ind_id"):
        _check_open_legs(psi, {psi.site_ind_id.format(i) for i in sites}, name)
    if sites != list(range(len(sites))):
        raise ValueError(f"{name} lies on sites other than 0, 1, 2, ... {cure}")
    if inplace:
        raise ValueError(
            f"{name} is not an MPS or MPO with one tensor on each site, and cannot "
            f"become one in place. {cure}"
        )
    return as_mps(psi, max_size=max_size)


def as_open_state(psi: Any, max_size: int) -> MatrixProductState:
    """An open MPS from any state that `as_open_chain` takes, or from a cyclic MPS."""
    if getattr(psi, "cyclic", False) or not isinstance(psi, TensorNetwork):
        psi = as_mps(psi, max_size=max_size)
    if isinstance(psi, MatrixProductOperator):
        raise TypeError(
            "psi must be a MatrixProductState or amplitudes, not an operator or a "
            "purification."
        )
    return as_open_chain(psi, max_size)


def _sites(psi: Any, name: str = "psi") -> list[Any]:
    has_sites = hasattr(psi, "site_ind_id") or isinstance(psi, MatrixProductOperator)
    if not has_sites or hasattr(psi, "Ly"):
        raise TypeError(
            f"{name} must be a quimb MatrixProductState or MatrixProductOperator, or "
            f"another network on a line of sites, not {type(psi).__name__}. If it has "
            "the site tags I0, I1, ... and the open legs k0, k1, ..., name them first: "
            f"{name} = {name}.view_as(qtn.MatrixProductState, "
            f"L=len({name}.outer_inds()), cyclic=False, site_tag_id='I{{}}', "
            "site_ind_id='k{}')"
        )
    # An MPS on a subset of sites does not always list its sites, but its tags name
    # them.
    prefix, _, suffix = psi.site_tag_id.partition("{}")
    labels = [tag.removeprefix(prefix).removesuffix(suffix) for tag in psi.tag_map]
    numbered = {int(label) for label in labels if label.isdecimal()}
    candidates = numbered.union(psi.sites)
    return sorted(i for i in candidates if psi.site_tag_id.format(i) in psi.tag_map)
