"""What each heuristic gains, on states that nothing was tuned on.

python benchmarks/ablation.py [fits] [mera] [isotns] [gates] [truncation] [core]
    [sifting]

Each row turns one heuristic off. It gives the time and the error relative to the
package as it is: the geometric mean over the cases, and then the largest ratio.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import quimb as qu
import quimb.tensor as qtn
from minimum import lowest_unitary
from models import (
    X,
    ground_state,
    ising_2d,
    ising_energy,
    middle_tensor,
    plus_state,
    quenched,
    simple_update_state,
    wide_ground_state,
)
from reference import entropy, haar, infidelity, weights
from sifting_cases import TUNED, UNSEEN, amplitudes
from timing import header, row, run_parts, timed
from truncation_cases import Case as TruncationCase
from truncation_cases import corner, other_cases, ring_bond

import quimb_fastdis as fd
from quimb_fastdis.mps.sift.gate_sets import Cliffords

Case = Callable[[], float]


def ablate(title: str, cases: list[Case], changes: dict[str, dict[str, Any]]) -> None:
    header(title, "without", "time", "at most", "error", "at most")

    def measure(case: Case, values: dict[str, Any]) -> np.ndarray:
        with ExitStack() as stack:
            for target, value in values.items():
                stack.enter_context(mock.patch(f"quimb_fastdis.{target}", value))
            return np.array(timed(case)[::-1])

    for case in cases:  # compiles and caches
        case()
    for name, values in changes.items():
        # The machine's pace drifts, so each case takes turns with its changed form.
        ratios = np.transpose([measure(x, values) / measure(x, {}) for x in cases])
        cells = [f"{x:.2f}" for r in ratios for x in (np.exp(np.log(r).mean()), max(r))]
        row(name, *cells)


def reported(key: str, function: Callable, *args: Any, **options: Any) -> Case:
    def case() -> float:
        errors = []
        for seed in range(2):
            info: dict = {}
            function(*args, seed=seed, info=info, **options)
            errors.append(1 - info[key] if key == "fidelity" else info[key])
        return float(np.prod(errors) ** 0.5)

    return case


def quenches() -> list[qtn.MatrixProductState]:
    wall = qtn.MPS_computational_state("0" * 7 + "1" * 7)
    polarised = qtn.MPS_computational_state("0" * 14)
    return [
        quenched(wall, qtn.ham_1d_heis(14, j=(1, 1, 0.5)), 4.0),
        quenched(polarised, qtn.ham_1d_ising(14, j=4, bx=2), 1.5),
    ]


def fits() -> None:
    compress = partial(reported, "fidelity", fd.compress_mps)
    circuit = partial(reported, "fidelity", fd.mps_to_circuit)
    cases = [
        *(compress(psi, 3, 3) for psi in quenches()),
        compress(ground_state("spin 1", 12), 4, 2),
        compress(ground_state("disordered", 20), 3, 3),
        compress(ground_state("XXZ", 20), 4, 4),
        circuit(ground_state("XXZ", 16), 4, layout="brickwork"),
        circuit(ground_state("disordered", 16), 3, layout="staircase"),
        circuit(ground_state("gapped Ising", 20), 2, layout="staircase"),
    ]
    changes = {
        "a trial of each guess": {"numerics.multistart.TRIAL_SHARE": 0},
        "noise on the guesses": {"mps.fit.optimize._with_noise": lambda x, *_: x},
        "the preconditioner": {"mps.fit.optimize._FLOOR": 1e3},
    }
    ablate("compress_mps and mps_to_circuit: infidelity", cases, changes)


def mera() -> None:
    cases = [
        reported("discarded", fd.mps_to_mera, ground_state(model, sites), bond)
        for model, sites, bond in [
            ("XXZ", 32, 4),
            ("disordered", 32, 4),
            ("spin 1", 16, 6),
            ("gapped Ising", 32, 6),
            ("XXZ", 64, 6),
        ]
    ]
    changes = {
        "more passes over small gates": {"mera.coarse_grain._CHEAP_PASSES": 1},
        "a cutoff on the working MPS": {"mera.mps_to_mera._WORKING_SHARE": 0},
        "that cutoff in the first layers": {"mera.mps_to_mera._FORESEEN_SHARE": 0},
    }
    ablate("mps_to_mera: discarded weight", cases, changes)


def isotns() -> None:
    def evolved(field: float, bond: int, center: int) -> Case:
        H = qu.ham_heis_2D(3, 4, j=(0, 0, -4), bz=0, sparse=True)
        H = H - field * sum(qu.ikron(X, [2] * 12, i, sparse=True) for i in range(12))
        exact, sizes = qu.groundenergy(H), {"max_bond": bond, "max_center_bond": center}
        run = partial(fd.tebd2, plus_state(3, 4), ising_2d(3, 4, field), 0.05, 24)
        return lambda: 1 - ising_energy(run(seed=0, **sizes), field) / exact

    def converted(jz: float) -> Case:
        peps = simple_update_state(qtn.ham_2d_heis(4, 4, j=(1, 1, jz)))
        rng = np.random.default_rng(0)
        for a, b in peps.gen_bond_coos():  # a random gauge
            G = rng.normal(size=(2, 2))
            peps[a].gate_(G, peps.bond(a, b))
            peps[b].gate_(np.linalg.inv(G).T, peps.bond(a, b))
        run = partial(fd.peps_to_isotns, peps, max_bond=3, max_center_bond=8, seed=0)
        vector = peps.to_dense(optimize="greedy")
        return lambda: infidelity(run().to_dense(optimize="greedy"), vector)

    changes = {"warm starts": {"arrays.methods.Converged.can_resume": False}}
    cases = [
        evolved(2.5, 4, 8),
        evolved(3.0, 3, 9),
        evolved(3.0, 4, 12),
        evolved(4.5, 4, 8),
    ]
    ablate("tebd2: energy error", cases, changes)
    changes = {"cold starts": {"isotns.grid._RESUMING_BOND": 0}}
    cases = [evolved(2.5, 2, 4), evolved(3.0, 2, 6), evolved(4.5, 2, 4)]
    ablate("tebd2 at bond dimension 2: energy error", cases, changes)
    changes = {"balancing the gauge": {"isotns.grid.Grid.balance_bonds": lambda _: 0}}
    ablate("peps_to_isotns: infidelity", [converted(0.5), converted(2.0)], changes)


def gates() -> None:
    def excess(model: str, block: int, method: str) -> Case:
        """On tensors of a chain's state, with ``block`` sites in each leg of a gate."""
        random = qtn.MPS_rand_state(12, 6, seed=0)
        psi = random if model == "random MPS" else ground_state(model, 12)
        vector = np.asarray(psi.to_dense())
        rng, dims = np.random.default_rng(0), (2**block,) * 2
        tensors = [
            vector.reshape(2**i, 4**block, -1).swapaxes(0, 1) for i in (2, 3, 4, 5)
        ]
        tensors = [np.tensordot(haar(rng, len(A), True), A, 1) for A in tensors * 5]
        least = [entropy(lowest_unitary(A, dims, rng), A, dims) for A in tensors]

        def case() -> float:
            found = [
                fd.find_disentangler(A, dims, method=method, seed=0) for A in tensors
            ]
            reached = [entropy(U, A, dims) for U, A in zip(found, tensors)]
            return max(float(np.sum(reached) / np.sum(least)) - 1, 1e-3)

        return case

    models = "XXZ", "disordered", "gapped Ising", "random MPS"
    modules = "arrays.refine.polish", "arrays.kernels.calls"
    changes = {"extrapolated gains": {f"{m}.MOST_STEPS_AHEAD": 1 for m in modules}}
    cases = [excess(model, 1, "polished") for model in models]
    ablate('"polished" on qubits: entropy above the minimum', cases, changes)
    changes = {"last steps": {"arrays.refine.polish._MOST_LAST_STEPS": 0}}
    cases = [excess(model, 2, "polished") for model in models]
    ablate('"polished" on legs of 4: entropy above the minimum', cases, changes)
    changes = {
        "polar steps out of a real minimum": {"arrays.refine.converge._POLAR_STEPS": 0},
        "a stop on the predicted gain": {"numerics.lbfgs._TINY_GAIN": 0},
    }
    cases = [excess(model, block, "converged") for model in models for block in (1, 2)]
    ablate('"converged": entropy above the minimum', cases, changes)


