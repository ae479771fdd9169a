"""A circuit that prepares an MPS, and its export to Qiskit."""

import math

import numpy as np
from quimb.tensor import Circuit, MatrixProductState, TN_from_sites_computational_state
from tqdm import tqdm

from ..arrays.methods import MethodLike, as_method
from ..mps.chain import Chain
from ..mps.mps_chain import MpsChain
from ..mps.opening import open_state
from ..numerics.backend import Info
from ..numerics.checks import (
    MAX_SIZE,
    Seed,
    as_rng,
    check_flag,
    check_info,
    check_int,
    check_real,
)
from ..numerics.matrices import dagger
from ..numerics.split import EXACT, Truncation
from ..numerics.tracing import to_host
from .grow import fit, from_disentanglers


def mps_to_circuit(
    psi: MatrixProductState,
    layers: int,
    *,
    optimize: bool = True,
    max_iterations: int = 750,
    tol: float = 1e-6,
    max_bond: int | None = 64,
    cutoff: float = 1e-8,
    method: MethodLike = "polished",
    seed: Seed = None,
    info: Info | None = None,
    progbar: bool = False,
    max_size: int = MAX_SIZE,
) -> Circuit:
    """Find a brickwork circuit that prepares a qubit MPS from ``|0...0>``.

    The gates that disentangle ``psi``, run backwards, are the start. Then all of them
    are optimised together for fidelity.

    Parameters
    ----------
    psi : MatrixProductState
        Open, of qubits, in any gauge and of any norm. A circuit lives on the host, so
        this function copies ``psi`` to NumPy and works in double precision.
    layers : int
        The depth. The last layer acts on the even bonds.
    optimize : bool, optional
        Whether to optimise the gates together.
    max_iterations : int, optional
        The most iterations of that optimisation.
    tol : float, optional
        Stop once an iteration lowers ``-log(fidelity)`` by less than this fraction.
    max_bond : int or None, optional
        The largest bond of the working copy of ``psi``.
    cutoff : float, optional
        The relative weight that each bond of that copy may discard.
    method : str, Fast, Polished, Converged or callable, optional
        How to find the starting gates; see `find_disentangler`.
    seed : None, int or numpy.random.Generator, optional
        The source of the algorithm's random vectors.
    info : dict, optional
        Receives ``"fidelity"``, the squared overlap of the returned circuit's state
        with the normalised, untruncated ``psi``, and ``"discarded"``, the weight cut
        off the working copy. The fidelity is exact unless the circuit is both deep and
        wide, and then ``"simulation_discarded"`` is above zero. An optimisation adds
        ``"cost_history"``, ``"iterations"`` and ``"stop_reason"``.
    progbar : bool, optional
        Show a progress bar.
    max_size : int, optional
        The most elements that a pair of sites, or the cached environments, may have.

    Returns
    -------
    Circuit
        Of two-qubit unitaries, with each one's layer as its round. A qubit that none
        of them reaches gets a one-qubit gate.
    """
    solver, rng = as_method(method), as_rng(seed)
    check_info(info)
    check_flag(optimize, "optimize")
    check_flag(progbar, "progbar")
    psi = open_state(psi, max_size)
    check_int(layers, "layers")
    check_int(max_iterations, "max_iterations", 0)
    tol, truncation = check_real(tol, "tol"), Truncation(max_bond, cutoff)
    original = MpsChain(psi, 0, EXACT, max_size)
    original.check_plain_state()
    for i, site in enumerate(original.sites):
        if site.shape[1] != 2:
            raise ValueError(
                f"A circuit needs qubits, but site {i} has the dimension "
                f"{site.shape[1]}. For other dimensions, use disentangle_mps."
            )
    # A product with a double makes it one.
    exact = Chain([to_host(x) * np.ones(1) for x in original.sites], 0, EXACT, max_size)
    target = exact.copy()
    target.truncation = truncation
    target.compress(0)
    working = target.copy()
    brickwork, turns = from_disentanglers(working, layers, solver, rng)
    for chain in (exact, target):
        for i, turn in turns.items():
            chain.sites[i] = np.einsum("pq,lqxr->lpxr", dagger(turn), chain.sites[i])
    report = Info(discarded=working.discarded)
    if optimize and len(brickwork.gates):
        with tqdm(total=max_iterations, disable=not progbar) as bar:
            run = fit(brickwork, target, max_iterations, tol, rng, bar.update)
        report.update(cost_history=run.costs, iterations=len(run.costs) - 1)
        report.update(stop_reason=run.stop_reason)
    names = {"site_ind_id": psi.site_ind_id, "site_tag_id": psi.site_tag_id}
    start = TN_from_sites_computational_state(
        dict.fromkeys(range(psi.L), "0"), dtype="complex128", **names
    )
    circuit = Circuit(
        psi0=start, bra_site_ind_id="bra{}" if psi.site_ind_id == "b{}" else "b{}"
    )
    for i, turn in turns.items():
        circuit.apply_gate_raw(turn, (i,), gate_round=0)
    for gate, (t, i) in zip(brickwork.gates, brickwork.bonds):
        circuit.apply_gate_raw(gate, (i, i + 1), gate_round=t - brickwork.layers.start)
    if info is not None:
        log_fidelity, lost = brickwork.log_fidelity(exact)
        fidelity = math.exp(min(log_fidelity, 0.0))
        info.update(report, fidelity=fidelity, simulation_discarded=lost)
    return circuit
