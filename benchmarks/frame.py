"""`CircuitCliffordMPS` beside quimb's `CircuitMPS`, on the same gates.

python benchmarks/frame.py [FOLDER] [doped shift files limits scaling]

The part "files" needs the FOLDER of some OpenQASM files, such as QASMBench's
(arXiv:2005.13018).
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import quimb.tensor as qtn
from frame_cases import doped_clifford, hidden_shift, qaoa
from timing import header, row, run_parts, side_by_side, timed, verdict

import quimb_fastdis as fd

# The targets for our time over quimb's.
TARGETS = dict.fromkeys(["adder_n118", "multiplier_n45", "qft_n29"], 0.1)
TARGETS |= dict.fromkeys(["wstate_n76", "qugan_n39", "swap_test_n41"], 5)


def parsed(gates: list[tuple]) -> list[qtn.Gate]:
    return [qtn.circuit.parse_to_gate(gate) for gate in gates]


def run(
    kind: type, count: int, gates: list, max_bond: int | None = 32
) -> qtn.CircuitBase:
    circ = kind(count, max_bond=max_bond)
    circ.apply_gates(gates)
    return circ


def quimbs_share(count: int, gates: list, seconds: float) -> tuple[float, float]:
    """The share of the gates that quimb applies in some time, and its fidelity."""
    circ = qtn.CircuitMPS(count, max_bond=32)
    deadline = time.perf_counter() + seconds
    for gate in gates:
        circ.apply_gate(gate)
        if time.perf_counter() > deadline:
            break
    return circ.num_gates / len(gates), float(circ.fidelity_estimate())


def doped() -> None:
    columns = (
        "seconds",
        "bond",
        "fidelity",
        "quimb's share in 20 times as long",
        "its fidelity",
    )
    header("100 qubits, 90 T gates, each after 8 layers of Clifford gates", *columns)
    gates = doped_clifford(100, 90, 0)
    circ, seconds = timed(partial(run, fd.CircuitCliffordMPS, 100, gates))
    share, fidelity = quimbs_share(100, gates, 20 * seconds)
    result = f"{share:.2f} {verdict(share < 1)}"
    row(seconds, circ.mps.max_bond(), circ.fidelity_estimate(), result, fidelity)


def shift() -> None:
    columns = (
        "qubits",
        "CCZ gates",
        "seed",
        "seconds",
        "infidelity",
        "the sample is the shift",
    )
    header("Hidden shifts at max_bond=64", *columns, "CircuitMPS: fidelity")
    for count, ccz_gates in (60, 24), (100, 40):
        for seed in range(10, 20):
            gates, bits = hidden_shift(count, ccz_gates, seed)
            circ, seconds = timed(partial(run, fd.CircuitCliffordMPS, count, gates, 64))
            is_right = list(circ.sample(1, seed=0)) == [bits]
            peer = ""
            if (count, seed) == (60, 10):
                peer = float(run(qtn.CircuitMPS, count, gates).fidelity_estimate())
            row(count, ccz_gates, seed, seconds, circ.error_estimate(), is_right, peer)


def files(folder: Path | None) -> None:
    columns = "circuit", "seconds", "over quimb's time", "infidelity", "quimb's"
    header("OpenQASM files at max_bond=32", *columns)
    for path in sorted(folder.glob("*.qasm")) if folder else ():
        with warnings.catch_warnings(action="ignore"):  # of the measurements
            read = qtn.circuit.parse_openqasm2_file(str(path))

        def call(kind: type, read: dict = read) -> qtn.CircuitBase:
            # A copy has no array yet, as in a first run.
            return run(kind, read["n"], [gate.copy_with() for gate in read["gates"]])

        calls = [partial(call, x) for x in (fd.CircuitCliffordMPS, qtn.CircuitMPS)]
        ours, theirs = side_by_side(*calls, rounds=3)
        ratio = (
            f"{ours / theirs:.3f} {verdict(ours / theirs <= TARGETS.get(path.stem, 5))}"
        )
        row(path.stem, ours, ratio, *(abs(float(f().error_estimate())) for f in calls))


def limits() -> None:
    columns = "circuit", "class", "max_bond", "seconds", "fidelity"
    header("Where a frame pays little", *columns)
    cases = {
        "QAOA, 24 qubits, 2 layers": (24, qaoa(24, 2, 0)),
        "QAOA, 40 qubits, 1 layer": (40, qaoa(40, 1, 0)),
    }
    runs = (
        (fd.CircuitCliffordMPS, 32),
        (qtn.CircuitPermMPS, 32),
        (qtn.CircuitPermMPS, 128),
    )
    for name, (count, gates) in cases.items():
        for kind, bond in runs:
            circ, seconds = timed(partial(run, kind, count, gates, bond))
            row(name, kind.__name__, bond, seconds, float(circ.fidelity_estimate()))


def scaling() -> None:
    columns = "qubits", "µs for a Clifford gate: early", "late", "ms for a T gate", "MB"
    header("90 T gates, each after 8 layers, without the list of gates", *columns)
    for count in 100, 1000:
        gates = parsed(doped_clifford(count, 90, 0))
        circ = fd.CircuitCliffordMPS(count)
        cliffords = []
        t_gates = []
        for gate in gates:
            start = time.perf_counter()
            circ.apply_gate(gate)
            (t_gates if gate.label == "T" else cliffords).append(
                time.perf_counter() - start
            )
        tenth = len(cliffords) // 10
        early, late = (
            1e6 * sum(x) / tenth for x in (cliffords[:tenth], cliffords[-tenth:])
        )
        tracemalloc.start()
        circ = run(fd.CircuitCliffordMPS, count, gates)
        peak = tracemalloc.get_traced_memory()[1] - 8 * len(gates)
        tracemalloc.stop()
        frames = 3 * 4 * count**2 / 8  # Stim's bits, of the frame and two copies
        row(count, early, late, 1e3 * sum(t_gates) / 90, (peak + frames) / 1e6)


if __name__ == "__main__":
    has_folder = len(sys.argv) > 1 and Path(sys.argv[1]).is_dir()
    folder = Path(sys.argv.pop(1)) if has_folder else None
    run_parts(
        doped=doped,
        shift=shift,
        files=partial(files, folder),
        limits=limits,
        scaling=scaling,
    )