def truncation() -> None:
    def discarded(case: Any, init: str | None = None) -> Case:
        method = fd.Converged(rank=case.rank, init=init)
        find = partial(fd.find_disentangler, case.A, case.dims, method=method, seed=0)
        return lambda: float(weights(find(), case.A, case.dims)[case.rank :].sum())

    changes: dict[str, dict[str, Any]] = {
        "soft edges": {"arrays.objectives._SOFT_EDGES": ()},
        "measured curvatures": {
            "arrays.refine.descent.Descent._random_generators": lambda *_: []
        },
        "the reuse of samples": {"arrays.refine.descent._STALE": 1},
    }
    cases = [discarded(case) for case in other_cases()]
    ablate("Converged(rank=...): discarded weight", cases, changes)

    A = ring_bond("XX ring", 2)
    rings = [TruncationCase("", A, (2, 2), rank) for rank in (6, 20, 40, 80)]
    cases = [discarded(case, "identity") for case in rings + other_cases()]
    changes = {
        "kicks": {"arrays.objectives.Cost.has_saddles": False},
        "the last, larger kicks": {"arrays.refine.converge._LAST_KICKS": ()},
        "three last kicks, and not one": {"arrays.refine.converge._LAST_KICKS": (1.5,)},
        "a loose tolerance after a kick": {"arrays.refine.converge._KICK_TOL": 0},
        "a wait before the first samples": {"arrays.refine.descent._EASY_RUN": 0},
    }
    ablate("The same from the identity", cases, changes)

    def rank(A: np.ndarray, cutoff: float) -> Case:
        dims = (round(len(A) ** 0.5),) * 2
        method = fd.Converged(cutoff=cutoff)
        return reported("rank", fd.find_disentangler, A, dims, method=method)

    rng = np.random.default_rng(0)
    T = rng.normal(size=(32, 8)) @ rng.normal(size=(8, 32))
    planted = T.reshape(4, 8, 4, 8).swapaxes(1, 2).reshape(16, 8, 8)
    cases = [
        rank(corner("XY", 25), 1e-4),
        rank(corner("XY", 9), 1e-6),
        rank(corner("ordered Ising", 16), 1e-9),
        rank(ring_bond("XX ring", 4), 1e-8),
        rank(np.tensordot(haar(rng, 16, True), planted, 1), 1e-9),
    ]
    search = "arrays.refine.least_rank._RankSearch"
    changes = {
        "the aim at a gap": {f"{search}._to_gap": lambda _: None},
        "the aims at lower ranks": {f"{search}._by_aims": lambda _: None},
    }
    for label, constant, value in [
        ("a tolerance of the run for a gap", "_RENYI_TOL", 0),
        ("a test for a gap", "_GAP", np.inf),
        ("giving up a slow run", "_HORIZON", 10**9),
        ("patience with a slow run", "_HORIZON", 10),
    ]:
        changes[label] = {f"arrays.refine.least_rank.{constant}": value}
    ablate("Converged(cutoff=...): rank", cases, changes)


