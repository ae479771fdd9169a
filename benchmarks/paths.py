"""What each fast path of the iterative methods gains, on a tensor that takes it.

python benchmarks/paths.py
"""

from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from reference import gaussian, haar
from timing import header, row, run_parts, side_by_side

import quimb_fastdis as fd

RNG = np.random.default_rng(0)


def decaying(legs: int, rate: float, labels: np.ndarray | None = None) -> np.ndarray:
    """A tensor for two qubits, which conserves Sz if its bonds' states have labels."""
    weights = rate ** np.arange(legs)
    A = gaussian(RNG, 4, legs, legs) * weights[:, None] * weights
    if labels is None:
        return haar(RNG, legs) @ A @ haar(RNG, legs)
    return A * (np.array([-1, 0, 0, 1])[:, None, None] + labels[:, None] == labels)


def in_basis(A: np.ndarray, labels: np.ndarray, is_schmidt: bool) -> np.ndarray:
    """A with a new basis for each charge on a and on b: Schmidt's, or a random one."""
    for _ in "ab":
        A = A.swapaxes(1, 2).copy()
        for charge in np.unique(labels):
            M = A[:, :, labels == charge]
            V = np.linalg.eigh(np.einsum("kab,kac->bc", M.conj(), M))[1]
            A[:, :, labels == charge] = M @ (V if is_schmidt else haar(RNG, len(V)))
    return A


def paths() -> None:
    header("The time without a path, over the time with it", "path", "shape", "gain")
    labels = RNG.integers(-3, 4, 256)
    spins = {"charges": [0, 1]}
    blocks = decaying(256, 0.93, labels)
    tiny = in_basis(decaying(128, 0.5, labels[:128]), labels[:128], False)
    no_core = "refine.converge.LEAST_COUNT_TO_CONVERGE", np.inf
    cases: list[tuple[str, np.ndarray, str, dict[str, Any], str, Any]] = [
        (
            "kernel",
            gaussian(RNG, 4, 16, 16),
            "polished",
            {},
            "kernels.calls._MOST_STEPS",
            0,
        ),
        (
            "blocked cut",
            decaying(256, 1, labels),
            "converged",
            spins,
            "cuts.choice._LEAST_COUNT_FOR_BLOCKS",
            np.inf,
        ),
        (
            "quartic cut",
            gaussian(RNG, 4, 160, 160),
            "polished",
            {},
            "cuts.choice._LARGEST_QUARTIC_K",
            0,
        ),
        (
            "wide cut",
            gaussian(RNG, 16, 4, 1024),
            "converged",
            {},
            "cuts.choice._WIDE_CUT",
            np.inf,
        ),
        (
            "core by Schmidt states",
            in_basis(blocks, labels, True),
            "converged",
            spins,
            *no_core,
        ),
        ("core with blocks, by a sketch", tiny, "converged", spins, *no_core),
        (
            "core by eigenvectors",
            in_basis(blocks, labels, False),
            "converged",
            spins,
            *no_core,
        ),
        ("core by a sketch", decaying(128, 0.7), "converged", {}, *no_core),
    ]
    for name, A, method, options, target, value in cases:
        dims = (round(len(A) ** 0.5),) * 2
        call = partial(fd.find_disentangler, A, dims, method=method, seed=0, **options)
        without = mock.patch(f"quimb_fastdis.arrays.{target}", value)(call)
        ours, other = side_by_side(call, without, rounds=7)
        row(name, A.shape, other / ours)


if __name__ == "__main__":
    run_parts(paths=paths)
