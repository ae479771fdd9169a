"""The iterative methods on physical tensors, beside version 0.4.0, which had no core.

python benchmarks/cores.py [tensors] [others] [sweep] [curve] [workflows]
"""

from functools import partial
from typing import Any

import numpy as np
import quimb.tensor as qtn
from models import (
    blocked,
    ground_state,
    ising_2d,
    ising_energy,
    middle_tensor,
    plus_state,
    quenched_neel,
    simple_update_state,
    wide_ground_state,
)
from networks import EXACT_4X4
from reference import cut_matrix, infidelity, shannon, weights
from release import released
from timing import (
    COLORS,
    header,
    row,
    run_parts,
    save_picture,
    side_by_side,
    timed,
    verdict,
)

import quimb_fastdis as fd


def methods_of(package: Any) -> dict[str, Any]:
    half = package.Converged(alpha=0.5, max_iterations=30, tol=1e-4)
    return {"polished": "polished", "converged": "converged", "Rényi-½": half}


def compare(
    label: str, A: np.ndarray, targets: list[float | None], **options: Any
) -> None:
    dims = (round(len(A) ** 0.5),) * 2
    packages = released("0.4.0"), fd
    for name, target in zip(methods_of(fd), targets):
        calls = [
            partial(
                p.find_disentangler,
                A,
                dims,
                method=methods_of(p)[name],
                seed=0,
                **options,
            )
            for p in packages
        ]
        spectra = [weights(call(), A, dims) for call in calls]
        old, new = (
            2 * np.log(np.sqrt(p).sum()) if "½" in name else shannon(p) for p in spectra
        )
        T = cut_matrix(calls[1](), A, dims)
        before, now, svd = side_by_side(*calls, partial(np.linalg.svd, T), rounds=7)
        met = "" if target is None else f"{target} {verdict(before / now >= target)}"
        row(
            label,
            A.shape,
            name,
            1e3 * before,
            1e3 * now,
            now / svd,
            before / now,
            met,
            f"{100 * (new / old - 1):+.3f}",
        )


COLUMNS = (
    "state",
    "shape",
    "method",
    "0.4.0, ms",
    "ms",
    "/ SVD",
    "speed-up",
    "target",
    "cost, %",
)


def tensors() -> None:
    header("The middle sites of canonical states", *COLUMNS)
    psi = wide_ground_state("Heisenberg", 40, 128)
    for sites, targets in (2, [5, 12, 5]), (4, [20, 35, 12]), (6, [35, 50]):
        compare("Heisenberg", middle_tensor(psi, sites), targets)
    compare("Néel, time 4", middle_tensor(quenched_neel(20, 4.0), 4), [4, 6, None])
    for bond, sites in (32, 2), (64, 2), (128, 2), (32, 4), (64, 4):
        psi = qtn.MPS_rand_state(30, bond, seed=0)
        compare("random MPS", middle_tensor(psi, sites), [0.85] * 3)


def others() -> None:
    header("States on which nothing was tuned", *COLUMNS)
    for model, length, sites in [
        ("Ising", 40, 4),
        ("spin 1", 20, 2),
        ("XXZ", 32, 2),
        ("disordered", 32, 4),
    ]:
        compare(
            model,
            middle_tensor(wide_ground_state(model, length, 96), sites),
            [None] * 3,
        )
    A = middle_tensor(wide_ground_state("Heisenberg", 40, 128), 4)
    compare("Heisenberg with Sz", A, [None] * 3, charges=[2, 0, 0, -2])


def given_gates(psi: qtn.MatrixProductState, gates: list, bond: int) -> None:
    """quimb's way to apply a sweep from the left, on a state whose centre is there."""
    psi = psi.copy()
    for gate, sites in gates:
        psi.gate_split_(gate, sites, max_bond=bond, cutoff=0.0, absorb="right")


def sweep() -> None:
    header(
        "One sweep at bond dimension 128",
        "site",
        "method",
        "quimb, s",
        "ours, s",
        "ratio",
        "target",
    )
    spins = wide_ground_state("Heisenberg", 40, 128)
    for psi in spins, blocked(spins):
        psi = psi.right_canonicalize()
        for method, target in ("polished", 1.25), ("converged", 1.5):
            run = partial(
                fd.disentangle_mps,
                psi,
                1,
                layout="sweep",
                max_bond=128,
                method=method,
                seed=0,
            )
            theirs, ours = side_by_side(
                partial(given_gates, psi, run()[1], 128), run, rounds=5
            )
            row(
                psi.phys_dim(),
                method,
                theirs,
                ours,
                ours / theirs,
                f"{target} {verdict(ours <= target * theirs)}",
            )


