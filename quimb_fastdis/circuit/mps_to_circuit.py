"""`mps_to_circuit`: a circuit that prepares a state."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from quimb.tensor import Circuit, MatrixProductState
from tqdm import tqdm

from ..arrays.methods import MethodLike, as_method
from ..mps.base_chain import Gate
from ..mps.chain import Chain
from ..mps.fit.optimize import Ansatz
from ..mps.layers import as_layout
from ..mps.mps_chain import MpsChain
from ..mps.readers.as_mps import as_open_state
from ..numerics.backend import Array, Info, as_double, is_complex
from ..numerics.checks import check_flag, check_int, check_real
from ..numerics.entry import MAX_SIZE, Seed, as_rng, entry_point, warn
from ..numerics.info import NO_FIT, update_info
from ..numerics.lbfgs import Options, Run
from ..numerics.split import EXACT, Truncation
from ..numerics.tracing import to_host
from .cnots import SNAP, WIDE_SNAP, cnot_count, cnot_depth, with_fewest_cnots
from .export import empty_circuit
from .grow import grow

# A search for a fidelity is judged over this many layers, since a brickwork can gain
# nothing in two.
_STALL_LAYERS = 3

# The search has stalled if its last layers lower -log(fidelity) by less than this
# share.
_STALL_GAIN = 0.03

# Up to this bond dimension the cutoff would save no time, and is not used.
_SMALL_BOND = 4

# The share of -log(fidelity) that may be spent on rounding angles to cheaper ones.
_ROUNDING_LOSS = 1e-2

# A state counts as real if, up to a global phase, its imaginary part has less than this
# weight for each site. The limit is far below any circuit's infidelity.
_IMAGINARY = 1e-12


@entry_point
def mps_to_circuit(
    psi: MatrixProductState | Array,
    layers: int | None = None,
    *,
    layout: str | None = None,
    fidelity: float | None = None,
    real: bool | None = None,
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
    """Find a circuit of neighbouring gates that prepares a state from ``|0...0>``.

    ::

           brickwork            staircase

        [==]  [==]  [==]     [==]  |  |  [==]
        |  [==]  [==]  |     |  [==]  [==]  |
        [==]  [==]  [==]     |  |  [==]  |  |
        0  0  0  0  0  0     0  0  0  0  0  0

    The circuit grows one layer at a time, and after each all gates are fitted together.
    For one seed, one more layer is never worse.

    Parameters
    ----------
    psi : MatrixProductState or array
        Of qubits, in any gauge and of any norm. Anything that `as_mps` takes will
        do. A circuit lives on the host, so this function copies ``psi`` to
        NumPy and works in double precision.
    layers : int, optional
        The number of layers or, with ``fidelity``, the most. No layer is added to an
        exact circuit.
    layout : {"brickwork", "staircase", "sweep"}, optional
        A brickwork has the least depth, and its last layer acts on the even bonds. A
        staircase runs from the centre outwards, and needs the fewest gates. The default
        is a staircase.
    fidelity : float, optional
        Add layers until the circuit has this fidelity. If the layers run out or stop
        helping, a warning gives the fidelity of the best circuit, which is returned.
    real : bool, optional
        Use real gates, which take 2 CNOTs in place of 3, and need a real state. By
        default they are used for a real state in a staircase.
    optimize : bool, optional
        Whether to fit the gates together.
    max_iterations : int, optional
        The most iterations of the fit after each layer, including trials of its starts.
    tol : float, optional
        End a fit once an iteration lowers ``-log(fidelity)`` by less than this
        fraction.
    max_bond : int or None, optional
        The largest bond dimension of the working copy of ``psi``.
    cutoff : float, optional
        The relative weight that each bond of that copy may discard.
    method : str, method object or callable, optional
        The disentangler whose gates, run backwards, are one initial guess of the fit;
        see `find_disentangler`. They are only a start, so with ``"clifford"`` too the
        circuit's gates are general ones. For Clifford gates, use `disentangle_mps`.
    seed : None, int or numpy.random.Generator, optional
        The source of the random vectors, and of the noise on each start.
    info : dict, optional
        Receives ``"fidelity"``, the squared overlap of the circuit's state with the
        normalised, untruncated ``psi``; ``"cnots"`` and ``"cnot_depth"``; the lists
        ``"fidelities"`` and ``"cnot_counts"``, with an entry after each layer; and
        ``"discarded"``, the weight cut off the working copy. The fidelity is exact
        unless the circuit is both deep and wide, and then ``"simulation_discarded"`` is
        above zero. The last fit adds ``"cost_history"``, ``"iterations"`` and
        ``"stop_reason"``.
    progbar : bool, optional
        Show a progress bar.
    max_size : int, optional
        The most elements that a pair of sites, or the cached environments, may have.

    Returns
    -------
    Circuit
        Of two-qubit unitaries, with each one's layer as its round. A qubit that none
        of them reaches gets a one-qubit gate.

    See Also
    --------
    to_qiskit : Exports the circuit.
    to_trainable : Gives the circuit with angles to train.
    as_mps : Lists what ``psi`` may be.

    Examples
    --------
    A GHZ state of six qubits takes five CNOTs:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> info = {}
    >>> psi = qtn.MPS_ghz_state(6)
    >>> circ = fd.mps_to_circuit(psi, fidelity=0.999, seed=0, info=info)
    >>> print(f"{info['fidelity']:.3f}", info["cnots"])
    1.000 5
    """
    solver = as_method(method)
    rng = as_rng(seed)
    _check_goal(layers, fidelity)
    if layout is None:
        layout = "staircase"
    bonds_of = as_layout(layout)
    check_int(max_iterations, "max_iterations", 0)
    if not check_flag(optimize, "optimize"):
        max_iterations = 0
    tol = check_real(tol, "tol")
    truncation = Truncation(max_bond, cutoff)

    psi = as_open_state(psi, max_size)
    exact = _on_host(psi, max_size)
    prefers_real = layout == "staircase" if real is None else check_flag(real, "real")
    real_chain = _real_form(exact) if prefers_real else None
    is_real = real_chain is not None
    if real_chain is not None:
        exact = real_chain
    elif real:
        raise ValueError(
            "real=True needs a real state, but psi has complex amplitudes."
        )
    if fidelity is not None:
        allowed = (1 - fidelity) / (10 * len(exact))
        truncation = replace(truncation, cutoff=min(cutoff, allowed))
    target = _working_copy(exact, truncation)

    stages: list[_Stage] = []
    with tqdm(unit="iteration", disable=not progbar) as bar:
        options = Options(max_iterations, tol, on_step=lambda _: bar.update())
        for ansatz, run in grow(target, bonds_of, options, solver, rng, is_real):
            marks = [fidelity or 0.0, stages[-1].fidelity if stages else 0.0]
            stages.append(_finished(ansatz, run, exact, marks))
            bar.set_postfix(layers=len(stages), fidelity=stages[-1].fidelity)
            if len(stages) == layers or _is_over(stages, fidelity):
                break

    if fidelity is not None and not _meets(stages[-1], fidelity):
        has_run_out = len(stages) == layers
        cause = f"layers={layers} ran out" if has_run_out else "Progress stalled"
        while len(stages) > 1 and _meets(stages[-2], stages[-1].fidelity):
            stages.pop()  # a layer that gained nothing
        warn(
            f"{cause} at the fidelity {stages[-1].fidelity:.6g}, with {len(stages)} "
            f"layer(s), short of fidelity={fidelity}."
        )

    last = stages[-1]
    layer_sizes = [len(bonds_of(psi.L - 1, n)) for n in range(len(stages))]
    circuit = _as_quimb(last, psi, layer_sizes)
    if info is not None:
        if fidelity is None and layers is not None:  # layers after an exact circuit
            stages += [last] * (layers - len(stages))
        report = Info(
            NO_FIT,
            fidelity=last.fidelity,
            cnots=last.cnots,
            cnot_depth=cnot_depth(last.gates),
            fidelities=[stage.fidelity for stage in stages],
            cnot_counts=[stage.cnots for stage in stages],
            discarded=target.discarded,
            simulation_discarded=last.simulation_discarded,
        )
        if optimize:
            report.update(last.run.report())
        update_info(info, report)
    return circuit


class _Stage(NamedTuple):
    """The finished circuit of some number of layers."""

    gates: list[Gate]
    single_qubit_gates: dict[int, np.ndarray]
    cnots: int
    fidelity: float
    simulation_discarded: float
    run: Run

    @classmethod
    def of(cls, ansatz: Ansatz, run: Run, exact: Chain, snap: float) -> "_Stage":
        gates, singles = with_fewest_cnots(ansatz, snap)
        qubits = [singles.get(i, np.eye(2))[:, 0] for i in range(len(exact))]
        start = Chain(qubit.reshape(1, 2, 1, 1) for qubit in qubits)
        cost, _, lost = Ansatz(start, gates).measure(exact)
        cnots = sum(cnot_count(gate.matrix) for gate in gates)
        return cls(gates, singles, cnots, math.exp(-cost), lost, run)


def _finished(ansatz: Ansatz, run: Run, exact: Chain, marks: list[float]) -> _Stage:
    """The circuit with more angles rounded, which saves CNOTs, if that loses little.

    The rounding must not take the fidelity below any of the ``marks``.
    """
    close = _Stage.of(ansatz, run, exact, SNAP)
    cheap = _Stage.of(ansatz, run, exact, WIDE_SNAP)
    floors = [close.fidelity ** (1 + _ROUNDING_LOSS)]
    floors += [mark for mark in marks if _meets(close, mark)]
    return cheap if _meets(cheap, max(floors)) else close


def _check_goal(layers: int | None, fidelity: float | None) -> None:
    if layers is None and fidelity is None:
        raise TypeError(
            "Give layers, as in layers=4, or a fidelity, as in fidelity=0.99."
        )
    if layers is not None:
        check_int(layers, "layers")
    if fidelity is not None and check_real(fidelity, "fidelity", positive=True) > 1:
        raise ValueError(f"fidelity must be above 0 and at most 1, not {fidelity}.")


def _meets(stage: _Stage, fidelity: float) -> bool:
    return stage.fidelity >= fidelity * (1 - 1e-11)


def _is_over(stages: list[_Stage], fidelity: float | None) -> bool:
    """Whether a search for a fidelity has reached it, or has stalled."""
    if fidelity is None:
        return False
    if len(stages) > _STALL_LAYERS:
        before = stages[-1 - _STALL_LAYERS].fidelity
        if stages[-1].fidelity <= before ** (1 - _STALL_GAIN):
            return True
    return _meets(stages[-1], fidelity)


def _on_host(psi: MatrixProductState, max_size: int) -> Chain:
    """The state's qubits, in NumPy and in double precision."""
    original = MpsChain(psi, 0, EXACT, max_size, no_gradient=True)
    original.check_plain_state()
    for i, site in enumerate(original.sites):
        if site.shape[1] != 2:
            raise ValueError(
                f"A circuit needs qubits, but site {i} has the dimension "
                f"{site.shape[1]}. For other dimensions, use disentangle_mps."
            )
    sites = [as_double(to_host(site)) for site in original.sites]
    return Chain(sites, 0, EXACT, max_size)


