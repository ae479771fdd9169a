"""`unswap_mpo`: the orders of an MPO's upper and lower legs in which it is small."""

from functools import partial
from typing import Any

from quimb.tensor import MatrixProductOperator

from ...network.inplace import write_back
from ...numerics.backend import Info, eps
from ...numerics.checks import TooLargeError
from ...numerics.entry import MAX_SIZE, entry_point
from ...numerics.info import NO_CENTER
from ...numerics.scale import with_norm
from ...numerics.split import EXACT, SPLIT_NOISE, Truncation
from ...numerics.tracing import stop_gradient, transferred
from ..mpo.conjugate import ENTRY_NOISE
from ..mpo.legs_of_mpo import check_operator, places_of_legs
from ..mpo.local_chain import LocalChain
from ..mpo.operator_terms import balanced, has_hidden_terms
from ..mps_chain import MpsChain
from ..readers.as_mps import as_mps, as_open_chain
from .aim import TruncationTarget
from .gate_sets import Step, Swaps, order_after
from .shrink import ShrinkSearch, for_search, noise_of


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
    legs, and both together. Unless ``max_bond`` cuts, the result is never larger than M
    after a plain truncation.

    Parameters
    ----------
    M : MatrixProductOperator
        Open, with dense arrays, in any gauge and of any norm. Its legs count by their
        names, so they may be on other sites' tensors, as after quimb's lazy ``SWAP``.
    max_bond : int, optional
        The largest bond dimension of the result.
    cutoff : float, optional
        The relative weight that each bond of the result may discard (quimb's
        ``"rsum2"``), in the Frobenius norm. With neither limit, every term stays.
    info : dict, optional
        Receives ``"discarded"``, the relative weight lost in all; ``"cur_orthog"``, if
        the result is canonical; and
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
    limits = Truncation(max_bond, cutoff)
    check_operator(M, "M")
    M, upper, lower = _with_own_legs(as_open_chain(M, max_size, name="M"), max_size)
    chain = MpsChain(M, 0, EXACT, max_size, no_gradient=True, convert=for_search)
    if chain.is_zero():
        raise ValueError("M is zero, so no order is better than another.")
    like = chain.like
    target = TruncationTarget(0.0, max_bond, noise_of(like), float(cutoff))
    swaps = Swaps(["q", "p", "qp"], widest_group=1)
    best, steps, plain_size = ShrinkSearch(chain, target, progbar).run([swaps])

    sites = [for_search(stop_gradient(site)) for site in chain.source.arrays]
    if limits.is_exact and has_hidden_terms(sites):
        # The search has seen only the Frobenius norm, so its swaps are applied anew.
        noise = max(SPLIT_NOISE * eps(sites[0]), ENTRY_NOISE * eps(like))
        start = LocalChain(balanced(sites), 0, Truncation(cutoff=noise**2), max_size)
        result, steps, plain_size = _with_every_term(start, steps)
        arrays = [transferred(site, like) for site in result.sites]
        arrays, exponent, _ = with_norm(arrays, None, result.log_norm)
        report = Info(NO_CENTER, discarded=result.discarded, size=result.size())
        report["plain_size"] = plain_size
        write = partial(chain.source.write, arrays, exponent)
        small = write_back(M, (), write, False, info, report)
    else:
        canonical: Any = best.chain
        canonical.convert(partial(transferred, like=like))
        report = Info(discarded=best.loss, size=best.size, plain_size=plain_size)
        small = canonical.deliver(M, False, info, report)
    # In a chain, q is an MPO's lower leg, and p is its upper leg.
    return small, order_after(steps, upper, "p"), order_after(steps, lower, "q")


def _with_every_term(
    start: LocalChain, steps: list[Step]
) -> tuple[LocalChain, list[Step], int]:
    """The smaller chain, with or without the swaps; its swaps; and the plain size."""
    start.compress(0)
    swapped = start.copy()
    try:
        for swaps, i, move in steps:
            swaps.apply(swapped, i, move, True)
    except TooLargeError:
        return start, [], start.size()
    swapped.compress(0)
    if swapped.size() < start.size():
        return swapped, steps, start.size()
    return start, [], start.size()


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
