"""MERA and isoTNS, with each method.

python benchmarks/networks.py [mera] [mera_length] [tebd] [tebd_size]
"""

from functools import partial

import numpy as np
import quimb.tensor as qtn
from models import ground_state, ising_2d, ising_energy, plus_state
from reference import infidelity
from timing import header, row, run_parts, timed, verdict

import quimb_fastdis as fd

EXACT_4X4 = -57.8243697764
LENGTHS = 32, 64, 128, 256
METHODS = {
    **{name: {"method": name} for name in ("identity", "fast", "polished")},
    "von Neumann": {"method": fd.Converged(max_iterations=30, tol=1e-4)},
    "default": {},
}


def mera() -> None:
    variants = {"identity": METHODS["identity"], "sweeps=0": {"sweeps": 0}} | METHODS
    header(
        "MERA infidelity, 16 sites, median of 5 seeds",
        *("state", "bond", *variants, "tree / default", "worst seed", "4x target"),
    )
    for model in "Heisenberg", "Ising":
        psi = ground_state(model, 16)
        for bond in 4, 8:
            errors = [
                [
                    infidelity(
                        fd.mps_to_mera(psi, bond, seed=seed, **options).to_dense(),
                        psi.to_dense(),
                    )
                    for seed in range(5)
                ]
                for options in variants.values()
            ]
            medians = np.median(errors, axis=1)
            worst = medians[0] / max(errors[-1])
            row(
                model,
                bond,
                *medians,
                medians[0] / medians[-1],
                worst,
                verdict(worst >= 4),
            )


def mera_length() -> None:
    header("MERA at bond 4: ms per site", "state", *map(str, LENGTHS))
    for name, state in [
        ("random, bond 8", partial(qtn.MPS_rand_state, bond_dim=8, seed=0)),
        ("Heisenberg", partial(ground_state, "Heisenberg")),
    ]:
        times = [timed(fd.mps_to_mera, state(n), 4, seed=0)[1] / n for n in LENGTHS]
        row(name, *(1e3 * t for t in times))


def tebd() -> None:
    header(
        "TEBD², 4x4 Ising model: relative energy error after 20 steps at each tau",
        *("bonds", "method", "0.1", "0.05", "0.025", "seconds", "target"),
    )
    for bond, center, target in (2, 4, 4e-3), (4, 8, 2.5e-4):
        for name, options in (METHODS | {"default, sweeps=1": {"sweeps": 1}}).items():
            peps, errors, seconds = plus_state(4, 4), [], 0.0
            sizes = {"max_bond": bond, "max_center_bond": center}
            for tau in 0.1, 0.05, 0.025:
                peps, spent = timed(
                    fd.tebd2, peps, ising_2d(4, 4), tau, 20, seed=0, **sizes, **options
                )
                errors.append(1 - ising_energy(peps) / EXACT_4X4)
                seconds += spent
            met = f"{target:g} {verdict(min(errors) <= target and seconds < 60)}"
            row(
                (bond, center), name, *errors, seconds, met if name == "default" else ""
            )


def tebd_size() -> None:
    header(
        "TEBD² at bonds (4, 8)",
        *("lattice", "seconds per step", "ms per site", "energy per site"),
    )
    for rows, columns in (4, 4), (8, 8), (8, 16), (8, 32):
        ham, sites, info = ising_2d(rows, columns), rows * columns, {}
        run = partial(fd.tebd2, ham=ham, tau=0.1, max_bond=4, max_center_bond=8, seed=0)
        peps = run(plus_state(rows, columns), steps=4)
        # The difference leaves out the opening and closing half steps.
        few, many = (timed(run, peps, steps=steps)[1] for steps in (1, 5))
        step = (many - few) / 4
        run(peps, steps=1, info=info)
        energy = f"{info['energies'][-1] / sites:.4f}"
        row(f"{rows}x{columns}", step, 1e3 * step / sites, energy)


if __name__ == "__main__":
    run_parts(mera=mera, mera_length=mera_length, tebd=tebd, tebd_size=tebd_size)
