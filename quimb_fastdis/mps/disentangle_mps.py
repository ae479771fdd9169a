"""`disentangle_bond` and `disentangle_mps`: gates that lower the entropy of an MPS."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from quimb.tensor import TensorNetwork
from tqdm import tqdm

from ..arrays.charges import ChargesLike, as_symmetry, check_no_charges
from ..arrays.methods import MethodLike, as_method
from ..numerics.backend import Array, Info
from ..numerics.checks import check_int, check_real
from ..numerics.entry import MAX_SIZE, Seed, as_rng, entry_point, inplace_variant, warn
from ..numerics.info import NO_RUN
from ..numerics.matrices import is_identity
from ..numerics.split import Truncation
from .base_chain import Gate, Gates
from .block_sparse_chain import BlockSparseChain
from .layers import as_layout, disentangle_layer
from .mps_chain import MpsChain
from .readers.as_mps import as_open_chain
from .site_charges import site_charges
from .window import window_of_bond
from .working_copy import working_copy

# A run without truncation warns once a bond dimension is this large, where layers begin
# to take seconds.
_RUNAWAY_BOND = 64

# The warning also waits until the bond dimension is this many times the input's.
_RUNAWAY_FACTOR = 4


@entry_point
def disentangle_bond(
    psi: TensorNetwork,
    i: int | tuple[int, int],
    *,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    charges: ChargesLike = None,
    symmetry: str = "U1",
    method: MethodLike = "auto",
    seed: Seed = None,
    info: Info | None = None,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> tuple[TensorNetwork, Array]:
    """Apply the gate to sites i and i + 1 that disentangles their bond.

    ::

        |    |     |    |
        |    [ gate]    |
        |    |     |    |
        >----[theta]----<
             i    i+1

    Parameters
    ----------
    psi : MatrixProductState or MatrixProductOperator
        Open, in any gauge and of any norm. On an operator M the gate acts on the
        lower legs, which leaves ``M M†`` as it was.
    i : int or (int, int)
        The bond's left site, or its two sites ``(i, i + 1)``.
    max_bond : int, optional
        The largest bond dimension after the gate.
    cutoff : float, optional
        The relative weight that the bond may discard (quimb's ``"rsum2"``).
    charges : sequence, dict or "auto", optional
        For dense arrays: use gates that conserve a charge. Each basis state of a site
        has an integer, or a tuple of them. One sequence serves all sites, and a dict
        has one for each site's number. symmray's arrays and TeNPy's states bring their
        own charges, which ``"auto"`` also names. For free gates on a TeNPy state, pass
        ``as_mps(psi)``. A truncation keeps a definite charge.
    symmetry : str, optional
        How the charges add: ``"U1"``, ``"Z2"``, ``"Z3"``, ... or a product such as
        ``"U1U1"``.
    method : str, method object or callable, optional
        How to find the gate; see `find_disentangler`. The default, ``"auto"``, lowers
        the entropy or, if ``max_bond`` cuts, the discarded weight.
    seed : None, int or numpy.random.Generator, optional
        The source of the algorithm's random vector.
    info : dict, optional
        Receives ``"discarded"``, ``"cur_orthog"``, ``"unitary"`` and what the method
        reports. ``"cur_orthog"`` is also read. If a test of every site confirms it,
        the sites outside the centre stay as they are. If the norm is too
        large for one array, the sites share it, and ``"center"`` serves that purpose.
    inplace : bool, optional
        Change ``psi`` itself, as ``disentangle_bond_`` does.
    max_size : int, optional
        The most elements that the two contracted sites, or the gate, may have.

    Returns
    -------
    psi : MatrixProductState or MatrixProductOperator
        ``gate·psi``, with the input's norm and its centre on site i + 1.
    gate : array, shape (d, d', d, d')
        Outputs first. It is a symmray array if the arrays of ``psi`` are.

    See Also
    --------
    disentangle_mps : Whole layers of such gates.
    fast_disentangle : One gate in any network.

    Examples
    --------
    One gate undoes a Bell pair:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> out, gate = fd.disentangle_bond(qtn.MPS_ghz_state(2), 0, seed=0)
    >>> out.max_bond(), gate.shape
    (1, (2, 2, 2, 2))

    A sweep in place. The dict ``info`` carries the orthogonality centre along:

    >>> psi = qtn.MPS_rand_state(8, 4, seed=0)
    >>> info = {}
    >>> for i in range(7):
    ...     psi, gate = fd.disentangle_bond_(psi, i, seed=0, info=info)
    >>> info["cur_orthog"]
    (7, 7)
    """
    solver = as_method(method)
    rng = as_rng(seed)
    truncation = Truncation(max_bond, cutoff)
    given = psi
    psi = as_open_chain(given, max_size, inplace)
    i = _left_site(i)
    if not 0 <= i < psi.L - 1:
        raise ValueError(
            f"The bond i={i} is out of range: psi has {psi.L} site(s), and a gate on "
            f"sites i and i + 1 needs 0 <= i < {psi.L - 1}."
        )
    solver.warn_if_unlimited(truncation)
    # A truncation finds the charge on its bond from all sites.
    needs_all_sites = charges is not None and not truncation.is_exact
    window = window_of_bond(psi, i, None if needs_all_sites else info)
    chain = working_copy(psi, i, truncation, max_size, window)
    _set_charges(chain, given, range(i, i + 2), charges, symmetry)
    report = Info(NO_RUN)
    bond = chain.center  # counted from the window's first site
    found = chain.disentangle(bond, True, solver, rng, None if info is None else report)
    ((gate, _),) = chain.for_users([found])
    is_dense = isinstance(chain, MpsChain)
    report["unitary"] = gate.reshape(*gate.shape[:2], -1) if is_dense else gate
    report["discarded"] = chain.discarded
    return chain.deliver(psi, inplace, info, report), gate


@entry_point
def disentangle_mps(
    psi: TensorNetwork,
    layers: int,
    *,
    layout: str = "brickwork",
    max_bond: int | None = None,
    cutoff: float = 0.0,
    tol: float | None = None,
    charges: ChargesLike = None,
    symmetry: str = "U1",
    method: MethodLike = "auto",
    seed: Seed = None,
    info: Info | None = None,
    progbar: bool = False,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> tuple[TensorNetwork, Gates]:
    """Disentangle an MPS with layers of gates, as Slagle does in arXiv:2104.08283.

    ::

        |  [==]  [==]  |      layer 1: odd bonds
        [==]  [==]  [==]      layer 0: even bonds
        o--o--o--o--o--o

    This lowers the entropy. For a smaller bond dimension use `shrink_mps`. If an
    in-place run with ``info`` is interrupted, ``psi`` holds the state reached and
    ``info["gates"]`` the gates that led to it. Without ``info``, ``psi`` stays as it
    was.

    Parameters
    ----------
    psi : MatrixProductState or MatrixProductOperator
        Open, in any gauge and of any norm. On an operator M the gates act on the
        lower legs, which leaves ``M M†`` as it was.
    layers : int
        The most layers to apply. Clifford gates stop once a round over all bonds has
        changed nothing.
    layout : {"brickwork", "staircase", "sweep"}, optional
        A layer is the even or the odd bonds, in turn; or every bond, from both ends to
        the centre; or every bond from end to end, turning round each time.
    max_bond : int, optional
        The largest bond dimension after each gate. A bond that gets no gate is not cut.
        Without this or ``cutoff`` the result is exact, and the bond dimension can grow
        with every layer. A warning says when it grows large.
    cutoff : float, optional
        The relative weight that each gate's bond may discard (quimb's ``"rsum2"``).
    tol : float, optional
        Stop once no bond has more entropy than this, in nats.
    charges : sequence, dict or "auto", optional
        For dense arrays: use gates that conserve a charge. Each basis state of a site
        has an integer, or a tuple of them. One sequence serves all sites, and a dict
        has one for each site's number. symmray's arrays and TeNPy's states bring their
        own charges, which ``"auto"`` also names. For free gates on a TeNPy state, pass
        ``as_mps(psi)``. A truncation keeps a definite charge.
    symmetry : str, optional
        How the charges add: ``"U1"``, ``"Z2"``, ``"Z3"``, ... or a product such as
        ``"U1U1"``.
    method : str, method object or callable, optional
        How to find each gate; see `find_disentangler`. The default, ``"auto"``, lowers
        the entropy or, where ``max_bond`` cuts, the discarded weight. So a state that
        fits ``max_bond`` loses nothing.
    seed : None, int or numpy.random.Generator, optional
        The source of the algorithm's random vectors.
    info : dict, optional
        Receives ``"entropies"``, an array with one column per bond, one row for the
        input and one after each layer; ``"discarded"``, the sum of the relative
        weights cut off; ``"gates"``; ``"cur_orthog"``; and ``"stop_reason"``, which is
        ``"layers"``, ``"tol"``, ``"converged"`` or ``"interrupted"``.
    progbar : bool, optional
        Show a progress bar.
    inplace : bool, optional
        Change ``psi`` itself, as ``disentangle_mps_`` does.
    max_size : int, optional
        The most elements that two contracted sites, or a gate, may have.

    Returns
    -------
    psi : MatrixProductState or MatrixProductOperator
        The state after the gates, with the input's norm.
    gates : list of (array, (int, int))
        Each gate, ``(d, d', d, d')`` with outputs first, and its sites, in the order
        in which they apply.

    See Also
    --------
    disentangle_bond : One gate.
    shrink_mps : Gates for a smaller bond dimension.
    apply_gates : Undoes the gates.
    plot_entropies : Draws the entropies in ``info``.

    Examples
    --------
    The largest entropy of any bond, before and after 20 layers:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_rand_state(6, 8, seed=0)
    >>> info = {}
    >>> out, gates = fd.disentangle_mps(psi, 20, seed=0, info=info)
    >>> info["entropies"][[0, -1]].max(axis=1).round(1).tolist()
    [1.0, 0.0]

    The same layers in place:

    >>> psi, gates = fd.disentangle_mps_(psi, 20, seed=0)
    >>> print(f"{psi.H @ out:.6f}")
    1.000000
    """
    solver = as_method(method)
    rng = as_rng(seed)
    truncation = Truncation(max_bond, cutoff)
    given = psi
    psi = as_open_chain(given, max_size, inplace)
    check_int(layers, "layers", 0)
    bonds_of = as_layout(layout)
    if tol is not None:
        check_real(tol, "tol")
    solver.warn_if_unlimited(truncation)

    chain = working_copy(psi, 0, truncation, max_size)
    _set_charges(chain, given, range(psi.L), charges, symmetry)
    applied: list[Gate] = []
    chain.gates = applied
    starts: list[int] = []  # where each layer begins in the list of gates
    measures_entropy = info is not None or tol is not None
    entropies = [chain.entropies()] if measures_entropy else []
    runaway = math.inf
    if truncation.is_exact:
        runaway = max(_RUNAWAY_BOND, _RUNAWAY_FACTOR * chain.largest_bond())

    def reason_to_stop() -> str | None:
        if tol is not None and max(entropies[-1], default=0.0) <= tol:
            return "tol"
        can_settle = solver.is_discrete and not solver.is_identity
        if can_settle and _has_settled(applied, psi.L - 1):
            return "converged"
        return None

    def finish(stop_reason: str) -> tuple[TensorNetwork, Gates]:
        gates = []
        for start, stop in pairwise([*starts, len(applied)]):
            layer = applied[start:stop]
            if layout == "brickwork":  # a brickwork's gates are listed from the left
                layer.sort(key=lambda gate: gate.site)
            gates += chain.for_users(layer)
        report = Info(
            gates=gates,
            entropies=np.array(entropies),
            discarded=chain.discarded,
            stop_reason=stop_reason,
        )
        return chain.deliver(psi, inplace, info, report), gates

    bar = tqdm(range(layers), unit="layer", disable=not progbar)
    try:
        for layer in bar:
            if reason_to_stop():
                break
            starts.append(len(applied))
            disentangle_layer(chain, bonds_of(psi.L - 1, layer), solver, rng)
            if measures_entropy:
                entropies.append(chain.entropies())
                bar.set_postfix(entropy=max(entropies[-1], default=0), refresh=False)
            if chain.largest_bond() >= runaway:
                runaway = math.inf  # one warning is enough
                warn(
                    f"The bond dimension is {chain.largest_bond()} after {layer + 1} "
                    "layer(s), and can grow with each. Set max_bond or cutoff. If a "
                    "smaller bond dimension is the aim, use shrink_mps."
                )
        stop_reason = reason_to_stop() or "layers"
    except KeyboardInterrupt:
        if info is not None:  # otherwise the gates would be lost
            finish("interrupted")
        raise
    return finish(stop_reason)


def _left_site(bond: Any) -> int:
    """The site i, from i itself or from the pair ``(i, i + 1)``."""
    if not isinstance(bond, tuple | list):
        return check_int(bond, "i", minimum=None)
    sites = [check_int(site, "A site of i", minimum=None) for site in bond]
    if len(sites) != 2 or sites[1] != sites[0] + 1:
        raise ValueError(f"i must be a site, or the two sites (i, i + 1), not {bond}.")
    return sites[0]


def _set_charges(
    chain: MpsChain | BlockSparseChain,
    given: Any,
    sites: range,
    charges: ChargesLike,
    symmetry: str,
) -> None:
    """Give the chain the sectors of the gates on these sites of the ``given`` state."""
    if isinstance(chain, BlockSparseChain):
        as_symmetry(symmetry, charges)
        check_no_charges(charges)
        return
    window = chain.source.window.sites
    sizes = {i: site.shape[1] for i, site in zip(window, chain.sites)}
    # The charges may fit only the sites that get gates.
    is_partial = isinstance(charges, Mapping) and not sizes.keys() <= charges.keys()
    is_one_list = not (charges is None or isinstance(charges, Mapping | str))
    if is_partial or (is_one_list and len(set(sizes.values())) > 1):
        sizes = {i: sizes[i] for i in sites}
    conserved = site_charges(given, sizes, charges, symmetry)
    if conserved is None:
        return
    for i, sectors in conserved.sectors().items():
        chain.sectors[i - window.start] = sectors
    if len(sizes) == chain.source.window.length:
        chain.charges = conserved.on_bonds()
    else:
        chain.prefers_basis_states = True


def _has_settled(applied: list[Gate], bonds: int) -> bool:
    """Whether every bond has had the identity since the last other gate."""
    idle = set()
    for gate, i in reversed(applied):
        if not is_identity(gate):
            return False
        idle.add(i)
        if len(idle) == bonds:
            return True
    return False


disentangle_bond_ = inplace_variant(disentangle_bond)
disentangle_mps_ = inplace_variant(disentangle_mps)
