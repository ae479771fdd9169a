"""`CircuitCliffordMPS`: a circuit whose entanglement is held in a Clifford frame."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np
from quimb.tensor import (
    Circuit,
    CircuitBase,
    CircuitDense,
    Gate,
    MatrixProductState,
    MPS_computational_state,
    TensorNetwork,
)

from ...mps.base_chain import Gate as ChainGate
from ...mps.sift.shrink_mps import shrink_mps
from ...numerics.backend import Info
from ...numerics.checks import check_finite, check_int, check_size
from ...numerics.entry import MAX_SIZE, Seed, as_rng
from ...numerics.scale import with_norm
from ...numerics.split import Truncation
from .arguments import as_bits, as_matrix, as_qubits, as_string, chain_of
from .framed_state import FramedState, LocalOperator
from .measurement import Distribution
from .pauli_sums import factored, pauli_sum
from .tableaus import Tableau, quimb_gates, stim_module

# A controlled gate on up to this many qubits is expanded as one matrix. A larger gate
# would have exponentially many terms, so its controls are applied one by one.
_MOST_EXPANDED = 4

# Options of quimb's gates that say how a network holds a gate, and not what it does.
_IGNORED_OPTIONS = {"contract", "propagate_tags", "tags"}


class CircuitCliffordMPS(CircuitBase):
    """Simulate a circuit as a Clifford unitary, the *frame*, times a small MPS.

    ::

        |  |  |  |  |
        [   frame   ]     Clifford gates change only the frame.
        |  |  |  |  |
        o  o--o  o  o     Other gates act on the MPS, and are then disentangled.

    The class takes the gates and the files that ``quimb.tensor.CircuitMPS`` takes.
    Every result is about the circuit's own state, in the circuit's qubits. It pays up
    to about one T gate for each qubit (Masot-Llima and Garcia-Saez, arXiv:2403.08724;
    Liu and Clark, arXiv:2412.17209). It works in NumPy, and needs the extra ``stim``.

    Parameters
    ----------
    N : int, optional
        The number of qubits. It may be left out if ``psi0`` is given.
    psi0 : MatrixProductState, optional
        The first state, or anything else that `as_mps` reads. The default is
        ``|0...0>``. Its norm is kept, and a truncation does not lower the norm.
    max_bond : int, optional
        The largest bond dimension of the MPS after a gate. `fidelity_estimate` says
        what was lost. By default the simulation is exact, up to ``cutoff``.
    cutoff : float, optional
        The relative weight that each split may discard (quimb's ``"rsum2"``).
    max_size : int, optional
        The most elements of an array. A call that needs more is refused, and leaves the
        circuit as it was.

    See Also
    --------
    shrink_mps : The search for Clifford gates that `shrink` runs.

    Examples
    --------
    A GHZ state of 100 qubits with one T gate has the bond dimension 1:

    >>> import quimb_fastdis as fd
    >>> circ = fd.CircuitCliffordMPS(100)
    >>> circ.apply_gates([("H", 0), *(("CX", 0, i) for i in range(1, 100)), ("T", 50)])
    >>> circ.mps.max_bond(), round(circ.pauli_expectation("X" * 100), 4)
    (1, 0.7071)
    >>> sorted(set(circ.sample(20, seed=0))) == ["0" * 100, "1" * 100]
    True
    """

    def __init__(
        self,
        N: int | None = None,
        psi0: Any = None,
        max_bond: int | None = None,
        cutoff: float = 1e-12,
        *,
        max_size: int = MAX_SIZE,
    ) -> None:
        stim_module()
        limits = Truncation(max_bond, cutoff)
        if N is not None:
            N = check_int(N, "N")
        chain = None
        if psi0 is not None:
            chain, psi0 = chain_of(psi0, max_size)
        count = N or len(chain or ())
        check_size(count**2 // 32, max_size, "The frame", "Use fewer qubits")
        super().__init__(N, psi0)
        self.gate_opts: dict[str, Any] = {
            "max_bond": limits.max_bond,
            "cutoff": limits.cutoff,
        }
        self.has_psi0 = chain is not None
        self._state = FramedState(self.N, max_size)
        if chain is not None:
            self._state.take(range(self.N), chain)

    def _init_state(self, N: int, dtype: str = "complex128") -> MatrixProductState:
        """quimb keeps this state, of which only the names of the indices are used."""
        return MPS_computational_state("0" * N, dtype=dtype)

    def __repr__(self) -> str:
        return super().__repr__().replace("Circuit", type(self).__name__, 1)

    def copy(self) -> Self:
        """An independent circuit with the same state."""
        circ = super().copy()
        circ.has_psi0 = self.has_psi0
        circ._state = self._state.copy()
        return circ

    def apply_gates(
        self, gates: Iterable[Any], progbar: bool = False, **gate_opts: Any
    ) -> None:
        """Apply some gates. After an error, none of them is applied.

        After Ctrl-C, the circuit holds the gates that it has finished.
        """
        state = self._state.copy()
        count = self.num_gates
        try:
            super().apply_gates(gates, progbar, **gate_opts)
        except Exception:
            self._state = state
            del self._gates[count:]
            raise

    def _apply_gate(self, gate: Gate, **gate_opts: Any) -> None:
        """Apply one gate, whole or not at all. All of quimb's methods end here."""
        limits = self._limits(gate_opts) if gate_opts else None
        controls = len(gate.controls or ())
        qubits = as_qubits((*(gate.controls or ()), *(gate.qubits or ())), self.N)
        state = self._state
        matrix, precision = as_matrix(
            gate.array, qubits[controls:], "The gate", state.max_size
        )
        is_wide = controls > 0 and len(qubits) > _MOST_EXPANDED
        if is_wide:
            factors = _change_by_controlled(matrix, precision, qubits, controls)
            inverse = None
        else:
            rest, inverse = factored(_controlled(matrix, controls), precision)
            factors = [] if rest is None else [LocalOperator(rest, qubits)]
        if factors:
            state = state.copy()
            state.apply(factors, limits or self._limits({}), adds_one=is_wide)
        if inverse is not None:
            state.inverse.prepend(inverse, qubits)
        self._state = state
        self._gates.append(gate)

    def _limits(self, gate_opts: Mapping[str, Any]) -> Truncation:
        """The circuit's limits, unless the options of a gate replace them."""
        options = {**self.gate_opts, **gate_opts}
        unknown = options.keys() - {"max_bond", "cutoff"} - _IGNORED_OPTIONS
        if unknown:
            raise TypeError(
                f"A gate takes max_bond and cutoff, and not {sorted(unknown)}."
            )
        return Truncation(options["max_bond"], options["cutoff"])

    def fidelity_estimate(self) -> float:
        """The product of the weights that all truncations have kept.

        It is the fidelity after one truncation, and an estimate after many.
        """
        return math.exp(self._state.log_kept)

    def error_estimate(self) -> float:
        """One minus `fidelity_estimate`."""
        return abs(math.expm1(self._state.log_kept))

    def pauli_expectation(
        self, paulis: str | Mapping[int, str], normalized: bool = False
    ) -> float:
        """The expectation value of a Pauli string, at a cost linear in its length.

        Parameters
        ----------
        paulis : str or dict
            One of the letters I, X, Y and Z for each qubit, such as ``"XZIY"``, or the
            letters of some qubits, such as ``{0: "X", 3: "Y"}``.
        normalized : bool, optional
            Divide by the squared norm. It differs from 1 only through ``psi0`` or a
            gate that is not unitary.
        """
        letters, qubits = as_string(paulis, self.N)
        return self._state.expectation(letters, qubits) * self._squared_norm(normalized)

    def local_expectation(
        self, G: Any, where: int | Sequence[int], normalized: bool = False
    ) -> complex:
        """The expectation value of a matrix on some qubits, however far apart.

        Parameters
        ----------
        G : array
            The operator. The first qubit of ``where`` is the most significant.
        where : int or sequence of int
            Its qubits. The cost grows with the number of Pauli strings in ``G``.
        normalized : bool, optional
            As in `pauli_expectation`.
        """
        qubits = as_qubits(where if isinstance(where, Iterable) else [where], self.N)
        matrix, _ = as_matrix(G, qubits, "G", self._state.max_size)
        check_finite(matrix, "G")
        terms = pauli_sum(matrix, 0.0).terms
        value = sum(
            c * self._state.expectation(letters, qubits) for letters, c in terms.items()
        )
        return complex(value * self._squared_norm(normalized))

    def _squared_norm(self, normalized: bool) -> float:
        return 1.0 if normalized else math.exp(2 * self._state.log_norm)

    def sample(
        self, C: int, seed: Seed = None, max_bond: int | None = None
    ) -> Iterator[str]:
        """Draw C strings of bits. Qubit 0 comes first.

        A measurement can entangle the MPS, so samples can be exponentially harder than
        expectation values. That work is done once, so draw all samples in one call.
        They are exact unless this call gets its own ``max_bond``.
        """
        count = check_int(C, "C", 0)
        check_size(count * self.N, self._state.max_size, "The samples", "Draw fewer")
        rng = as_rng(seed)
        bits = self._distribution(max_bond).draw(count, rng)
        return (row.tobytes().decode() for row in np.where(bits, b"1", b"0"))

    def _distribution(self, max_bond: int | None = None) -> Distribution:
        return Distribution(self._state, self._limits({"max_bond": max_bond}))

    def simulate_counts(
        self, C: int, seed: Seed = None, reverse: bool = False
    ) -> dict[str, int]:
        """How often each string occurs in C samples. ``reverse`` puts qubit 0 last."""
        return dict(Counter(b[::-1] if reverse else b for b in self.sample(C, seed)))

    def probability(self, b: str | Sequence[int]) -> float:
        """The probability of a string of bits, at the cost of one sample."""
        bits = np.array([as_bits(b, self.N)])
        return float(self._distribution().probabilities(bits)[0])

    def xeb(self, samples_or_counts: Iterable[str] | Mapping[str, int]) -> float:
        """The linear cross-entropy benchmark of some samples, or of their counts."""
        counts = Counter(samples_or_counts)
        if not counts:
            raise ValueError("samples_or_counts is empty.")
        bits = np.array([as_bits(b, self.N) for b in counts])
        total = self._distribution().probabilities(bits) @ list(counts.values())
        return math.ldexp(total / counts.total(), self.N) - 1

    def shrink(
        self, fidelity: float | None = None, max_bond: int | None = None
    ) -> None:
        """Run `shrink_mps` on the MPS, and take its gates into the frame.

        With neither limit, the state stays as it is. Any loss counts in
        `fidelity_estimate`.
        """
        state = self._state.copy()
        qubits, sites = state.small_state()
        info: Info = {}
        limits: dict[str, Any] = {"fidelity": fidelity, "max_bond": max_bond}
        phi, gates = shrink_mps(
            self._as_mps(sites), info=info, max_size=state.max_size, **limits
        )
        chain, _ = chain_of(phi, state.max_size)
        chain.gates = [ChainGate(gate, i) for gate, (i, _) in gates]
        chain.log_kept = math.log(info["fidelity"])
        state.take(qubits, chain, chain.largest_bond())
        self._state = state

    @property
    def frame(self) -> Tableau:
        """A copy of the frame, as a ``stim.Tableau``. The state is ``frame · mps``."""
        qubits, _ = self._state.small_state()
        frame = self._state.inverse.inverse()
        xs = [frame.x_output(q) for q in qubits]
        zs = [frame.z_output(q) for q in qubits]
        return stim_module().Tableau.from_conjugated_generators(xs=xs, zs=zs)

    @property
    def mps(self) -> MatrixProductState:
        """A copy of the MPS, on all N qubits. The state is ``frame · mps``."""
        _, sites = self._state.small_state()
        sites, exponent, _ = with_norm(sites, 0, self._state.log_norm)
        mps = self._as_mps(sites)
        mps.exponent = exponent
        return mps

    def _as_mps(self, sites: Sequence[np.ndarray]) -> MatrixProductState:
        arrays = [site[:, :, 0].copy() for site in sites]  # [l, p, r]
        arrays[0] = arrays[0][0]
        arrays[-1] = arrays[-1][..., 0]
        names = {key: getattr(self._psi, key) for key in ("site_ind_id", "site_tag_id")}
        return MatrixProductState(arrays, shape="lpr", **names)

    def get_psi(self) -> TensorNetwork:
        """The state up to a global phase: the MPS, with the frame as lazy gates."""
        circ = Circuit(psi0=self.mps, gate_contract=False)
        circ.apply_gates(quimb_gates(self.frame))
        return circ.psi

    def to_dense(self, reverse: bool = False) -> np.ndarray:
        """The state vector, up to a global phase. ``reverse`` puts qubit 0 last."""
        cure = "Use sample or pauli_expectation"
        check_size(2**self.N, self._state.max_size, "The dense state", cure)
        circ = CircuitDense(psi0=self.mps)
        circ.apply_gates(quimb_gates(self.frame))
        return circ.to_dense(reverse=reverse, optimize="greedy")

    def _refuse_change(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available, since the circuit keeps no tensor for a gate."""
        raise NotImplementedError(
            "CircuitCliffordMPS has applied its gates, and cannot change them or their "
            "arrays. Build a new circuit."
        )

    set_params = update_params_from = apply_to_arrays = _refuse_change


def _controlled(matrix: np.ndarray, controls: int) -> np.ndarray:
    """The matrix with some controls, which are its most significant qubits."""
    if not controls:
        return matrix
    whole = np.eye(len(matrix) << controls, dtype=complex)
    whole[-len(matrix) :, -len(matrix) :] = matrix
    return whole


def _change_by_controlled(
    matrix: np.ndarray, precision: float, qubits: Sequence[int], controls: int
) -> list[LocalOperator]:
    """The factors of a controlled gate minus one: ``(G - 1) |1><1| ... |1><1|``."""
    check_finite(matrix, "The gate")
    change = pauli_sum(matrix - np.eye(len(matrix)), precision)
    if not change.terms:
        return []
    one = pauli_sum(np.diag([0, 1]), precision)
    projectors = [LocalOperator(one, [qubit]) for qubit in qubits[:controls]]
    return [*projectors, LocalOperator(change, qubits[controls:])]
