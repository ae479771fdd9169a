"""This version beside version 0.2.0, which is taken from the git history.

python benchmarks/release.py [gates] [layers] [workflows] [python]
"""

import cProfile
import importlib
import io
import math
import pstats
import subprocess
import sys
import tarfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import quimb.tensor as qtn
from models import ground_state, ising_2d, plus_state
from reference import entropy, gaussian
from timing import header, row, run_parts, side_by_side

import quimb_fastdis as fd

RELEASE = "f525595"
RNG = np.random.default_rng(0)


@cache
def released() -> Any:
    """The old package, under another name."""
    folder = Path("results", f"quimb_fastdis_{RELEASE}").resolve()
    if not folder.exists():
        command = ["git", "archive", f"{RELEASE}:quimb_fastdis"]
        archive = subprocess.check_output(command, cwd=Path(__file__).parent.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    sys.path.append(str(folder.parent))
    return importlib.import_module(folder.name)


def gates() -> None:
    header(
        "find_disentangler",
        "method",
        "dims",
        "legs",
        "real",
        "µs",
        "speed-up",
        "entropy / 0.2.0's",
    )
    qubits = [((2, 2), (n, n)) for n in (2, 4, 8, 16, 32, 64)]
    uneven = [((2, 2), (1, 4)), ((2, 2), (8, 32)), ((2, 3), (40, 12)), ((3, 3), (3, 3))]
    larger = [
        ((3, 3), (20, 20)),
        ((4, 4), (4, 4)),
        ((6, 6), (48, 48)),
        ((2, 2), (128, 128)),
    ]
    for method in "fast", "polished":
        for dims, legs in qubits + uneven + larger:
            for real in False, True:
                shape = math.prod(dims), *legs
                A = gaussian(
                    RNG, min(400, 3 + 10**5 // math.prod(shape)), *shape, real=real
                )
                finds = [
                    partial(
                        package.find_disentangler, dims=dims, method=method, seed=RNG
                    )
                    for package in (released(), fd)
                ]
                old, new = (entropy(find(A), A, dims).mean() for find in finds)
                slow, fast = side_by_side(
                    *(lambda f=f, A=A[:8]: [*map(f, A)] for f in finds), rounds=7
                )
                row(
                    method,
                    dims,
                    legs,
                    real,
                    1e6 * fast / len(A[:8]),
                    slow / fast,
                    f"{new / old:.4f}",
                )


def layer_calls(bond: int, dtype: type, sites: int = 60) -> list[Callable]:
    psi = qtn.MPS_rand_state(sites, bond, dtype=dtype, seed=0)
    return [
        partial(package.disentangle_mps, psi, 4, max_bond=bond, seed=0)
        for package in (released(), fd)
    ]


def layers() -> None:
    header(
        "disentangle_mps, 4 layers on 60 sites",
        "bond dimension",
        "dtype",
        "ms",
        "speed-up",
        "entropy / 0.2.0's",
    )
    for bond in 4, 16, 32, 64, 128:
        for dtype in float, complex:
            calls, reports = layer_calls(bond, dtype, 60 if bond < 64 else 24), [{}, {}]
            for call, info in zip(calls, reports):
                call(info=info)
            old, new = (info["entropies"][-1].mean() for info in reports)
            slow, fast = side_by_side(*calls, rounds=7 if bond < 64 else 3)
            row(bond, dtype.__name__, 1e3 * fast, slow / fast, f"{new / old:.4f}")


def workflows() -> None:
    header("Whole workflows", "function", "seconds", "speed-up")
    sizes = {"max_bond": 4, "max_center_bond": 8}
    for name, args, options in [
        ("compress_mps", (ground_state("Ising", 20), 4, 4), {}),
        ("mps_to_circuit", (ground_state("Ising", 50), 2), {"layout": "staircase"}),
        ("mps_to_mera", (ground_state("Heisenberg", 32), 8), {}),
        ("tebd2", (plus_state(4, 4), ising_2d(4, 4), 0.05, 20), sizes),
    ]:
        functions = (getattr(package, name) for package in (released(), fd))
        calls = (partial(f, *args, seed=0, **options) for f in functions)
        slow, fast = side_by_side(*calls, rounds=3)
        row(name, fast, slow / fast)


def python() -> None:
    header(
        "Shares of disentangle_mps at bond dimension 32",
        "dtype",
        "kernels",
        "LAPACK",
        "Python, products and copies",
    )
    for dtype in float, complex:
        call, profile = layer_calls(32, dtype)[1], cProfile.Profile()
        (seconds,) = side_by_side(call, rounds=5)
        profile.runcall(call)
        own = [
            (file, times[2])
            for (file, *_), times in pstats.Stats(profile).stats.items()
        ]
        kernels, lapack = (
            sum(time for file, time in own if file.endswith(names)) / seconds
            for names in (("kernels/fast.py", "kernels/polish.py"), "linalg/_linalg.py")
        )
        row(dtype.__name__, kernels, lapack, 1 - kernels - lapack)


if __name__ == "__main__":
    run_parts(gates=gates, layers=layers, workflows=workflows, python=python)
