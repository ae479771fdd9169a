"""An operator conjugated by gates, ``G H G†``."""

from collections.abc import Iterable
from functools import partial

from quimb.tensor import MatrixProductOperator

from ..network.inplace import write_back
from ..numerics.backend import Array, Info
from ..numerics.entry import MAX_SIZE, entry_point, inplace_variant
from ..numerics.info import NO_CENTER
from ..numerics.matrices import is_identity
from ..numerics.split import Truncation
from .gate_list import dense_gates, read_gates
from .mpo.conjugate import conjugate_by_gates
from .mpo.legs_of_mpo import check_operator, places_of_legs
from .mps_chain import MpsSites
from .readers.as_mps import as_mps, as_open_chain


@entry_point
def transform_operator(
    H: MatrixProductOperator,
    gates: Iterable[tuple[Array, tuple[int, int]]],
    *,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: Info | None = None,
    progbar: bool = False,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> MatrixProductOperator:
    """``G H G†``, where G is the product of the gates in the order in which they apply.

    If ``phi = G·psi``, then the result in phi has the expectation value of H in psi.
    Swaps and Clifford gates keep the number of Pauli strings, though the bond dimension
    can still grow. Other gates raise it with every layer.

    Parameters
    ----------
    H : MatrixProductOperator
        Open, in any gauge and of any norm.
    gates : iterable of (array, (int, int))
        Gates on neighbouring sites, outputs first, as from `shrink_mps`. A swap of
        unequal sites has the shape ``(d', d, d, d')``. A gate that is unitary to about
        1e-5 is first rounded to the nearest unitary, so that gates in single precision
        do not rescale H. Any other gate is used as it is.
    max_bond : int, optional
        The largest bond dimension of the result.
    cutoff : float, optional
        The relative weight that each split may discard (quimb's ``"rsum2"``), in the
        Frobenius norm of H without its constant term. So beside a large penalty, a
        cutoff drops small terms with no warning. With no limit, every term stays.
    info : dict, optional
        Receives ``"discarded"``, the sum of the relative weights cut off.
    progbar : bool, optional
        Show a progress bar.
    inplace : bool, optional
        Change ``H`` itself, as ``transform_operator_`` does.
    max_size : int, optional
        The most elements that two contracted sites may have.

    Returns
    -------
    MatrixProductOperator
        With the backend and precision of H. It is complex if H or a gate is. Its sites
        share the norm, since DMRG ignores quimb's ``exponent``.

    See Also
    --------
    shrink_mps, disentangle_mps, compress_mps : Return such gates.

    Examples
    --------
    The energy is the same in the frame of the gates:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> H = qtn.MPO_ham_heis(6)
    >>> psi = qtn.MPS_rand_state(6, 4, seed=0)
    >>> phi, gates = fd.disentangle_mps(psi, 2, seed=0)
    >>> transformed = fd.transform_operator(H, gates)
    >>> print(f"{psi.H @ H.apply(psi):.4f} {phi.H @ transformed.apply(phi):.4f}")
    -0.1075 -0.1075

    In place:

    >>> H = fd.transform_operator_(H, gates)
    >>> print(f"{phi.H @ H.apply(phi):.4f}")
    -0.1075
    """
    truncation = Truncation(max_bond, cutoff)
    check_operator(H, "H")
    H = as_open_chain(H, max_size, inplace, "H")
    if places_of_legs(H) != (list(H.sites), list(H.sites)):
        if inplace:
            raise ValueError(
                "H has legs on other sites' tensors, as after a lazy SWAP, and cannot "
                "change in place. Convert it first: H = fd.as_mps(H)"
            )
        H = as_mps(H, max_size=max_size)
    source = MpsSites(H, max_size)
    sizes = [site.shape[1] for site in source.arrays]
    if sizes != [site.shape[2] for site in source.arrays]:
        raise ValueError("H must be square: each site needs two open legs of one size.")
    checked = dense_gates(read_gates(gates, len(sizes), "H"), sizes, source.arrays[0])
    checked = [x for x in checked if x.matrix.ndim == 4 or not is_identity(x.matrix)]
    result = conjugate_by_gates(source.arrays, checked, truncation, max_size, progbar)
    write = partial(source.write, result.sites, result.exponent)
    report = Info(NO_CENTER, discarded=result.discarded)
    return write_back(H, source.tids, write, inplace, info, report)


transform_operator_ = inplace_variant(transform_operator)
