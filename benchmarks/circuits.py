"""Circuits for ground states, beside ``mps-to-circuit``. Qiskit counts the CNOTs.

python benchmarks/circuits.py [table] [gapped] [further] [starts] [length] [picture]
"""

from functools import partial

import numpy as np
import quimb.tensor as qtn
from models import ground_state
from qiskit import QuantumCircuit, transpile
from scipy.linalg import polar
from timing import header, peak_bytes, row, run_parts, save_picture, timed, verdict

import quimb_fastdis as fd

# (model, sites, layout, layers) -> the most infidelity, CNOTs and CNOT depth
TARGETS = {
    ("Ising", 50, "staircase", 2): (2.5e-3, 196, 60),
    ("Ising", 100, "staircase", 3): (1e-3, 594, 115),
    ("Heisenberg", 20, "staircase", 4): (5e-3, 152, 40),
    ("Heisenberg", 50, "staircase", 4): (0.055, 392, 70),
    ("Heisenberg", 50, "brickwork", 7): (0.35, 470, 21),
}
COLUMNS = "state", "by", "infidelity", "CNOTs", "CNOT depth", "seconds"


def measured(qc: QuantumCircuit, psi: qtn.MatrixProductState) -> tuple[float, int, int]:
    """Infidelity by quimb's MPS simulator, then CNOTs and their depth by Qiskit."""
    circ = qtn.CircuitMPS(psi.L, max_bond=128, cutoff=1e-12)
    for step in qc.data:
        qubits = [qc.find_bit(qubit).index for qubit in step.qubits]
        circ.apply_gate_raw(step.operation.to_matrix(), qubits[::-1])
    # The peer gets states with a mirror symmetry, so its order of qubits cannot matter.
    fidelity = abs(psi.H @ circ.psi) ** 2 / (psi.H @ psi)
    compiled = transpile(qc, basis_gates=["u3", "cx"])
    depth = compiled.depth(lambda step: step.name == "cx")
    return float(1 - fidelity), compiled.count_ops()["cx"], depth


def ours(model: str, sites: int, layout: str, layers: int, **options: object) -> tuple:
    psi = ground_state(model, sites)
    circ, seconds = timed(
        fd.mps_to_circuit, psi, layers, layout=layout, **{"seed": 0} | options
    )
    return *measured(fd.to_qiskit(circ), psi), seconds


def peer(model: str, sites: int, layers: int) -> tuple:
    from mps_to_circuit import mps_to_circuit

    psi = ground_state(model, sites).copy()
    psi.permute_arrays("lrp")
    arrays = [psi[i].data for i in range(sites)]
    np.random.seed(0)  # the peer completes its gates with random columns
    qc, seconds = timed(
        mps_to_circuit, arrays, method="approximate", shape="lrp", num_layers=layers
    )
    # Qiskit fails to decompose a gate that is unitary only to 1e-13, as some are.
    rounded = QuantumCircuit(sites)
    for step in qc.data:
        unitary, _ = polar(step.operation.to_matrix())
        qubits = [qc.find_bit(qubit).index for qubit in step.qubits]
        rounded.unitary(unitary, qubits)
    return *measured(rounded, psi), seconds


def table() -> None:
    header("Circuits for ground states", *COLUMNS, "target")
    for (model, sites, layout, layers), limits in TARGETS.items():
        figures = ours(model, sites, layout, layers)
        met = all(x <= limit for x, limit in zip(figures, (*limits, 60)))
        row(f"{model}, {sites}", f"{layout}, {layers}", *figures, verdict(met))
        if layout == "staircase":
            row(
                f"{model}, {sites}",
                f"`mps-to-circuit`, {layers}",
                *peer(model, sites, layers),
                "",
            )


def gapped() -> None:
    header("A gapped chain, and the staircase without a disentangler", *COLUMNS)
    for layout in "brickwork", "staircase":
        row(
            "XXZ, 50",
            f"{layout}, fidelity=0.99",
            *ours("XXZ", 50, layout, 8, fidelity=0.99),
        )
    row(
        "Ising, 50",
        "staircase, 2, identity",
        *ours("Ising", 50, "staircase", 2, method="identity"),
    )


def further() -> None:
    header("More layers or iterations", *COLUMNS)
    for model, sites, layers, iterations in [
        ("Ising", 50, 3, 3000),
        ("Heisenberg", 50, 5, 500),
    ]:
        figures = ours(model, sites, "staircase", layers, max_iterations=iterations)
        row(
            f"{model}, {sites}",
            f"staircase, {layers}, {iterations} iterations",
            *figures,
        )


def starts() -> None:
    header(
        "Heisenberg, 20: brickwork of 8 layers",
        "seed",
        "infidelity",
        "seconds",
        "0.055 target",
    )
    for seed in range(5):
        error, _, _, seconds = ours("Heisenberg", 20, "brickwork", 8, seed=seed)
        row(seed, error, seconds, verdict(error <= 0.055))


def length() -> None:
    header(
        "Staircase of 2 layers, 30 iterations each, bond 4",
        "sites",
        "seconds",
        "peak MB",
    )
    for sites in 100, 1000:
        psi = qtn.MPS_rand_state(sites, 4, normalize=False, seed=0)
        call = partial(
            fd.mps_to_circuit, psi, 2, layout="staircase", max_iterations=30, seed=0
        )
        row(sites, timed(call)[1], peak_bytes(call) / 1e6)


def picture() -> None:
    from matplotlib import pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    for ax, model in zip(axes, ("Ising", "Heisenberg")):
        for layout, layers, color in ("staircase", 4, "C9"), ("brickwork", 6, "C6"):
            info: dict = {}
            fd.mps_to_circuit(
                ground_state(model, 50),
                layers,
                layout=layout,
                max_iterations=300,
                seed=0,
                info=info,
            )
            ax.semilogy(
                info["cnot_counts"],
                1 - np.array(info["fidelities"]),
                "o-",
                color=color,
                label=layout,
            )
        errors, cnots, _, _ = zip(*(peer(model, 50, n) for n in (1, 2, 3)))
        ax.semilogy(cnots, errors, "ks--", label="mps-to-circuit")
        ax.set(xlabel="CNOTs", title=f"{model}, 50 sites")
    axes[0].set_ylabel("infidelity")
    axes[0].legend()
    save_picture(figure, "circuits.png")


if __name__ == "__main__":
    run_parts(
        table=table,
        gapped=gapped,
        further=further,
        starts=starts,
        length=length,
        picture=picture,
    )