def core() -> None:
    def reached(A: np.ndarray, method: Any, **options: Any) -> Case:
        """The cost that the method reports, after a few calls for a measurable time."""
        dims = (round(len(A) ** 0.5),) * 2

        def case() -> float:
            info: dict = {}
            for seed in range(4):
                fd.find_disentangler(
                    A, dims, method=method, seed=seed, info=info, **options
                )
            if method == "polished":  # it reports the Rényi-2 entropy
                return float(entropy(info["unitary"], A, dims))
            return info["cost_history"][-1]

        return case

    tensors = [
        middle_tensor(wide_ground_state("Ising", 40, 96), 4),
        middle_tensor(wide_ground_state("spin 1", 20, 96), 2),
        middle_tensor(wide_ground_state("disordered", 32, 96), 2),
        middle_tensor(quenches()[0], 4),
        middle_tensor(qtn.MPS_rand_state(20, 64, seed=0), 4),
    ]
    name = "arrays.refine.core"
    changes: dict[str, dict[str, Any]] = {
        "any core": {f"{name}._FLAT": np.inf},
        "the guess whether a spectrum is flat": {f"{name}._FLAT": 0},
        "a first core for 0.4 of the leg's cost": {f"{name}._EXPECTED_SHARE": 1},
        "an accuracy of 4e-3, and not 4e-4": {f"{name}._ACCURACY": 4e-4},
        "an accuracy of 4e-3, and not 4e-2": {f"{name}._ACCURACY": 4e-2},
        "a limit of 0.8 on the kept share": {f"{name}._LARGEST_SHARE": 1},
        "20 first vectors, and not 6": {f"{name}._FIRST_VECTORS": 6},
        "20 first vectors, and not 60": {f"{name}._FIRST_VECTORS": 60},
        "more polar steps on a core": {"arrays.refine.solvers._TOL_SHARE_ON_CORE": 1},
    }
    cases = [reached(A, m) for A in tensors for m in ("polished", "converged")]
    ablate("Cores: entropy", cases, changes)

    small = [middle_tensor(wide_ground_state("XXZ", 32, bond), 2) for bond in (16, 40)]
    changes = {
        "a least number of Schmidt values": {
            f"{name}._LEAST_COUNT_FOR_SMALL_GATE": 0,
            "arrays.refine.converge.LEAST_COUNT_TO_CONVERGE": 0,
        }
    }
    cases = [reached(A, m) for A in small for m in ("polished", "converged")]
    ablate("Cores of small tensors: entropy", cases, changes)

    changes = {"a finer core for a rank": {f"{name}._RELATIVE_MARGIN": 1}}
    method = fd.Converged(rank=8, max_iterations=200)
    ablate(
        "Cores: discarded weight", [reached(A, method) for A in tensors[:4]], changes
    )


