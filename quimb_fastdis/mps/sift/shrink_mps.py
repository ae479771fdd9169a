"""`shrink_mps`: the smallest MPS at a fidelity, by swaps or Clifford gates."""

import math
from functools import partial
from typing import Any

from quimb.tensor import TensorNetwork

from ...arrays.charges import ChargesLike
from ...numerics.backend import Info, is_complex
from ...numerics.checks import check_int, check_real
from ...numerics.entry import MAX_SIZE, entry_point, inplace_variant, warn
from ...numerics.split import EXACT
from ...numerics.tracing import transferred
from ..base_chain import Gate, Gates
from ..block_sparse_chain import BlockSparseChain
from ..gate_list import converted_gates
from ..mps_chain import MpsChain
from ..readers.as_mps import as_open_chain
from ..readers.chain_order import in_own_order, swaps_into
from ..site_charges import site_charges, site_parities
from ..symmray_chain_parts import block_sparse_swap
from ..working_copy import working_copy
from .aim import TruncationTarget
from .gate_sets import (
    BlockSparseSwaps,
    Cliffords,
    GateSet,
    Step,
    Swaps,
    order_after,
    swap_gate,
)
from .shrink import ShrinkSearch, for_search, noise_of

# Swaps drag up to this many neighbours together, which mends a reversed stretch of a
# chain. On molecules and functions that saves a tenth of the numbers.
_WIDEST_GROUP = 3


