"""A circuit that prepares an MPS, and its export to Qiskit."""

import math
from typing import Any

import numpy as np
from quimb.tensor import Circuit, MatrixProductState
from tqdm import tqdm

from ..arrays.methods import MethodLike, as_method
from ..mps.chain import Chain
from ..mps.mps_chain import MpsChain, check_open_chain
from ..numerics.backend import Info
from ..numerics.checks import MAX_SIZE, Seed, as_rng, check_info, check_int, check_real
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
    check_open_chain(psi, operators=False)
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
    circuit = Circuit(psi.L)
    for i, turn in turns.items():
        circuit.apply_gate_raw(turn, (i,), gate_round=0)
    for gate, (t, i) in zip(brickwork.gates, brickwork.bonds):
        circuit.apply_gate_raw(gate, (i, i + 1), gate_round=t - brickwork.layers.start)
    if info is not None:
        log_fidelity, lost = brickwork.log_fidelity(exact)
        fidelity = math.exp(min(log_fidelity, 0.0))
        info.update(report, fidelity=fidelity, simulation_discarded=lost)
    return circuit


def to_qiskit(circ: Circuit) -> Any:
    """Copy the gates of a quimb circuit into a Qiskit one.

    Site i is Qiskit's qubit i. Qiskit writes qubit 0 last, so it is
    ``Statevector(qc).reverse_qargs()`` that equals ``circ.to_dense()``.

    Parameters
    ----------
    circ : Circuit
        Only its gates are copied: the result starts from ``|0...0>``.

    Returns
    -------
    qiskit.QuantumCircuit
        Of unitary gates. For OpenQASM, use
        ``qiskit.qasm2.dumps(qiskit.transpile(qc, basis_gates=["u3", "cx"]))``.
    """
    if not (hasattr(circ, "gates") and hasattr(circ, "N")):
        raise TypeError(f"circ must be a quimb Circuit, not {type(circ).__name__}.")
    try:
        from qiskit import QuantumCircuit
        from qiskit.circuit.library import UnitaryGate
    except ImportError as error:
        raise ImportError(
            'to_qiskit needs Qiskit. Install it, or this package\'s "qiskit" extra.'
        ) from error
    result = QuantumCircuit(circ.N)
    for gate in circ.gates:
        operation = UnitaryGate(to_host(gate.array).reshape(2 ** len(gate.qubits), -1))
        if controls := list(gate.controls or ()):
            operation = operation.control(len(controls))
        # quimb's first qubit is the most significant, and Qiskit's the least.
        result.append(operation, [*controls, *gate.qubits[::-1]])
    return result