def curve() -> None:
    from matplotlib import pyplot as plt

    bonds = [4, 8, 16, 24, 32, 48, 64, 96, 128, 192, 256]
    names = "fast", "lowdin", "polished", "converged"
    psi = wide_ground_state("Heisenberg", 40, 256)
    figure, axes = plt.subplots(
        1, 2, figsize=(8, 3.6), sharey=True, layout="constrained"
    )
    for ax, (sites, d) in zip(axes, ((2, 2), (4, 4))):
        header(f"{sites} Heisenberg sites, in ms", "bond dimension", *names, "SVD")
        times = []
        for bond in bonds:
            A = middle_tensor(fd.as_mps(psi, max_bond=bond), sites)
            calls = [
                partial(fd.find_disentangler, A, (d, d), method=m, seed=0)
                for m in names
            ]
            T = A.reshape(d, d, bond, bond).swapaxes(1, 2).reshape(d * bond, -1)
            times.append(
                1e3
                * np.array(side_by_side(*calls, partial(np.linalg.svd, T), rounds=7))
            )
            row(bond, *times[-1])
        *ours, svd = np.transpose(times)
        for name, curve in zip(names, ours):
            ax.loglog(bonds, curve, "o-", color=COLORS[name], label=name, markersize=3)
        ax.loglog(bonds, svd, "k--", label="the SVD that applies a gate")
        ax.set(xlabel="bond dimension", title=f"sites of dimension {d}")
    axes[0].set_ylabel("time (ms)")
    figure.legend(
        handles=axes[0].lines, loc="outside upper center", ncols=5, fontsize=9
    )
    save_picture(figure, "cores.png")


def workflows() -> None:
    header(
        "Geometric means over seeds",
        "call",
        "0.4.0's error",
        "error",
        "ratio",
        "1.1 target",
        "time / 0.4.0's",
    )

    def both(label: str, run: Any, error: Any, seeds: int = 6) -> None:
        packages = released("0.4.0"), fd
        results = []  # [seed, package, error or seconds], with the packages in turn
        for seed in [0, *range(seeds)]:
            runs = [timed(run, package, seed) for package in packages]
            results.append([(error(out), seconds) for out, seconds in runs])
        means = np.exp(np.log(results[1:]).mean(0))
        errors, seconds = means[1] / means[0]
        row(label, means[0][0], means[1][0], errors, verdict(errors <= 1.1), seconds)

    def distance_to(tn: qtn.TensorNetwork) -> Any:
        vector = tn.to_dense(optimize="greedy")
        return lambda out: infidelity(out.to_dense(optimize="greedy"), vector)

    for model in "Heisenberg", "Ising", "XXZ":
        psi = ground_state(model, 16)
        for bond in 4, 8:
            both(
                f"mps_to_mera, {model}, {bond}",
                lambda p, seed, psi=psi, bond=bond: p.mps_to_mera(psi, bond, seed=seed),
                distance_to(psi),
            )
    for bond, center in (2, 4), (4, 8), (4, 24):
        sizes = {"max_bond": bond, "max_center_bond": center}
        arguments = plus_state(4, 4), ising_2d(4, 4), 0.05, 20
        both(
            f"tebd2, {bond, center}",
            lambda p, seed, x=arguments, sizes=sizes: p.tebd2(*x, seed=seed, **sizes),
            lambda peps: 1 - ising_energy(peps) / EXACT_4X4,
        )
    peps = simple_update_state(qtn.ham_2d_heis(4, 4))
    both(
        "peps_to_isotns, (4, 16)",
        lambda p, seed: p.peps_to_isotns(
            peps, max_bond=4, max_center_bond=16, seed=seed
        ),
        distance_to(peps),
        16,
    )


if __name__ == "__main__":
    run_parts(
        tensors=tensors, others=others, sweep=sweep, curve=curve, workflows=workflows
    )