@entry_point
def shrink_mps(
    psi: TensorNetwork,
    *,
    fidelity: float | None = None,
    max_bond: int | None = None,
    gate_set: str | None = None,
    parities: ChargesLike = None,
    info: Info | None = None,
    progbar: bool = False,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> tuple[TensorNetwork, Gates]:
    """Make an MPS as small as possible, with gates that cost almost nothing to keep.

    ::

        |  |  [==]  |
        |  [==]  |  |                     |  |  |  |
        [==]  [==]  |     gates·psi  ≈    o--o--o--o     phi
        O==O==O==O==O

    The gates are swaps of sites or Clifford gates, which keep a Pauli string one
    string. The search drags each site through the chain, as in Rudell's sifting of
    decision diagrams (ICCAD 1993). It draws no random numbers. The result is compared
    with a plain truncation, by one sweep of SVDs from either end. At a fidelity it
    never stores more numbers. Where ``max_bond`` cuts, its fidelity is never lower,
    though it may store more.

    If an in-place run with ``info`` is interrupted, ``psi`` holds the state reached,
    not yet truncated, and ``info["gates"]`` the gates that led to it. Without ``info``,
    ``psi`` stays as it was.

    Parameters
    ----------
    psi : MatrixProductState or MatrixProductOperator
        Open, in any gauge and of any norm. On an operator M the gates act on the lower
        legs, which leaves ``M M†`` as it was. A chain whose sites are named out of
        order, such as ``CircuitPermMPS.psi``, is read in its own order, and the gates
        begin with the swaps into that order.
    fidelity : float, optional
        Find the fewest numbers whose squared overlap with ``gates·psi`` is at least
        this. With neither limit, the result is exact up to rounding.
    max_bond : int, optional
        Find the highest fidelity at this bond dimension. With both limits, ``max_bond``
        holds, and a warning says if the fidelity is missed.
    gate_set : {"clifford", "swap"}, optional
        The default is ``"clifford"`` for qubits with no charges and no ``parities``. It
        is ``"swap"`` for all else, which keeps the charges of symmray and of TeNPy.
    parities : sequence or dict, optional
        For Jordan-Wigner fermions in dense arrays: 1 for each odd state of a site, and
        0 for each even state. One sequence serves all sites, and a dict has one for
        each site's number. The swaps then have the fermions' signs. TeNPy's fermions
        and symmray's need no ``parities``.
    info : dict, optional
        Receives ``"fidelity"``; ``"discarded"``, which is one minus the fidelity;
        ``"gates"``; ``"cur_orthog"``; and ``"size"`` and ``"plain_size"``, the stored
        numbers with and without gates. With ``"swap"`` it also receives ``"order"``:
        site n of the result is site ``order[n]`` of ``psi``, as in `numpy.transpose`.
        If a bond exceeds 64 on the way, ``"discarded"`` can be off by about 0.1% of
        its value. A margin keeps the true fidelity above the requested one.
    progbar : bool, optional
        Show a progress bar.
    inplace : bool, optional
        Change ``psi`` itself, as ``shrink_mps_`` does.
    max_size : int, optional
        The most elements that two contracted sites, or a gate, may have.

    Returns
    -------
    phi : MatrixProductState or MatrixProductOperator
        Near ``gates·psi``, with the norm, names, backend and dtype of ``psi``. It
        carries no gradient.
    gates : list of (array, (int, int))
        Each gate, with its outputs first, and its sites, in the order in which they
        apply. A swap of unequal sites has the shape ``(d', d, d, d')``. The list is
        empty if gates gain nothing.

    See Also
    --------
    apply_gates : Undoes the gates.
    transform_operator : Gives a Hamiltonian in the frame of the gates.
    compress_mps : General gates, which must be stored.

    Examples
    --------
    A chain whose sites were shuffled gets its order back:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> chain = qtn.MPS_rand_state(8, 2, seed=0).to_dense().reshape([2] * 8)
    >>> psi = fd.as_mps(chain.transpose(4, 0, 6, 2, 7, 3, 5, 1))
    >>> info = {}
    >>> phi, gates = fd.shrink_mps(psi, gate_set="swap", info=info)
    >>> info["plain_size"], info["size"]
    (680, 56)

    Clifford gates at a fidelity, in place:

    >>> psi, gates = fd.shrink_mps_(psi, fidelity=0.9999, info=info)
    >>> psi.max_bond(), info["fidelity"] >= 0.9999
    (2, True)
    """
    loss = 0.0 if fidelity is None else 1 - _check_fidelity(fidelity)
    if max_bond is not None:
        check_int(max_bond, "max_bond")
    given = psi
    reordered = in_own_order(given)
    # The signs of fermions belong to the order of the sites' numbers.
    if reordered is None or inplace or parities is not None:
        psi = as_open_chain(given, max_size, inplace)
        order = list(range(psi.L))
    else:
        psi, order = reordered
    chain = working_copy(psi, 0, EXACT, max_size, no_gradient=True, convert=for_search)
    if isinstance(chain, MpsChain) and chain.is_zero():
        raise ValueError("psi is zero, so it is not a state.")
    conserved = site_charges(given, chain.sizes(), None, "U1")
    odd_states = site_parities(given, chain.sizes(), parities)
    gate_sets = _gate_sets(gate_set, chain, conserved is not None, odd_states)
    only_swaps = all(x.only_swaps for x in gate_sets)
    if conserved is not None and only_swaps:
        chain.charges = conserved.on_bonds()
    first_gates = _first_swaps(chain, order)
    like = chain.like
    noise = noise_of(like)
    if loss:  # what counts as noise must not use up the allowed loss
        noise = min(noise, 1e-4 * loss / len(chain))
    search = ShrinkSearch(chain, TruncationTarget(loss, max_bond, noise), progbar)

    def finish(
        result: Any, steps: list[Step], plain_size: int | None
    ) -> tuple[TensorNetwork, Gates]:
        result = result.copy()
        result.convert(partial(transferred, like=like))
        gates = result.for_users(converted_gates(first_gates + result.gates, like))
        report = Info(
            fidelity=math.exp(result.log_kept),
            discarded=abs(math.expm1(result.log_kept)),
            gates=gates,
            size=result.size(),
            plain_size=plain_size,
            order=order_after(steps, order, "q") if only_swaps else None,
        )
        return result.deliver(psi, inplace, info, report), gates

    try:
        best, steps, plain_size = search.run(gate_sets)
    except KeyboardInterrupt:
        if info is not None:  # otherwise the gates would be lost
            reached, steps = search.reached
            reached.restore_isometries()
            finish(reached, steps, None)
        raise
    if fidelity is not None and max_bond is not None and not best.meets_target:
        warn(
            f"max_bond={max_bond} allows only the fidelity {1 - best.loss:.10g}, which "
            f"misses fidelity={fidelity}. Raise max_bond, or leave it out."
        )
    return finish(best.chain, steps, plain_size)


shrink_mps_ = inplace_variant(shrink_mps)


def _check_fidelity(value: Any) -> float:
    fidelity = check_real(value, "fidelity", positive=True)
    if fidelity > 1:
        raise ValueError(f"fidelity must be at most 1, not {value}.")
    return max(fidelity, 1e-15)  # a loss of exactly 1 would be no cutoff


def _first_swaps(chain: MpsChain | BlockSparseChain, order: list[int]) -> list[Gate]:
    """The gates that lead from the sites' numbers to the chain's own order."""
    places = sorted(range(len(order)), key=order.__getitem__)
    if isinstance(chain, BlockSparseChain):
        legs = [chain.indices[place] for place in places]
    else:
        legs = [chain.sites[place].shape[1] for place in places]
    gates = []
    for i in swaps_into(order):
        if isinstance(chain, BlockSparseChain):
            gate = block_sparse_swap(legs[i], legs[i + 1], chain.sites[0])
        else:
            gate = swap_gate((legs[i], legs[i + 1]), chain.any_array())
        gates.append(Gate(gate, i))
        legs[i : i + 2] = legs[i + 1], legs[i]
    return gates


def _gate_sets(
    name: Any,
    chain: MpsChain | BlockSparseChain,
    has_charges: bool,
    parities: list[tuple[int, ...]] | None,
) -> list[GateSet]:
    """The sets to search with, in turn, for the argument ``gate_set``."""
    if name is not None and not (
        isinstance(name, str) and name in ("clifford", "swap")
    ):
        error = ValueError if isinstance(name, str) else TypeError
        raise error(f'gate_set must be "clifford" or "swap", not {name!r}.')
    if isinstance(chain, BlockSparseChain):
        if name == "clifford":
            raise ValueError(
                'gate_set="clifford" cannot conserve the charges of symmray\'s arrays. '
                'Use "swap".'
            )
        if parities is not None:
            raise ValueError(
                "symmray's arrays have their own statistics. Leave out parities."
            )
        return [BlockSparseSwaps(_WIDEST_GROUP)]
    sizes = sorted({site.shape[1] for site in chain.sites})
    if name == "clifford" and sizes != [2]:
        raise ValueError(
            f'gate_set="clifford" needs qubits, but the sites have the sizes {sizes}. '
            'Use "swap".'
        )
    swaps = Swaps(["q"], _WIDEST_GROUP, parities)
    is_plain = sizes == [2] and not has_charges and parities is None
    if name == "swap" or (name is None and not is_plain):
        return [swaps]
    # Clifford gates on sites that are far out of order lead into poor minima. With
    # swaps first, the results are a tenth smaller.
    return [swaps, Cliffords(real=not is_complex(chain.any_array()))]