def _real_form(chain: Chain) -> Chain | None:
    """The same state in real sites, up to a phase, or None if there is no such form."""
    if not is_complex(chain.sites[0]):
        return chain
    if not any(site.imag.any() for site in chain.sites):
        return Chain([site.real for site in chain.sites], 0, EXACT, chain.max_size)
    # Σ amplitude² is the square of the global phase, if there is one.
    square = np.ones((1, 1))
    for site in chain.sites:
        square = np.einsum("ab,aqpc,bqpd->cd", square, site, site, optimize=True)
    if abs(square.item()) < 1 - _IMAGINARY * len(chain):
        return None
    sites = list(chain.sites)
    sites[0] = sites[0] / np.sqrt(square.item())
    # Each complex entry becomes a real 2 by 2 block. The top left entry of a product of
    # such blocks is the product's real part.
    blocks = []
    for x in sites:
        upper = np.concatenate([x.real, x.imag], axis=3)
        lower = np.concatenate([-x.imag, x.real], axis=3)
        blocks.append(np.concatenate([upper, lower]))
    blocks[0] = blocks[0][:1]
    blocks[-1] = blocks[-1][..., :1]
    result = Chain(blocks, 0, Truncation(chain.largest_bond()), chain.max_size)
    result.compress(0)
    return result


def _working_copy(exact: Chain, truncation: Truncation) -> Chain:
    target = exact.truncated(replace(truncation, cutoff=min(truncation.cutoff, 1e-14)))
    if target.largest_bond() > _SMALL_BOND:
        target.truncation = truncation
        target.compress(0)
    return target


def _as_quimb(
    stage: _Stage, psi: MatrixProductState, layer_sizes: list[int]
) -> Circuit:
    """The circuit, with the names of psi's sites. The last layer's size comes first."""
    circuit = empty_circuit(psi.L, psi.site_ind_id, psi.site_tag_id)
    for i, single in stage.single_qubit_gates.items():
        circuit.apply_gate_raw(single, (i,), gate_round=0)
    rounds = [n for n, size in enumerate(reversed(layer_sizes)) for _ in range(size)]
    for (gate, i), layer in zip(stage.gates, rounds):
        circuit.apply_gate_raw(gate, (i, i + 1), gate_round=layer)
    return circuit
