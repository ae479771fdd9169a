"""This version beside earlier releases, which are taken from the git history.

python benchmarks/release.py [small] [flat] [gates] [layers] [fits] [conversion] [tebd]
"""

import importlib
import io
import math
import subprocess
import sys
import tarfile
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import quimb.tensor as qtn
import symmray as sr
from boundary import ising_energy_by_boundaries
from models import (
    ground_state,
    ising_2d,
    legs_of,
    plus_state,
    quenched_neel,
    simple_update_state,
)
from networks import PUBLISHED
from reference import entropy, gaussian, infidelity
from timing import header, row, run_parts, side_by_side, timed

import quimb_fastdis as fd

COMMITS = {
    "0.2.0": "f525595",
    "0.3.0": "ed814f7",
    "0.4.0": "1d09736",
    "0.5.0": "2c51eff",
    "0.6.0": "669b440",
    "0.7.0": "ab2a6b4",
}
RNG = np.random.default_rng(0)

# The options that give the defaults of versions up to 0.7.0.
EARLIER_DEFAULTS = {
    "fast_disentangle": {"method": "fast", "environment": False},
    "disentangle_bond": {"method": "polished"},
    "disentangle_mps": {"method": "polished"},
}


@cache
def released(version: str) -> Any:
    """The old package, under another name."""
    commit = COMMITS[version]
    folder = Path("results", f"quimb_fastdis_{commit}").resolve()
    if not folder.exists():
        command = ["git", "archive", f"{commit}:quimb_fastdis"]
        archive = subprocess.check_output(command, cwd=Path(__file__).parent.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    sys.path.append(str(folder.parent))
    return importlib.import_module(folder.name)


def gates() -> None:
    columns = "method", "dims", "legs", "µs", "speed-up", "entropy / 0.3.0's"
    header("find_disentangler beside 0.3.0", *columns)
    packages = released("0.3.0"), fd
    shapes = [((2, 2), (n, n)) for n in (2, 8, 32, 128)]
    shapes += [
        ((2, 2), (1, 4)),
        ((2, 3), (40, 12)),
        ((4, 4), (4, 4)),
        ((6, 6), (48, 48)),
    ]
    for method in "fast", "polished":
        for dims, legs in shapes:
            shape = math.prod(dims), *legs
            A = gaussian(RNG, min(400, 8 + 10**5 // math.prod(shape)), *shape)
            options = {"dims": dims, "method": method, "seed": RNG}
            finds = [partial(p.find_disentangler, **options) for p in packages]
            old, new = (entropy(find(A), A, dims).mean() for find in finds)
            calls = [lambda f=f, A=A: [f(x) for x in A[:8]] for f in finds]
            before, now = side_by_side(*calls, rounds=7)
            row(method, dims, legs, 1e6 * now / 8, before / now, f"{new / old:.4f}")

    header("fast_disentangle beside 0.3.0", "contract", "µs", "speed-up")
    psi = qtn.MPS_rand_state(6, 8, seed=0)
    for contract in False, True, "split":
        arguments = psi, *legs_of(psi, 2, 3)
        options = {"contract": contract, "seed": RNG} | EARLIER_DEFAULTS[
            "fast_disentangle"
        ]
        calls = [partial(p.fast_disentangle, *arguments, **options) for p in packages]
        before, now = side_by_side(*calls)
        row(contract, 1e6 * now, before / now)


def small() -> None:
    """No small call may get slower than in the last release."""
    header("Small calls beside 0.6.0", "call", "µs", "time / 0.6.0's")
    psi = qtn.MPS_rand_state(8, 8, seed=0)
    legs = legs_of(psi, 3, 4)
    whole = psi.site_inds[3:5], psi.site_inds[:3], psi.site_inds[5:]
    blocks = sr.MPS_abelian_rand("Z2", 8, 8, seed=0)
    pair = legs_of(blocks, 3, 4)
    limited = {"contract": "split", "max_bond": 8}
    spins = [1, -1]
    t = qtn.rand_tensor((8, 4, 4), "nab", seed=0)
    rows: list[tuple[str, str, tuple, dict]] = []
    for shape in (4, 2, 2), (4, 16, 16), (16, 4, 4):
        A = gaussian(RNG, *shape)
        dims = (math.isqrt(shape[0]),) * 2
        for method in "fast", "lowdin", "polished", "converged", "truncating", "rank":
            options = {"method": method}
            rows.append((f"{shape}, {method}", "find_disentangler", (A, dims), options))
    A = gaussian(RNG, 4, 8, 8)
    for method in "fast", "polished", "converged":
        options = {"method": method, "charges": spins}
        rows.append((f"Sz, {method}", "find_disentangler", (A, (2, 2)), options))
    rows += [
        ("Clifford", "find_disentangler", (A, (2, 2)), {"method": "clifford"}),
        ("lazy", "fast_disentangle", (psi, *legs), {}),
        ("split", "fast_disentangle", (psi, *legs), {"contract": "split", "info": {}}),
        ("split, all legs", "fast_disentangle", (psi, *whole), {"contract": "split"}),
        ("limit, all legs", "fast_disentangle", (psi, *whole), limited),
        ("lazy, all legs", "fast_disentangle", (psi, *whole), {}),
        ("symmray, split", "fast_disentangle", (blocks, *pair), limited),
        ("symmray, all legs", "fast_disentangle", (blocks, *whole), limited),
        ("symmray, one bond", "disentangle_bond", (blocks, 3), {}),
        ("one bond", "disentangle_bond", (psi, 3), {}),
        ("two layers", "disentangle_mps", (psi, 2), {"max_bond": 8}),
        ("tripartite", "split_tripartite", (t, "n", "a", "b"), {}),
        ("entropy", "entanglement_entropy", (psi, psi.site_inds[2:5]), {}),
    ]
    for label, name, args, options in rows:
        calls = []
        for package in released("0.6.0"), fd:
            own = options if "entropy" in name else options | {"seed": 0}
            own = EARLIER_DEFAULTS.get(name, {}) | own
            if own.get("method") == "rank":
                own["method"] = package.Converged(rank=3)
            calls.append(partial(getattr(package, name), *args, **own))
        before, now = side_by_side(*calls, rounds=21)
        row(label, 1e6 * now, f"{now / before:.2f}")


def flat() -> None:
    columns = "dtype", "bond dimension", "one gate", "two layers"
    header("Polished gates on a random MPS: the time over that of 0.4.0", *columns)
    for dtype, bond in product(("float64", "complex128"), (64, 128, 192)):
        psi = qtn.MPS_rand_state(24, bond, dtype=dtype, seed=0)
        ratios = []
        for name, args, options in [
            ("fast_disentangle", legs_of(psi, 11, 12), {"method": "polished"}),
            ("disentangle_mps", (2,), {"max_bond": bond}),
        ]:
            options = EARLIER_DEFAULTS[name] | options
            functions = [getattr(p, name) for p in (released("0.4.0"), fd)]
            calls = [partial(f, psi, *args, seed=0, **options) for f in functions]
            before, now = side_by_side(*calls, rounds=11)
            ratios.append(f"{now / before:.2f}")
        row(dtype, bond, *ratios)


def compared(version: str, name: str, *args: Any, **options: Any) -> tuple:
    """The old and the new ``info`` of a call, its seconds, and its speed-up."""
    functions = [getattr(package, name) for package in (released(version), fd)]
    options = EARLIER_DEFAULTS.get(name, {}) | options
    reports: list[dict] = [{}, {}]
    for function, info in zip(functions, reports):
        function(*args, seed=0, info=info, **options)
    calls = [partial(function, *args, seed=0, **options) for function in functions]
    before, now = side_by_side(*calls, rounds=3)
    return *reports, now, before / now


def layers() -> None:
    columns = "bond dimension", "ms", "speed-up", "entropy / 0.3.0's"
    header("4 layers of disentangle_mps on 40 sites, beside 0.3.0", *columns)
    for bond in 4, 16, 32, 64:
        psi = qtn.MPS_rand_state(40, bond, seed=0)
        old, new, seconds, gain = compared(
            "0.3.0", "disentangle_mps", psi, 4, max_bond=bond
        )
        ratio = new["entropies"][-1].mean() / old["entropies"][-1].mean()
        row(bond, 1e3 * seconds, gain, f"{ratio:.4f}")


def fits() -> None:
    columns = "function", "state", "seconds", "speed-up", "infidelity", "0.2.0's"
    header("The fits beside 0.2.0", *columns)
    staircase = {"layout": "staircase"}
    for name, label, args, options in [
        ("compress_mps", "Ising 20", (ground_state("Ising", 20), 4, 4), {}),
        ("compress_mps", "quench 16", (quenched_neel(16, 2.5), 4, 4), {}),
        ("mps_to_circuit", "Ising 50", (ground_state("Ising", 50), 2), staircase),
        (
            "mps_to_circuit",
            "XXZ 16",
            (ground_state("XXZ", 16), 4),
            {"layout": "brickwork"},
        ),
    ]:
        old, new, seconds, gain = compared("0.2.0", name, *args, **options)
        row(name, label, seconds, gain, 1 - new["fidelity"], 1 - old["fidelity"])


def conversion() -> None:
    columns = "state", "bond dimensions", "infidelity", "/ 0.3.0's", "speed-up"
    header("peps_to_isotns on 4 by 4 sites: geometric means of 8 seeds", *columns)
    hamiltonians = {
        "Heisenberg": qtn.ham_2d_heis(4, 4),
        "XY": qtn.ham_2d_heis(4, 4, j=(1, 1, 0)),
        "Ising": ising_2d(4, 4),
    }
    ratios = []
    for name, ham in hamiltonians.items():
        peps = simple_update_state(ham)
        vector = peps.to_dense(optimize="greedy")
        for center in 8, 16:
            sizes = {"max_bond": 4, "max_center_bond": center}
            functions = released("0.3.0").peps_to_isotns, fd.peps_to_isotns
            calls = [partial(function, peps, **sizes) for function in functions]
            means = []
            for call in calls:
                found = [call(seed=n).to_dense(optimize="greedy") for n in range(8)]
                means.append(
                    np.exp(np.log([infidelity(x, vector) for x in found]).mean())
                )
            before, now = side_by_side(
                *(partial(f, seed=RNG) for f in calls), rounds=15
            )
            ratios.append((means[1] / means[0], before / now))
            row(name, (4, center), means[1], *ratios[-1])
    row("all", "", "", *np.exp(np.log(ratios).mean(0)))


def tebd() -> None:
    header(
        "tebd2 on 6 by 6 sites at (4, 24), 28 steps",
        "version",
        "seed",
        "error",
        "seconds",
    )
    exact, _ = PUBLISHED[6]
    sizes = {"max_bond": 4, "max_center_bond": 24}
    for seed in range(2):
        for package in released("0.3.0"), fd:
            run = partial(
                package.tebd2, plus_state(6, 6), ising_2d(6, 6), 0.05, **sizes
            )
            run(1)  # loads or compiles
            peps, seconds = timed(run, 28, seed=seed)
            error = 1 - ising_energy_by_boundaries(peps, 80) / exact
            row(package.__version__, seed, error, seconds)


if __name__ == "__main__":
    run_parts(
        small=small,
        flat=flat,
        gates=gates,
        layers=layers,
        fits=fits,
        conversion=conversion,
        tebd=tebd,
    )
