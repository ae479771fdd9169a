"""Table 1 and Figures 2 and 3 of K. Slagle, arXiv:2104.08283, made anew.

python benchmarks/paper.py [--quick] [--out results]
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import quimb.tensor as qtn
from matplotlib.figure import Figure
from minimum import lowest_unitary
from reference import (
    TABLE_ROWS,
    Dims,
    entropy,
    gaussian,
    gradient_descent,
    haar,
    table_tensor,
    weights,
)
from threadpoolctl import threadpool_limits
from timing import COLORS, header, row, side_by_side, timed

import quimb_fastdis as fd

RNG = np.random.default_rng(0)

# The paper's rows: ms, speed-up, then the means in percent of its last four columns.
PRINTED = [
    (0.5, 30, 24, 130, 2.8, 1.0),
    (0.5, 20, 8, 17, 32, 27),
    (0.5, 100, 34, 121, 13, 7.3),
    (10, 2000, 50, 155, 36, 22),
    (0.5, 35, 22, 150, 2.4, 1.1),
    (0.5, 140, 34, 203, 6.4, 4.1),
    (10, 2000, 57, 373, 11, 4.8),
    (0.5, 40, 24, 260, 1.9, 0.9),
    (0.5, 160, 43, 320, 3.0, 1.4),
    (10, 3000, 77, 735, 2.7, 0.5),
    (0.5, 120, 30, 200, 1.0, 0.3),
    (0.5, 300, 19, 139, 3.0, 1.5),
    (10, 20000, 8, 161, 3.0, 1.7),
]


def measure(A: np.ndarray, dims: Dims, quick: bool) -> list[float]:
    """The descent's seconds, and the table's last four columns, for one tensor."""
    fast = fd.find_disentangler(A, dims, seed=RNG)
    if quick:
        method = fd.Converged(max_iterations=30 if len(A) < 100 else 1)
        best = fd.find_disentangler(A, dims, method=method, seed=RNG)
    else:
        best = lowest_unitary(A, dims, RNG)
    reached, least = entropy(fast, A, dims), entropy(best, A, dims)
    start, limit = haar(RNG, len(A)), 1 if quick else 3000
    return [
        timed(gradient_descent, A, dims, start, reached, limit)[1],
        100 * (reached / least - 1),
        100 * (entropy(start, A, dims) / least - 1),
        *(100 * weights(U, A, dims)[dims[0] :].sum() for U in (fast, best)),
    ]


def table_1(quick: bool) -> None:
    header(
        "Table 1: mean, offsets to the 16th and 84th percentiles, [the printed value]",
        *("tensor", "chi1", "chi3", "time, ms", "speed-up", "S fast / S min - 1, %"),
        *("S random / S min - 1, %", "error, fast, %", "error, min S, %"),
    )
    for (family, chi1, chi3), printed in zip(TABLE_ROWS, PRINTED):
        count = ({2: 30, 4: 4, 16: 1} if quick else {2: 300, 4: 60, 16: 3})[chi1]
        tensors = [table_tensor(RNG, family, chi1, chi3) for _ in range(count)]
        dims = chi1, chi1
        descent, *columns = np.transpose([measure(A, dims, quick) for A in tensors])
        # The clock decides how often this is called, so it must not draw from RNG.
        call = partial(fd.find_disentangler, tensors[0], dims, seed=RNG.spawn(1)[0])
        (seconds,) = side_by_side(call, rounds=1 if quick else 9)
        cells = [f"{seconds * 1e3:.2g}", f"{descent.mean() / seconds:.0f}"]
        for values in columns:
            low, high = np.quantile(values, (0.16, 0.84)) - values.mean()
            low, high = (float(f"{offset:.2g}") for offset in (low, high))
            cells.append(f"{values.mean():.3g} {low:+g} {high:+g}")
        row(family, chi1, chi3, *(f"{c} [{p}]" for c, p in zip(cells, printed)))


def figure_2(quick: bool) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax, dims = figure.subplots(), (4, 4)
    A = np.array(
        [table_tensor(RNG, "random", 4, 4) for _ in range(3 if quick else 100)]
    )
    unitaries = {
        method: fd.find_disentangler(A, dims, method=method, seed=RNG)
        for method in ("identity", "fast", "lowdin", "polished", "converged")
    }
    descents = [
        gradient_descent(x, dims, np.eye(16), 0, 20 if quick else 1000) for x in A
    ]
    unitaries["gradient descent"] = np.array(descents)
    bonds = np.arange(1, 16)
    for label, U in unitaries.items():
        errors = weights(U, A, dims)[:, :0:-1].cumsum(1)[:, ::-1]
        style = "x:" if label == "gradient descent" else "o-"
        color = COLORS.get(label, "k")
        ax.semilogy(
            bonds, errors.mean(0), style, color=color, label=label, markersize=4
        )
        spread = np.quantile(errors, (0.16, 0.84), axis=0)
        ax.fill_between(bonds, *spread, color=color, alpha=0.2, linewidth=0)
    ax.set(
        xlabel="bond dimension", ylabel="truncation error", ylim=(1e-6, 1), xticks=bonds
    )
    ax.legend()
    return figure


def figure_3(quick: bool) -> Figure:
    def descend(
        A: np.ndarray, dims: Dims, rng: np.random.Generator, start: str
    ) -> np.ndarray:
        U = fd.find_disentangler(A, dims, method=start, seed=rng)
        return gradient_descent(
            A, dims, U, max_iterations=20 if quick else 300, tol=1e-6
        )

    methods = {
        "fast": "fast",
        "gradient descent": partial(descend, start="identity"),
        "gradient descent from fast": partial(descend, start="fast"),
        "polished": "polished",
        "converged": "converged",
    }
    layers = 4 if quick else 500
    vectors = [gaussian(RNG, 2**10) for _ in range(1 if quick else 3)]
    states = [qtn.MatrixProductState.from_dense(v) for v in vectors]
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    header(
        f"Figure 3: means after {layers} layers", "method", "largest entropy", "seconds"
    )
    colors = COLORS | {"gradient descent": "k", "gradient descent from fast": "C5"}
    for label, method in methods.items():
        results = []
        for psi in states:
            info: dict = {}
            run = partial(fd.disentangle_mps, psi, layers, seed=RNG, info=info)
            seconds = timed(run, method=method)[1]
            curve = info["entropies"].max(1)
            (line,) = ax.semilogy(curve, color=colors[label], linewidth=1)
            results.append((curve[-1], seconds))
        left, seconds = np.mean(results, axis=0)
        line.set_label(f"{label}, {seconds:.2g} s")
        row(label, left, seconds)
    ax.set(xlabel="layers", ylabel="largest entropy of any cut (nats)")
    ax.legend(fontsize=8)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="too few samples to compare"
    )
    parser.add_argument(
        "--out", type=Path, default="results", help="the figures' folder"
    )
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        table_1(args.quick)
        figure_2(args.quick).savefig(args.out / "figure_2.png", dpi=110)
        figure_3(args.quick).savefig(args.out / "figure_3.png", dpi=110)
    print(f"\nWrote figure_2.png and figure_3.png in {args.out}")
