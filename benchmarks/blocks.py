"""Gates for states of definite charge, beside the block-sparse SVD that applies them.

python benchmarks/blocks.py [tensors] [others] [growth] [gate] [sweep]
"""

from functools import partial
from typing import Any

import numpy as np
from reference import shannon, weights
from release import released
from tenpy.linalg import np_conserved as npc
from tenpy_states import middle_theta, tenpy_state
from timing import (
    COLORS,
    header,
    peak_bytes,
    row,
    run_parts,
    save_picture,
    side_by_side,
    verdict,
)

import quimb_fastdis as fd

METHODS = "polished", "converged", "truncating"
QUENCHES = {"Heisenberg": 9.0, "Hubbard": 3.0}


def finder(package: Any, A: np.ndarray, method: str, options: dict) -> partial:
    dims = (round(len(A) ** 0.5),) * 2
    return partial(package.find_disentangler, A, dims, method=method, seed=0, **options)


def compare(model: str, bond: int, time: float | None, targets: dict) -> None:
    """One row for each method in ``targets``, beside the dense matrix of 0.5.0."""
    theta, A, options = middle_theta(tenpy_state(model, bond, time))
    for method, target in targets.items():
        calls = [finder(p, A, method, options) for p in (released("0.5.0"), fd)]
        spectra = [weights(call(), *call.args) for call in calls]
        old, new = (
            2 * np.log(np.sqrt(p).sum()) if method == "truncating" else shannon(p)
            for p in spectra
        )
        before, now, svd = side_by_side(*calls, partial(npc.svd, theta), rounds=7)
        gain = before / now
        met = f"{target} {verdict(gain >= target)}" if target else ""
        state = f"{model}, " + ("ground state" if time is None else f"time {time:g}")
        excess = f"{100 * (new / old - 1):+.2f}"
        row(state, A.shape, method, 1e3 * now, now / svd, gain, met, excess)


COLUMNS = "state", "shape", "method", "ms", "/ SVD", "speed-up", "target", "cost, %"


def tensors() -> None:
    header("find_disentangler on TeNPy's middle sites", *COLUMNS)
    compare("Heisenberg", 256, 9.0, dict(zip(METHODS, (5, 6, 6))))
    compare("Hubbard", 256, 3.0, dict(zip(METHODS, (30, None, 40))))


def others() -> None:
    header("Ground states, and states on which nothing was tuned", *COLUMNS)
    for model, bond in ("Heisenberg", 64), ("Heisenberg", 128), ("Heisenberg", 256):
        compare(model, bond, None, dict.fromkeys(METHODS, 1))
    compare("Hubbard", 256, None, dict.fromkeys(METHODS, 1))
    for model, time in ("Heisenberg", 4.0), ("XYZ", 6.0), ("spin 1", 3.0):
        compare(model, 256, time, dict.fromkeys(METHODS))
    for model, time in ("Hubbard", 1.0), ("bosons", 2.0):
        compare(model, 256, time, dict.fromkeys(METHODS[:2]))


def growth() -> None:
    from matplotlib import pyplot as plt

    bonds = [64, 128, 256, 512, 1024]
    names = "fast", *METHODS
    figure, axes = plt.subplots(
        1, 2, figsize=(8, 3.6), sharey=True, layout="constrained"
    )
    for ax, (model, time) in zip(axes, QUENCHES.items()):
        columns = "bond dimension", "SVD, ms", *names, "A, MB", "polished, peak MB"
        header(f"{model} after time {time:g}: the time over that of the SVD", *columns)
        times = []
        for bond in bonds:
            theta, A, options = middle_theta(tenpy_state(model, bond, time))
            calls = [finder(fd, A, name, options) for name in names]
            svd, *ours = side_by_side(partial(npc.svd, theta), *calls, rounds=3)
            times.append(1e3 * np.array([svd, *ours]))
            memory = A.nbytes / 1e6, peak_bytes(calls[1]) / 1e6
            row(bond, 1e3 * svd, *(x / svd for x in ours), *memory)
        svd, *ours = np.transpose(times)
        for name, curve in zip(names, ours):
            ax.loglog(bonds, curve, "o-", color=COLORS[name], label=name, markersize=3)
        ax.loglog(bonds, svd, "k--", label="TeNPy's SVD")
        ax.set(xlabel="bond dimension", title=f"{model} chain after time {time:g}")
        ax.set_xticks(bonds, bonds)
        ax.set_xticks([], minor=True)
    axes[0].set_ylabel("time (ms)")
    figure.legend(
        handles=axes[0].lines, loc="outside upper center", ncols=5, fontsize=9
    )
    save_picture(figure, "blocks.png")


if __name__ == "__main__":
    run_parts(tensors=tensors, others=others, growth=growth)
