"""`unswap_mpo`: the orders of an MPO's upper and lower legs in which it is small."""

from functools import partial
from typing import Any

from quimb.tensor import MatrixProductOperator

from ...numerics.backend import Info
from ...numerics.entry import MAX_SIZE, entry_point
from ...numerics.split import EXACT, Truncation
from ...numerics.tracing import transferred
from ..mpo.legs_of_mpo import check_operator, places_of_legs
from ..mps_chain import MpsChain
from ..readers.as_mps import as_mps, as_open_chain
from .aim import Aim
from .gate_sets import Swaps, order_after
from .shrink import Shrinking, for_search, noise_of


@entry_point
def unswap_mpo(
    M: MatrixProductOperator,
    *,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: Info | None = None,
    progbar: bool = False,
    max_size: int = MAX_SIZE,
) -> tuple[MatrixProductOperator, list[int], list[int]]:
    r"""Find an order of the upper legs, and one of the lower legs, that shrink an MPO.

    ::

        0  1  2  3        2  0  3  1     upper
        |  |  |  |        |  |  |  |
        O==O==O==O   =    o--o--o--o
        |  |  |  |        |  |  |  |
        0  1  2  3        1  3  0  2     lower

    This is the unswapping step of arXiv:2604.21908, for the simulation of peaked
    circuits. The search is that of `shrink_mps`. It drags the upper legs, the lower
    legs, and both together. The result is never larger than M after a plain truncation.

    Parameters
    ----------
    M : MatrixProductOperator
        Open, with dense arrays, in any gauge and of any norm. Its legs count by their
        names, so they may be on other sites' tensors, as after quimb's lazy ``SWAP``.
    max_bond : int, optional
        The largest bond dimension of the result.
    cutoff : float, optional
        The relative weight that each split may discard (quimb's ``"rsum2"``), in the
        Frobenius norm. With neither limit, the result is exact up to rounding.
    info : dict, optional
        Receives ``"discarded"``, the relative weight lost in all; ``"cur_orthog"``; and
        ``"size"`` and ``"plain_size"``, the stored numbers with and without swaps.
    progbar : bool, optional
        Show a progress bar.
    max_size : int, optional
        The most elements that two contracted sites may have.

    Returns
    -------
    small : MatrixProductOperator
        With the norm, names, backend and dtype of M. It carries no gradient.
    upper, lower : list of int
        The upper leg n of ``small`` is the upper leg ``upper[n]`` of M, as in
        `numpy.transpose`. Likewise for the lower legs.

    See Also
    --------
    shrink_mps : The same search for a state.

    Examples
    --------
    The operator that reverses four qubits is the identity, in the right order:

    >>> import numpy as np
    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> reversal = np.eye(16).reshape([2] * 8).transpose(3, 2, 1, 0, 4, 5, 6, 7)
    >>> M = qtn.MatrixProductOperator.from_dense(reversal.reshape(16, 16))
    >>> small, upper, lower = fd.unswap_mpo(M)
    >>> M.max_bond(), small.max_bond()
    (16, 1)
    >>> [u + l for u, l in zip(upper, lower)]
    [3, 3, 3, 3]
    """
    Truncation(max_bond, cutoff)  # checks both limits
    check_operator(M, "M")
    M, upper, lower = _with_own_legs(as_open_chain(M, max_size, name="M"), max_size)
    chain = MpsChain(M, 0, EXACT, max_size, no_gradient=True)
    if chain.is_zero():
        raise ValueError("M is zero, so no order is better than another.")
    like = chain.any_array()
    chain.convert(for_search)
    aim = Aim(0.0, max_bond, max(float(cutoff), noise_of(like)))
    swaps = Swaps(["q", "p", "qp"], widest_group=1)
    best, steps, plain_size = Shrinking(chain, aim, progbar).run([swaps])

    result: Any = best.chain
    result.convert(partial(transferred, like=like))
    report = Info(discarded=best.loss, size=best.size, plain_size=plain_size)
    small = result.deliver(M, False, info, report)
    # In a chain, q is an MPO's lower leg, and p is its upper leg.
    return small, order_after(steps, upper, "p"), order_after(steps, lower, "q")


def _with_own_legs(
    M: MatrixProductOperator, max_size: int
) -> tuple[MatrixProductOperator, list[int], list[int]]:
    """M with each leg named for its tensor's site, and the legs' numbers in M."""
    places = places_of_legs(M)
    if places is None:
        return as_mps(M, max_size=max_size), list(range(M.L)), list(range(M.L))
    upper, lower = places
    names = {M.upper_ind(n): M.upper_ind(i) for i, n in enumerate(upper)}
    names |= {M.lower_ind(n): M.lower_ind(i) for i, n in enumerate(lower)}
    return M.reindex(names), upper, lower
