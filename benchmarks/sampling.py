"""`sample_peps` and `measure_peps` beside quimb, on states of 6 by 6 sites.

python benchmarks/sampling.py [samples] [terms] [scaling]
"""

from functools import partial

import numpy as np
import quimb.tensor as qtn
from boundary import ising_energy_by_boundaries
from models import ising_2d, plus_state, simple_update_state
from timing import header, peak_bytes, row, run_parts, timed

import quimb_fastdis as fd

SIZES = {"max_bond": 4, "max_center_bond": 16}


def log_probabilities(peps: qtn.PEPS, configs: np.ndarray) -> np.ndarray:
    """The exact ones, by contracting each amplitude and the norm without truncation."""
    norm = (peps.H & peps).contract(all, optimize="random-greedy")
    amplitudes = [
        peps.isel(dict(zip(peps.site_inds, config.ravel()))).contract(
            all, optimize="greedy"
        )
        for config in configs
    ]
    return np.log(np.abs(amplitudes) ** 2 / norm)


def samples() -> None:
    header(
        "1000 shots at (4, 16), conversion included",
        "state",
        "by",
        "ms a shot",
        "times quimb's rate",
        "mean error of log p",
        "discarded",
    )
    for name, ham in ("Heisenberg", qtn.ham_2d_heis(6, 6)), ("Ising", ising_2d(6, 6)):
        peps, gauges = simple_update_state(ham), {}
        gauged = peps.gauge_all_simple(max_iterations=100, tol=1e-8, gauges=gauges)
        draw = partial(gauged.sample_configuration_cluster, gauges=gauges)
        runs = [timed(draw, seed=seed) for seed in range(5)]
        configs = np.array(
            [[config[site] for site in peps.sites] for (config, _), _ in runs]
        )
        logs, theirs = (
            np.log([p for (_, p), _ in runs]),
            np.median([t for _, t in runs]),
        )
        error = abs(logs - log_probabilities(peps, configs)).mean()
        row(name, "quimb's clusters", 1e3 * theirs, 1, error, "")
        for method in "default", "polished", "lowdin", "fast", "identity":
            info, options = {}, {} if method == "default" else {"method": method}
            (configs, logs), seconds = timed(
                fd.sample_peps, peps, 1000, seed=0, info=info, **SIZES, **options
            )
            error = abs(logs[:200] - log_probabilities(peps, configs[:200])).mean()
            row(
                name, method, seconds, 1000 * theirs / seconds, error, info["discarded"]
            )


def terms() -> None:
    header(
        "All terms of an Ising isoTNS of (4, 8)",
        "by",
        "bond dimensions",
        "relative error of the energy",
        "seconds",
    )
    ham = ising_2d(6, 6)
    peps = fd.tebd2(
        plus_state(6, 6), ham, 0.05, 12, max_bond=4, max_center_bond=8, seed=0
    )
    exact = ising_energy_by_boundaries(peps, 96)
    row(
        "the reference",
        "96 against 64",
        abs(ising_energy_by_boundaries(peps, 64) / exact - 1),
        "",
    )
    for bond, center in (4, 8), (4, 16), (6, 16), (6, 24):
        values, seconds = timed(
            fd.measure_peps,
            peps,
            ham.terms,
            max_bond=bond,
            max_center_bond=center,
            seed=0,
        )
        row(
            "measure_peps",
            (bond, center),
            abs(sum(values.values()) / exact - 1),
            seconds,
        )
    for bond in 8, 16, 24, 32, 48, 64:
        energy, seconds = timed(
            peps.compute_local_expectation, ham.terms, max_bond=bond, normalized=True
        )
        row(
            "compute_local_expectation", bond, error := abs(energy / exact - 1), seconds
        )
        if error < 1e-5:
            break


def scaling() -> None:
    header(
        "Heisenberg states at (4, 16)",
        "lattice",
        "shots",
        "seconds",
        "peak MB",
        "measure_peps, seconds",
    )
    for columns, shots in (6, 500), (60, 500), (6, 5000):
        ham = qtn.ham_2d_heis(6, columns)
        peps = simple_update_state(ham)
        call = partial(fd.sample_peps, peps, shots, seed=0, **SIZES)
        measuring = timed(fd.measure_peps, peps, ham.terms, seed=0, **SIZES)[1]
        row(f"6 x {columns}", shots, timed(call)[1], peak_bytes(call) / 1e6, measuring)


if __name__ == "__main__":
    run_parts(samples=samples, terms=terms, scaling=scaling)
