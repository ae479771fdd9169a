"""Layers of gates on whole states.

python benchmarks/states.py [random] [length] [layer]
"""

from functools import partial

import numpy as np
import quimb.tensor as qtn
from reference import gaussian
from timing import header, peak_bytes, row, run_parts, side_by_side, timed, verdict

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
    for name, (short, long) in (
        ("seconds", side_by_side(*calls, rounds=7)),
        ("peak MB", memory),
    ):
        row(name, short, long, long / short, verdict(long <= 12 * short))


def layer() -> None:
    def given(psi: qtn.MatrixProductState, gates: list, bond: int) -> None:
        psi, info = psi.copy(), {"cur_orthog": (0, 0)}
        for gate, (i, j) in gates:
            psi.canonicalize_((i, j), info=info)
            psi.gate_split_(gate, (i, j), max_bond=bond, cutoff=0.0, absorb="right")
            info["cur_orthog"] = j, j

    methods = "fast", "clifford", "polished"
    header(
        "Seconds for one layer on 30 sites, beside quimb applying given gates",
        *("bond", "quimb", *methods, "clifford / fast", "1.5x target"),
    )
    for bond in 64, 128:
        psi = qtn.MPS_rand_state(30, bond, dtype=complex, seed=0)
        psi.left_canonicalize_().right_canonicalize_()
        run = partial(fd.disentangle_mps, psi, 1, max_bond=bond, seed=0)
        calls = [partial(run, method=method) for method in methods]
        times = side_by_side(partial(given, psi, calls[0]()[1], bond), *calls, rounds=7)
        row(bond, *times, times[2] / times[1], verdict(times[2] <= 1.5 * times[1]))


if __name__ == "__main__":
    run_parts(random=random_state, length=length, layer=layer)
