"""`fast_disentangle`: one disentangler, inserted into a network by its indices."""

from collections.abc import Sequence
from types import EllipsisType

from quimb.tensor import MERA, Tensor, TensorNetwork

from ..arrays.charges import ChargesLike, as_symmetry
from ..arrays.methods import Fast, Method, MethodLike, as_method
from ..numerics.backend import Dims, Info
from ..numerics.entry import MAX_SIZE, Seed, as_rng, entry_point, inplace_variant, warn
from ..numerics.info import NO_CENTER, NO_RUN
from .environment import as_environment
from .gate_legs import read_gate_legs
from .gauges import Gauges
from .insertion.canonical import center_after_split
from .insertion.causal_cones import with_causal_cones
from .insertion.holders import check_insertion, gate_ends, with_sides
from .insertion.insert import absorbed_gates, lazy_gates, write_changes
from .insertion.split_gate import split_gate
from .insertion.splitting import as_splitting
from .legs import Legs, Names, as_group, as_network, read_legs
from .region import find_region


@entry_point
def fast_disentangle(
    tn: Tensor | TensorNetwork,
    k_inds: str | Sequence[Names],
    left_inds: Names,
    right_inds: Names,
    *,
    spectator_inds: Names | EllipsisType | None = None,
    dims: Dims | None = None,
    out_inds: Sequence[str] | None = None,
    which: Names | None = None,
    contract: bool | str = False,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    absorb: str = "both",
    environment: bool = True,
    gauges: Gauges | None = None,
    tags: Names | None = None,
    charges: ChargesLike = None,
    symmetry: str = "U1",
    method: MethodLike = "auto",
    seed: Seed = None,
    info: Info | None = None,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> Tensor | TensorNetwork:
    """Insert a unitary on ``k_inds`` that removes entanglement across a cut.

    ::

                    k0 : k1
                     | : |
                    [  U  ]
                     | : |
        left_inds ==[region]== right_inds
                       :

    The region is the smallest set of tensors whose open legs are exactly the named
    ones. If ``k_inds`` are outer legs, the network becomes ``U·tn``. If they are
    bonds, U and its adjoint both go in, and the network keeps its value. By default the
    gate is never worse than no gate, in any gauge.

    Parameters
    ----------
    tn : Tensor or TensorNetwork
        A network keeps its class, tags and exponent. If its arrays are symmray's, so is
        the gate, and it conserves their charges.
    k_inds : pair of names, pair of groups of names, or names
        The legs that U acts on. The first name or group joins the left side, and the
        second the right. With ``dims``: any names, fused in order and split anew.
    left_inds, right_inds : str or iterable of str
        The region's other legs. Either may be empty.
    spectator_inds : str, iterable of str or ``...``, optional
        Legs of the region that are on neither side, and are traced out. They may be
        outer legs or bonds, and ``...`` stands for every outer leg that has no other
        role. The cost is then the mean of the two sides' costs, which is what the
        isometries of a MERA or a TNR need. If they keep chi states, the best method is
        ``Converged(rank=chi)``, from ``init="identity"`` in a sweep.
    dims : (int, int), optional
        The sizes of U's left and right outputs.
    out_inds : (str, str), optional
        Names for those two outputs. By default they keep the names and sizes of
        ``k_inds``, except that bonds split anew by ``dims`` get fresh names.
    which : str or iterable of str, optional
        Tags of the region, where the legs enclose two.
    contract : {False, True, "split"}, optional
        By default U is a tensor of its own, tagged ``"DISENTANGLER"``, and its adjoint
        ``"DISENTANGLER_DAG"``. True contracts it with the tensors that hold ``k_inds``.
        ``"split"`` splits those two tensors again, so that a lattice keeps one tensor
        on each site. One tensor is split along the cut.
    max_bond : int, optional
        The largest bond dimension after this split. If the bond is on no loop, or if
        isometries close its loops, the truncation is the best one for the whole state.
    cutoff : float, optional
        The relative weight that this split may discard (quimb's ``"rsum2"``). quimb's
        own ``gate`` reads its cutoff as ``"rel"`` instead.
    absorb : {"both", "left", "right"}, optional
        The side of the cut whose tensor takes the singular values of this split. The
        other tensor becomes an isometry. By default each takes their square roots.
    environment : bool, optional
        Weigh the region's bonds by the rest of the network: exactly for isometries,
        trees and small loops, and by belief propagation for large loops. False declares
        the bonds orthonormal, and costs the same in a network of any size.
    gauges : dict, optional
        Simple-update gauges as the environment, as in quimb's ``gate_simple_``: the
        state is ``tn`` with these vectors on its bonds. A call in place updates the
        dict. A copy's split bond gets a new name, and the dict gains an entry.
    tags : str or iterable of str, optional
        More tags for the new tensors. On a lattice they also take the site tags of the
        tensors that they act on, as quimb's own gates do.
    charges : sequence or dict, optional
        For dense arrays: find a U that conserves a charge. Each basis state of a leg in
        ``k_inds`` has an integer, or a tuple of them. One sequence serves all those
        legs, and a dict has one under each name.
    symmetry : str, optional
        How the charges add: ``"U1"``, ``"Z2"``, ``"Z3"``, ... or a product such as
        ``"U1U1"``.
    method : str, method object or callable, optional
        How to find U; see `find_disentangler`. The default, ``"auto"``, lowers the
        entropy or, if ``max_bond`` cuts, the discarded weight.
    seed : None, int or numpy.random.Generator, optional
        The source of the algorithm's random vector.
    info : dict, optional
        Receives ``"unitary"``, of shape ``(chi1, chi2, chi1 * chi2)``, the names
        ``"out_inds"`` of its outputs, what the method reports and, after a split, the
        relative weight ``"discarded"``. For symmray's arrays the unitary is one too,
        with an output and then an input for each of ``k_inds``. quimb's record
        ``"cur_orthog"`` of an MPS's centre is updated after a split, and else removed.
    inplace : bool, optional
        Change ``tn`` itself, as ``fast_disentangle_`` does.
    max_size : int, optional
        The most elements that the reduced region, U or a contracted tensor may have.

    Returns
    -------
    TensorNetwork or Tensor
        A ``Tensor`` only for a ``Tensor`` with ``contract=True``.

    See Also
    --------
    find_disentangler : The same for a plain array.
    disentangle_bond : One bond of an MPS, with the canonical form taken care of.
    entanglement_entropy : Shows whether the gate helped.

    Examples
    --------
    A gate on the two middle sites of an MPS, split so that the result is an MPS:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_rand_state(8, 4, phys_dim=4, seed=0)
    >>> legs = ("k3", "k4"), psi.bond(2, 3), psi.bond(4, 5)
    >>> out = fd.fast_disentangle(psi, *legs, contract="split", seed=0)
    >>> for state in psi, out:
    ...     print(f"{fd.entanglement_entropy(state, psi.site_inds[:4]):.1f}")
    1.0
    0.6

    The same in place:

    >>> psi = fd.fast_disentangle_(psi, *legs, contract="split", seed=0)
    """
    solver = as_method(method)
    rng = as_rng(seed)
    network = as_network(tn)
    group = as_symmetry(symmetry, charges)
    tags = () if tags is None else as_group(tags, "tags")

    # Find the region, and refuse all that could fail later.
    legs = read_legs(network, k_inds, left_inds, right_inds, spectator_inds, dims)
    tids = find_region(network, legs.all, which)
    ends, dims = gate_ends(network, tids, legs, dims, out_inds, max_size)
    has_gauges = gauges is not None
    splitting = as_splitting(contract, max_bond, cutoff, absorb, has_gauges, inplace)
    check_insertion(tn, ends, contract, inplace, max_size)
    outside = as_environment(network, tids, environment, gauges, legs.k, max_size)
    gate_legs = read_gate_legs(legs, ends, tids, dims, charges, group)
    if legs.spectators:
        _warn_if_one_sided(solver, network, legs)
    if splitting is not None:
        ends = with_sides(ends, tids, legs, dims)
        outside.expect_split(ends[0].tids)
    if splitting is not None and not legs.spectators:
        solver.warn_if_unlimited(splitting.truncation)

    # Reduce the weighted region to an array A[k, a, b]. With spectators, A gives the
    # spectrum of the left side, and a second array gives the spectrum of the right
    # side.
    cuts = [(legs.left, legs.right + legs.spectators)]
    if legs.spectators and solver.compares_costs:
        cuts.append((legs.left + legs.spectators, legs.right))
    problem = gate_legs.problem(outside, tids, cuts)

    # Find the unitary, and put it in.
    report = Info(NO_RUN, **NO_CENTER, discarded=None, out_inds=tuple(ends[0].out))
    record = None if info is None else report
    if splitting is None:
        U = solver.solve(problem, rng, record)
        gates = gate_legs.at_ends(U, ends)
        if contract:
            changes = absorbed_gates(ends, gates, tags, outside, None)
        else:
            changes = lazy_gates(ends, gates, tags)
    else:
        U, changes = split_gate(
            solver, problem, gate_legs, ends, tags, outside, splitting, rng, record
        )
    if isinstance(network, MERA):
        changes = with_causal_cones(network, ends, changes)

    if info is not None:
        report["unitary"] = gate_legs.for_users(U)
    if info is not None and splitting is not None and len(ends) == 1:
        reach = 1 if outside.is_declared else None
        claim = info.get("cur_orthog")
        report["cur_orthog"] = center_after_split(ends[0], absorb, claim, reach)
    return write_changes(tn, network, changes, inplace, info, report, gauges)


def _warn_if_one_sided(method: Method, tn: TensorNetwork, legs: Legs) -> None:
    """Warn if the fast algorithm must count the spectators to one side."""
    is_one_run = isinstance(method, Fast) and not method.compares_costs
    if is_one_run and any(tn.ind_size(name) > 1 for name in legs.spectators):
        warn(
            'The methods "fast" and "lowdin" count spectator_inds to the right side, '
            "and usually raise the cost. If isometries follow, pass "
            'method=fd.Converged(rank=chi), with init="identity" in a sweep that '
            "corrects earlier gates. For less entropy, leave out method."
        )


fast_disentangle_ = inplace_variant(fast_disentangle)