def sifting() -> None:
    def shrunk(name: str, key: str, **options: Any) -> Case:
        psi = fd.as_mps(amplitudes(name))

        def case() -> float:
            info: dict = {}
            fd.shrink_mps(psi, info=info, **options)
            return max(info[key], 1e-12)

        return case

    name = "mps.sift"
    changes: dict[str, dict[str, Any]] = {
        "drags": {f"{name}.search.Search.sift": lambda *_: []},
        "greedy sweeps": {f"{name}.search.Search.sweep": lambda _: None},
        "steps uphill": {f"{name}.search._BARRIER": 0},
        "groups": {f"{name}.shrink_mps._WIDEST_GROUP": 1},
        "the sharp count": {
            f"{name}.smooth_count.SmoothCount._scales": lambda count: [count.scale]
        },
        "a renewed scale": {f"{name}.shrink._STALE": np.inf},
        "a truncated copy for the search": {f"{name}.shrink._SEARCH_SHARE": 0},
        "a fine cutoff for that copy": {f"{name}.shrink._SEARCH_SHARE": 1},
        "splits by the density matrix": {"mps.chain.SMALL_SPLIT": np.inf},
        "a memory of failed drags": {
            f"{name}.search.Search._would_fail_again": lambda *_: False
        },
    }
    # Swaps gain on some states only, so this table has the states of both lists.
    swaps = {"fidelity": 0.9999, "gate_set": "swap"}
    cases = [shrunk(x, "size", **swaps) for x in TUNED | UNSEEN]
    ablate("shrink_mps by swaps: numbers", cases, changes)

    clifford = [Cliffords(real=True)]
    changes |= {"swaps first": {f"{name}.shrink_mps._gate_sets": lambda *_: clifford}}
    cases = [shrunk(x, "discarded", max_bond=4) for x in UNSEEN]
    ablate("shrink_mps at bond dimension 4: infidelity", cases, changes)

    cases = [shrunk(x, "size", fidelity=0.9999) for x in UNSEEN]
    ablate("shrink_mps by Clifford gates: numbers", cases, changes)


if __name__ == "__main__":
    run_parts(
        fits=fits,
        mera=mera,
        isotns=isotns,
        gates=gates,
        truncation=truncation,
        core=core,
        sifting=sifting,
    )
