"""Our gates inside TeNPy's PurificationTEBD, through examples/tenpy_purification.py.

python benchmarks/purification.py [small] [large]
"""

import runpy
from pathlib import Path

import numpy as np
from timing import header, row, run_parts, timed

EXAMPLE = runpy.run_path(
    str(Path(__file__).parents[1] / "examples/tenpy_purification.py")
)
LENGTH = 12
TENPYS = None, "backwards", "renyi"


def compare(
    bond: int, time: int, beta: float, conserve: str | None, gates: list
) -> None:
    """One row for each gate. Ours run with three seeds."""
    points = 2 * time
    expected = EXAMPLE["exact"](LENGTH, points, beta)
    for gate in gates:
        runs = [
            timed(EXAMPLE["simulate"], LENGTH, bond, points, gate, beta, conserve, seed)
            for seed in range(1 if gate in TENPYS else 3)
        ]
        errors = ", ".join(f"{abs(values - expected).max():.1e}" for values, _ in runs)
        seconds = float(np.mean([seconds for _, seconds in runs]))
        row(beta, conserve, bond, time, gate, errors, seconds)


COLUMNS = "beta", "conserved", "bond dimension", "time", "gate", "errors", "seconds"


def small() -> None:
    header("The largest error of Sz", *COLUMNS)
    compare(32, 6, 0, "Sz", [*TENPYS, "fast", "polished", "truncating"])
    compare(64, 6, 0, "Sz", [None])
    compare(32, 6, 1, "Sz", [*TENPYS, "fast", "polished"])


def large() -> None:
    header("The largest error of Sz", *COLUMNS)
    for beta in 0, 1:
        compare(128, 9, beta, "Sz", [None, "backwards", "fast", "polished"])


if __name__ == "__main__":
    run_parts(small=small, large=large)
