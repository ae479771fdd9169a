"""MERA and isoTNS, with each method.

python benchmarks/networks.py [mera] [tebd] [published]
"""

import random
from functools import partial

import numpy as np
import quimb.tensor as qtn
from boundary import ising_energy_by_boundaries
from models import ground_state, ising_2d, ising_energy, plus_state
from reference import infidelity
from timing import header, row, run_parts, timed, verdict

import quimb_fastdis as fd

EXACT_4X4 = -57.8243697764
# From J. Unfried's thesis data, github.com/Jakob-Unfried/msc-legacy: the energy by
# DMRG, and the error of TEBD² by its bonds.
PUBLISHED = {
    6: (-130.6117109064, {(2, 12): 1.8e-3, (4, 24): 3.1e-5}),
    8: (-232.656314635, {(2, 12): 2.7e-3, (4, 24): 1.4e-4}),
}
# Imaginary time steps, and how many of each.
SCHEDULES = {2: [(0.1, 10)], 4: [(0.05, 28)]}
METHODS = {
    **{name: {"method": name} for name in ("identity", "fast", "lowdin", "polished")},
    "von Neumann": {"method": fd.Converged(max_iterations=30, tol=1e-4)},
    "default": {},
}


def mera() -> None:
    header(
        "MERA infidelity, 16 sites, median of 3 seeds",
        "state",
        "bond",
        "sweeps=0",
        *METHODS,
    )
    for model in "Heisenberg", "Ising":
        psi = ground_state(model, 16)
        for bond in 4, 8:
            medians = []
            for options in {"sweeps": 0}, *METHODS.values():
                found = [
                    fd.mps_to_mera(psi, bond, seed=seed, **options) for seed in range(3)
                ]
                vectors = [tn.to_dense(optimize="greedy") for tn in found]
                medians.append(
                    float(np.median([infidelity(x, psi.to_dense()) for x in vectors]))
                )
            row(model, bond, *medians)
    header("MERA of the Heisenberg chain at bond 8", "sites", "discarded", "seconds")
    for sites in 32, 64:
        info: dict = {}
        seconds = timed(
            fd.mps_to_mera, ground_state("Heisenberg", sites), 8, seed=0, info=info
        )[1]
        row(sites, info["discarded"], seconds)


def tebd() -> None:
    header(
        "TEBD², 4x4: energy error after 20 steps of 0.05 (seconds)", "bonds", *METHODS
    )
    for bond, center in (2, 4), (4, 8):
        cells, sizes = [], {"max_bond": bond, "max_center_bond": center}
        for options in METHODS.values():
            run = partial(fd.tebd2, plus_state(4, 4), ising_2d(4, 4), 0.05, 20, seed=0)
            peps, seconds = timed(run, **sizes, **options)
            cells.append(f"{1 - ising_energy(peps) / EXACT_4X4:.1e} ({seconds:.1f})")
        row((bond, center), *cells)


def published() -> None:
    header(
        "Relative energy error, by boundary contraction",
        *(
            "lattice",
            "by",
            "bonds",
            "error",
            "at a smaller boundary",
            "published",
            "seconds",
            "",
        ),
    )
    for L, (exact, errors) in PUBLISHED.items():
        ham = ising_2d(L, L)
        for (bond, center), target in errors.items():
            peps, seconds = plus_state(L, L), 0.0
            sizes = {"max_bond": bond, "max_center_bond": center}
            for tau, steps in SCHEDULES[bond]:
                peps, spent = timed(fd.tebd2, peps, ham, tau, steps, seed=0, **sizes)
                seconds += spent
            found = [
                1 - ising_energy_by_boundaries(peps, chi) / exact
                for chi in (28 * bond, 16 * bond)
            ]
            row(
                f"{L}x{L}",
                "tebd2",
                (bond, center),
                *found,
                target,
                seconds,
                verdict(found[0] < target),
            )
        random.seed(0)  # quimb draws the order of its gates from it
        su = qtn.SimpleUpdate(
            plus_state(L, L), ham, D=2, progbar=False, compute_energy_final=False
        )
        seconds = sum(timed(su.evolve, 60, tau)[1] for tau in (0.1, 0.03, 0.01))
        found = [
            1 - ising_energy_by_boundaries(su.state, chi) / exact for chi in (32, 16)
        ]
        row(f"{L}x{L}", "simple update", 2, *found, "", seconds, "")


if __name__ == "__main__":
    run_parts(mera=mera, tebd=tebd, published=published)
