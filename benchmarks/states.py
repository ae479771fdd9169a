"""Whole states: layers of gates, circuits and purifications.

python benchmarks/states.py [random] [length] [layer] [thermal] [circuits] [cone]
"""

from functools import partial

import numpy as np
import quimb.tensor as qtn
from models import ground_state, purification
from reference import gaussian, infidelity
from scipy.linalg import expm
from scipy.optimize import minimize
from timing import header, peak_bytes, race, row, run_parts, timed, verdict

import quimb_fastdis as fd

RNG = np.random.default_rng(0)


def largest_entropy(tn: qtn.TensorNetwork) -> float:
    """Measured on the result, and not taken from the run's own record."""
    outer = set(tn.outer_inds())
    legs = [outer.intersection(tn[i].inds) for i in range(tn.L)]
    cuts = [set().union(*legs[:i]) for i in range(1, tn.L)]
    return max(float(fd.entanglement_entropy(tn, cut)) for cut in cuts)


def random_state() -> None:
    header(
        "10 random qubits, 500 fast layers",
        "gates",
        "entropy",
        "seconds",
        "2e-3 target",
    )
    for _ in range(3):
        psi = qtn.MatrixProductState.from_dense(gaussian(RNG, 2**10))
        (out, gates), seconds = timed(
            fd.disentangle_mps, psi, 500, method="fast", seed=RNG
        )
        left = largest_entropy(out)
        row(len(gates), left, seconds, verdict(left < 2e-3))


def length() -> None:
    header("4 layers at bond 16", "", "100 sites", "1000 sites", "ratio", "12x target")
    calls = [
        partial(fd.disentangle_mps, psi, 4, max_bond=16, seed=0)
        for psi in (
            qtn.MPS_rand_state(n, 16, normalize=False, seed=0) for n in (100, 1000)
        )
    ]
    memory = [peak_bytes(call) / 1e6 for call in calls]
    for name, (short, long) in ("seconds", race(*calls, rounds=7)), ("peak MB", memory):
        row(name, short, long, long / short, verdict(long <= 12 * short))


def layer() -> None:
    def given(psi: qtn.MatrixProductState, gates: list, bond: int) -> None:
        psi, info = psi.copy(), {"cur_orthog": (0, 0)}
        for gate, (i, j) in gates:
            psi.canonicalize_((i, j), info=info)
            psi.gate_split_(gate, (i, j), max_bond=bond, cutoff=0.0, absorb="right")
            info["cur_orthog"] = j, j

    header(
        "One fast layer on 30 sites, beside quimb applying the same gates",
        *("bond", "quimb, s", "ours, s", "ratio", "1.3x target", "polished, s"),
    )
    for bond in 64, 128, 256:
        psi = qtn.MPS_rand_state(30, bond, dtype=complex, seed=0)
        psi.left_canonicalize_().right_canonicalize_()
        run = partial(fd.disentangle_mps, psi, 1, max_bond=bond, seed=0)
        gates = run(method="fast")[1]
        theirs, ours = race(
            partial(given, psi, gates, bond), partial(run, method="fast")
        )
        row(
            bond,
            theirs,
            ours,
            ours / theirs,
            verdict(ours <= 1.3 * theirs),
            timed(run)[1],
        )


def thermal() -> None:
    M = purification(16, beta=4)
    header(
        "Critical Ising chain, 16 sites, beta = 4, cutoff 1e-10",
        *("method", "layers", "entropy", "bond", "seconds", "0.585 target"),
    )
    row("none", 0, f"{largest_entropy(M):.4f}", M.max_bond(), "", "")
    for method, layers in [("polished", n) for n in (4, 8, 16)] + [("converged", 4)]:
        (out, _), seconds = timed(
            fd.disentangle_mps, M, layers, cutoff=1e-10, method=method, seed=0
        )
        left = largest_entropy(out)
        row(
            method,
            layers,
            f"{left:.4f}",
            out.max_bond(),
            seconds,
            verdict(left <= 0.585),
        )


def circuits() -> None:
    from mps_to_circuit import mps_to_circuit as peer
    from qiskit.quantum_info import Statevector

    header(
        "Circuits for ground states",
        *("state", "by", "two-qubit gates", "depth", "infidelity", "seconds", "target"),
    )
    for model, target in ("Heisenberg", 0.1), ("Ising", 4.7e-3):
        psi = ground_state(model, 20).copy()
        psi.permute_arrays("lrp")
        arrays = [psi[i].data for i in range(20)]
        runs = {
            "mps-to-circuit": timed(
                peer, arrays, method="approximate", shape="lrp", num_layers=4
            )
        }
        for layers in 8, 9, 10:
            circ, seconds = timed(fd.mps_to_circuit, psi, layers, seed=0)
            runs[f"ours, {layers} layers"] = fd.to_qiskit(circ), seconds
        for name, (qc, seconds) in runs.items():
            states = Statevector(qc), Statevector(qc).reverse_qargs()
            error = min(infidelity(v.data, psi.to_dense()) for v in states)
            depth = qc.depth(lambda step: len(step.qubits) == 2)
            met = f"{target:g} {verdict(error <= target and seconds < 30)}"
            row(
                *(f"{model}, 20", name, qc.num_nonlocal_gates(), depth, error, seconds),
                met if name == "ours, 8 layers" else "",
            )
    info: dict = {}
    circ, seconds = timed(
        fd.mps_to_circuit, ground_state("Ising", 100), 8, seed=0, info=info
    )
    row(
        "Ising, 100",
        "ours, 8 layers",
        circ.num_gates,
        8,
        1 - info["fidelity"],
        seconds,
        "",
    )


def cone() -> None:
    """A floor under the infidelity of every brickwork of 8 layers on 20 sites.

    Its first a and last b qubits have disjoint past light cones, so measurements on
    the two are independent. No measurement lowers a fidelity, and the most that a
    product distribution can have with P is the largest squared singular value of
    sqrt(P). Any local bases give a valid bound; a search finds good ones.
    """
    header("Light-cone bound, 8 layers", "state", "last layer", "Z bases", "best bases")
    for model in "Heisenberg", "Ising":
        psi = np.asarray(ground_state(model, 20).to_dense())
        for last, a, b in ("even bonds", 2, 4), ("odd bonds", 3, 3):
            T = psi.reshape(2**a, -1, 2**b).swapaxes(1, 2).reshape(2 ** (a + b), -1)
            density = T @ T.T / np.linalg.norm(T) ** 2
            bound = partial(_measured_bound, density, 2**a)
            start = np.zeros(4**a + 4**b)
            best = minimize(
                lambda x, f=bound: -f(x), start + 0.01 * RNG.random(len(start))
            )
            row(model, last, bound(start), -best.fun)


def _measured_bound(density: np.ndarray, left: int, angles: np.ndarray) -> float:
    parts = np.split(angles, [left**2])
    squares = [x.reshape(round(len(x) ** 0.5), -1) for x in parts]
    basis = np.kron(*(expm(x - x.T) for x in squares))
    P = abs(((basis @ density) * basis).sum(1)).reshape(left, -1)
    return float(1 - np.linalg.norm(np.sqrt(P), 2) ** 2)


if __name__ == "__main__":
    run_parts(
        **{"random": random_state, "length": length, "layer": layer},
        **{"thermal": thermal, "circuits": circuits, "cone": cone},
    )
