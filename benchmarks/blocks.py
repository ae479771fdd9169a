"""Gates for states of definite charge, beside the block-sparse SVD that applies them.

python benchmarks/blocks.py [tensors] [others] [growth] [gate] [sweep]
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import quimb.tensor as qtn
import symmray
from models import legs_of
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
    timed,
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


def against(ratio: float, target: float) -> str:
    return f"{ratio:.2f} ({target} {verdict(ratio <= target)})"


def symmray_states() -> Iterator[tuple[str, qtn.MatrixProductState]]:
    """The two quenches, and the Hubbard tensors once more as those of fermions."""
    for model, time in QUENCHES.items():
        psi = fd.as_mps(tenpy_state(model, 256, time), block_sparse=True)
        yield model, psi
    fermions = psi.copy()
    for n, tensor in enumerate(fermions):
        x = tensor.data
        tensor.modify(
            data=symmray.U1U1FermionicArray(x.indices, x.charge, x.blocks, label=n)
        )
    yield "Hubbard, fermionic arrays", fermions


def gate() -> None:
    columns = "state", "function", "quimb, ms", "fast", "polished"
    header(
        "One gate on symmray's arrays, over quimb's split with a given gate", *columns
    )
    for label, psi in symmray_states():
        i = psi.L // 2 - 1
        psi, _ = fd.disentangle_bond(psi, i, max_bond=256, method="identity")
        legs = legs_of(psi, i, i + 1)
        _, G = fd.disentangle_bond(psi, i, method="fast", seed=0)
        theirs = partial(psi.gate_inds, G, legs[0], "split", max_bond=256, cutoff=0.0)

        def on_bond(psi: Any = psi, i: int = i, **options: Any) -> None:
            fd.disentangle_bond(psi, i, info={"cur_orthog": i + 1}, **options)

        for name, ours in [
            (
                "fast_disentangle",
                partial(
                    fd.fast_disentangle, psi, *legs, contract="split", environment=False
                ),
            ),
            ("disentangle_bond", on_bond),
        ]:
            calls = [
                partial(ours, max_bond=256, method=m, seed=0)
                for m in ("fast", "polished")
            ]
            given, fast, polished = side_by_side(theirs, *calls, rounds=11)
            row(
                label,
                name,
                1e3 * given,
                against(fast / given, 3),
                against(polished / given, 6),
            )


def sweep() -> None:
    def apply(psi: qtn.MatrixProductState, gates: list) -> None:
        psi = psi.copy()
        limits = {"max_bond": 256, "cutoff": 0.0, "absorb": "right"}
        for G, sites in gates:
            psi.gate_inds_(G, [psi.site_ind(i) for i in sites], "split", **limits)

    columns = "state", "quimb, s", "fast", "polished", "0.5.0: fast", "0.5.0: polished"
    header("A sweep on symmray's arrays, over quimb's sweep with given gates", *columns)
    options = {"layout": "sweep", "max_bond": 256, "seed": 0}
    for label, psi in symmray_states():
        calls = [
            partial(package.disentangle_mps, psi, 1, method=method, **options)
            for package in (fd, released("0.5.0"))
            for method in ("fast", "polished")
        ]
        theirs = partial(apply, psi, calls[0]()[1])
        given, fast, polished = side_by_side(theirs, *calls[:2], rounds=5)
        before = [timed(call)[1] / given for call in calls[2:]]
        row(
            label,
            given,
            against(fast / given, 3),
            against(polished / given, 6),
            *before,
        )


if __name__ == "__main__":
    run_parts(tensors=tensors, others=others, growth=growth, gate=gate, sweep=sweep)
