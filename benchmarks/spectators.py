"""Spectator legs in a TNR and a MERA, through the functions of the two examples.

python benchmarks/spectators.py [tnr] [alternating] [mera] [length]
"""

import runpy
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import quimb as qu
import quimb.tensor as qtn
from reference import infidelity
from timing import header, row, run_parts, side_by_side, timed, verdict

import quimb_fastdis as fd

EXAMPLES = Path(__file__).parent.parent / "examples"
TNR = runpy.run_path(str(EXAMPLES / "tnr_ising.py"))
MERA = runpy.run_path(str(EXAMPLES / "mera_layer.py"))


def without_spectators(method: object) -> object:
    """A function as method, so that the spectators count to the right side."""
    return lambda A, dims, rng: fd.find_disentangler(A, dims, method=method, seed=rng)


def methods(chi: int) -> dict[str, object]:
    return {
        "no gates": "identity",
        '"truncating", one cut': without_spectators("truncating"),
        "rank, spectators": fd.Converged(rank=chi, init="identity"),
    }


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.log(values).mean()))


def tnr() -> None:
    columns = "discarded, steps 2 to 9", "free energy", "dimensions", "seconds"
    header("TNR of the critical Ising model", "chi", "gates", *columns, "targets")
    for chi, target in (6, 6e-5), (8, 1e-5):
        for name, method in methods(chi).items():
            (log_z, discarded, tensors), seconds = timed(
                TNR["renormalise"], chi, method
            )
            lost = geometric_mean(discarded[1:9])
            error = abs(log_z / TNR["ONSAGER"] - 1)
            dimensions = TNR["scaling_dimensions"](tensors[5]).round(3)
            met = verdict(lost <= target and error <= 6e-6) if "rank" in name else ""
            row(chi, name, lost, error, dimensions, seconds, met)


def alternating_updates(pair: np.ndarray, chi: int) -> Iterator[float]:
    """The updates of Evenbly and Vidal, arXiv:1412.0732, on ``pair[i, j, a, b, s]``.

    They raise the norm that the two isometries keep. Each of the gate and the
    isometries in turn becomes the polar factor of its environment. Yields the discarded
    weight.
    """
    i, j, a, b, s = pair.shape
    flat = pair.reshape(i * j, -1) / np.linalg.norm(pair)

    def polar(E: np.ndarray) -> np.ndarray:
        u, _, vh = np.linalg.svd(E, full_matrices=False)
        return u @ vh

    def gated(U: np.ndarray) -> np.ndarray:
        """``[(i, a), (j, b), s]``."""
        return (U @ flat).reshape(pair.shape).swapaxes(1, 2).reshape(i * a, j * b, s)

    T = gated(np.eye(i * j))
    vL = np.linalg.eigh(np.tensordot(T, T, ((1, 2), (1, 2))))[1][:, -chi:]
    vR = np.linalg.eigh(np.tensordot(T, T, ((0, 2), (0, 2))))[1][:, -chi:]
    while True:
        half = (vR.T @ T).reshape(i * a, -1)  # [(i, a), (q, s)]
        vL = polar(half @ (vL.T @ half).T)
        half = (vL.T @ T.reshape(i * a, -1)).reshape(-1, j * b, s)  # [p, (j, b), s]
        vR = polar(np.tensordot(half, vR.T @ half, ((0, 2), (0, 2))))
        C = vR.T @ half  # [p, q, s]
        yield 1 - np.vdot(C, C)
        kept = (vL @ (vR @ C).reshape(len(C), -1)).reshape(i, a, j, b, s)
        T = gated(polar(kept.swapaxes(1, 2).reshape(i * j, -1) @ flat.T))


def alternating() -> None:
    columns = (
        "200 updates: discarded",
        "ms",
        "ours to that weight, ms",
        "speed-up",
        "ours at the end",
        "ms",
    )
    header(
        "One gate of a TNR step, beside alternating updates", "chi", "step", *columns
    )
    for chi in 6, 8:
        tensors = TNR["renormalise"](chi, fd.Converged(rank=chi, init="identity"), 8)[2]
        results = []
        for step in 2, 4, 6, 8:
            A = tensors[step - 2]
            pair = TNR["named"](A, "lurd", "aixs") @ TNR["named"](A, "lurd", "xjbt")
            pair = pair.fuse({"s": "st"}).transpose(*"ijabs")

            def theirs(pair: qtn.Tensor = pair, chi: int = chi) -> float:
                return list(islice(alternating_updates(pair.data, chi), 200))[-1]

            def ours(iterations: int, pair: qtn.Tensor = pair, chi: int = chi) -> float:
                method = fd.Converged(
                    rank=chi, init="identity", max_iterations=iterations
                )
                gated = fd.fast_disentangle(
                    pair,
                    ("i", "j"),
                    "a",
                    "b",
                    spectator_inds="s",
                    contract=True,
                    method=method,
                )
                vL = TNR["isometry"](gated, "ia", "p", chi)
                vR = TNR["isometry"](gated, "jb", "q", chi)
                return 1 - ((gated @ vL @ vR).norm() / gated.norm()) ** 2

            goal = theirs()
            needed = next((n for n in range(1, 100) if ours(n) <= goal), 500)
            slow, fast, whole = side_by_side(
                theirs, partial(ours, needed), partial(ours, 500), rounds=3
            )
            results.append(
                (goal, 1e3 * slow, 1e3 * fast, slow / fast, ours(500), 1e3 * whole)
            )
            row(chi, step, *results[-1])
        row(chi, "geometric mean", *map(geometric_mean, zip(*results)))


def mera() -> None:
    header(
        "A ring of 16 at bond dimension 4, four sweeps",
        "model",
        "gates",
        "infidelity",
        "energy error",
        "target",
    )
    for model, H, target in [
        ("Ising", qu.ham_ising(16, jz=-4.0, bx=2.0, cyclic=True, sparse=True), 6e-6),
        ("Heisenberg", qu.ham_heis(16, cyclic=True, sparse=True), 2e-3),
    ]:
        exact, vector = qu.eigh(
            H.real, k=1, v0=np.random.default_rng(0).normal(size=2**16)
        )
        for name, method in methods(4).items():
            state = MERA["fill_mera"](vector, method, 4).to_dense(optimize="greedy")
            error = infidelity(np.asarray(state), np.asarray(vector))
            met = f"{target} {verdict(error <= target)}" if "rank" in name else ""
            row(model, name, error, 1 - qu.expec(H, state) / exact[0], met)


def length() -> None:
    header(
        "One gate in the middle of an MPS, with spectator_inds=...",
        "sites",
        "bond dimension",
        "ms",
    )
    for sites, bond in (
        (100, 32),
        (200, 32),
        (400, 32),
        (100, 64),
        (100, 128),
        (100, 256),
    ):
        psi = qtn.MPS_rand_state(sites, bond, normalize=False, seed=0)
        a, i, j, b = psi.site_inds[sites // 2 - 2 : sites // 2 + 2]
        call = partial(
            fd.fast_disentangle,
            psi,
            (i, j),
            a,
            b,
            spectator_inds=...,
            method="polished",
            seed=0,
        )
        row(sites, bond, 1e3 * side_by_side(call, rounds=3)[0])


if __name__ == "__main__":
    run_parts(tnr=tnr, alternating=alternating, mera=mera, length=length)
