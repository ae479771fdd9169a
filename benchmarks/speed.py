"""The fast path beside a plain NumPy transcription of Algorithm 1, in complex128.

python benchmarks/speed.py [ratios] [curve] [labels] [jit] [threads] [backends]
[scaling] [compilation]
"""

import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import quimb.tensor as qtn
from models import legs_of
from reference import baseline, entropy, gaussian, haar
from timing import (
    header,
    one_thread,
    peak_bytes,
    row,
    run_parts,
    save_picture,
    side_by_side,
    timed,
    verdict,
)

import quimb_fastdis as fd

# (batch, chi1, chi3) -> the least ratio to the baseline
TARGETS = {
    (1, 2, 2): 5,
    (1, 2, 4): 4,
    (1, 2, 8): 6,
    (1, 2, 16): 7,
    (1, 2, 32): 9,
    (1, 2, 64): 14,
    (1, 3, 3): 3,
    (1, 3, 20): 3,
    (1, 4, 4): 3,
    (1, 4, 16): 2.2,
    (1, 4, 32): 3,
    (1000, 2, 2): 60,
    (1000, 4, 4): 7,
    (1, 16, 16): 1.3,
    (1, 32, 32): 1.3,
    (1, 6, 36): 1.5,
    (1, 8, 8): 1.3,
    (1, 8, 16): 1.3,
    (1, 8, 64): 2.3,
    (1, 8, 128): 2.5,
    (1, 12, 48): 1.5,
    (1, 4, 128): 5,
    (1, 2, 256): 22,
    (1, 2, 1024): 40,
}
RNG = np.random.default_rng(0)


def tensor(batch: int, chi1: int, chi3: int) -> np.ndarray:
    A = gaussian(RNG, batch, chi1 * chi1, chi3, chi3)
    return A if batch > 1 else A[0]


def label(batch: int, chi1: int, chi3: int) -> str:
    return f"{batch} of ({chi1}, {chi3})" if batch > 1 else f"({chi1}, {chi3})"


def ours(A: np.ndarray, chi1: int) -> Callable[[], np.ndarray]:
    return partial(fd.find_disentangler, A, (chi1, chi1), seed=RNG)


def plain(A: np.ndarray, chi1: int) -> Callable[[], np.ndarray]:
    if A.ndim == 3:
        return partial(baseline, A, (chi1, chi1), RNG)
    return lambda: np.array([baseline(x, (chi1, chi1), RNG) for x in A])


def reference(A: np.ndarray, chi1: int) -> Callable[[], object]:
    """The least that the algorithm needs: one product with A, and one QR."""
    *batch, k, _, b = A.shape
    V = gaussian(RNG, *batch, b, chi1)
    B = gaussian(RNG, *batch, k, k)
    return lambda: (A.reshape(*batch, -1, b) @ V, np.linalg.qr(B))


def ratios() -> None:
    times = "baseline, ms", "ours, ms", "ratio", "target", "", "ours / reference"
    rest = "Löwdin / ours", "entropy: baseline", "ours", "peak memory / A"
    header("One thread", "(chi1, chi3)", *times, *rest)
    for (batch, chi1, chi3), target in TARGETS.items():
        A = tensor(batch, chi1, chi3)
        lowdin = partial(ours(A, chi1), method="lowdin")
        calls = plain(A, chi1), ours(A, chi1), reference(A, chi1), lowdin
        slow, fast, least, weighted = side_by_side(*calls, rounds=15)
        # Small tensors vary most, so their mean needs the most samples.
        count = min(2000, 200_000 // A.size) + 3 * (chi3 < 1000)
        sample = [A]
        if batch == 1:
            sample += [tensor(1, chi1, chi3) for _ in range(count)]
        means = [
            f"{np.mean([entropy(f(x, chi1)(), x, (chi1, chi1)) for x in sample]):.4f}"
            for f in (plain, ours)
        ]
        cells = (
            slow * 1e3,
            fast * 1e3,
            slow / fast,
            target,
            verdict(slow / fast >= target),
        )
        memory = peak_bytes(ours(A, chi1)) / A.nbytes
        row(
            label(batch, chi1, chi3),
            *cells,
            fast / least,
            weighted / fast,
            *means,
            memory,
        )


def curve() -> None:
    from matplotlib import pyplot as plt

    sizes = [
        2,
        3,
        4,
        6,
        8,
        9,
        12,
        16,
        24,
        32,
        48,
        64,
        96,
        128,
        192,
        256,
        384,
        512,
        768,
        1024,
    ]
    header("chi1 = 2, in µs", "chi3", "baseline", "ours", "one read of A", "ratio")
    times = []
    for chi3 in sizes:
        A = tensor(1, 2, chi3)
        times.append(
            1e6
            * np.array(
                side_by_side(plain(A, 2), ours(A, 2), partial(np.vdot, A, A), rounds=9)
            )
        )
        row(chi3, *times[-1], times[-1][0] / times[-1][1])
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    slow, fast, read = np.transpose(times)
    axes[0].loglog(sizes, slow, "ks--", label="plain NumPy", markersize=3)
    axes[0].loglog(sizes, fast, "o-", label="find_disentangler", markersize=3)
    axes[0].loglog(sizes, read, "k:", label="one read of A")
    axes[0].set(xlabel="bond dimension chi3", ylabel="time (µs)")
    axes[0].legend()
    axes[1].semilogx(sizes, slow / fast, "o-", markersize=3)
    axes[1].set(
        xlabel="bond dimension chi3", ylabel="speed-up over plain NumPy", ylim=0
    )
    save_picture(figure, "speed.png")


def labels() -> None:
    header(
        "fast_disentangle on (2, 2, 2, 2), beside gate_inds",
        "seed",
        "quimb, µs",
        "ours, µs",
        "ratio",
        "2x target",
    )
    tn = qtn.TensorNetwork([qtn.Tensor(gaussian(RNG, 2, 2, 2, 2), "ijab")])
    given = partial(tn.gate_inds, haar(RNG, 4), ("i", "j"))
    for name, seed in ("a generator", RNG), ("None", None):
        call = partial(
            fd.fast_disentangle,
            tn,
            ("i", "j"),
            "a",
            "b",
            method="fast",
            environment=False,
            seed=seed,
        )
        theirs, mine = side_by_side(given, call, rounds=101)
        row(name, theirs * 1e6, mine * 1e6, mine / theirs, verdict(mine <= 2 * theirs))

    header(
        "One gate in place, at bond 8",
        "contract",
        "100 sites, ms",
        "10,000 sites, ms",
        "ratio",
        "2x target",
    )
    for contract in False, True, "split":
        times = [_gate_seconds(sites, contract) for sites in (100, 10_000)]
        row(
            contract,
            *(1e3 * t for t in times),
            times[1] / times[0],
            verdict(times[1] <= 2 * times[0]),
        )


def _gate_seconds(sites: int, contract: bool | str) -> float:
    """The median over bonds that no earlier gate has touched."""
    times = []
    for _ in range(3):
        psi = qtn.MPS_rand_state(sites, 8, normalize=False, seed=0)
        for i in range(4, 96, 4):
            legs = legs_of(psi, i, i + 1)
            options = {"contract": contract, "environment": False, "seed": RNG}
            times.append(timed(fd.fast_disentangle_, psi, *legs, **options)[1])
    return float(np.median(times))


def jit() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    header(
        "JAX: jit(vmap) on 1000 of (2, 2)",
        "method",
        "first call, s",
        "ms",
        "NumPy batch, ms",
    )
    A = tensor(1000, 2, 2)
    x = jax.numpy.asarray(A)
    for method in "fast", "polished", "clifford":
        find = partial(fd.find_disentangler, dims=(2, 2), method=method, seed=0)
        compiled = jax.jit(jax.vmap(find))
        first = timed(compiled, x)[1]
        times = side_by_side(
            lambda f=compiled: f(x).block_until_ready(), partial(find, A), rounds=7
        )
        row(method, first, *(1e3 * t for t in times))
    header("Eager JAX: 2 polished layers on 12 sites", "first call, s", "second, s")
    psi = qtn.MPS_rand_state(12, 8, seed=0)
    psi.apply_to_arrays(jax.numpy.asarray)
    row(
        *(
            timed(fd.disentangle_mps, psi, 2, method="polished", seed=0)[1]
            for _ in range(2)
        )
    )


def threads() -> None:
    header("Default threads", "(chi1, chi3)", "one, ms", "default, ms", "ratio", "")
    for shape in TARGETS:
        call = ours(tensor(*shape), shape[1])
        turns = []
        for _ in range(5):
            with one_thread():
                turns.append(side_by_side(call, rounds=3))
            turns[-1] += side_by_side(call, rounds=3)
        one = float(np.median([a for a, _ in turns]))
        many = one * float(np.median([b / a for a, b in turns]))
        row(label(*shape), one * 1e3, many * 1e3, many / one, verdict(many < 1.2 * one))


def backends() -> None:
    import jax
    import torch

    torch.set_num_threads(1)
    jax.config.update("jax_enable_x64", True)
    uploads = {"torch": torch.as_tensor, "JAX": jax.numpy.asarray}
    if torch.cuda.is_available():
        uploads["torch on a GPU"] = partial(torch.as_tensor, device="cuda")
    header("Time relative to NumPy's", "(chi1, chi3)", "NumPy, µs", *uploads)
    wait = torch.cuda.synchronize if torch.cuda.is_available() else lambda: None
    for shape in [(1, 2, n) for n in (2, 8, 16, 32, 64)] + [(1000, 2, 2), (1, 4, 32)]:
        A = tensor(*shape)
        calls = [ours(x, shape[1]) for x in (A, *(f(A) for f in uploads.values()))]
        own, *others = side_by_side(*(lambda f=f: (f(), wait()) for f in calls))
        row(label(*shape), own * 1e6, *(t / own for t in others))


def scaling() -> None:
    header("Fitted exponents", "sizes", "variable", "time", "paper", "peak memory")
    for name, variable, power, shapes in [
        ("chi1 = 2, chi3 = 512 to 2048", 1, 2, [(2, n) for n in (512, 1024, 2048)]),
        ("chi3 = 256, chi1 = 4 to 12", 0, 3, [(n, 256) for n in (4, 6, 8, 12)]),
        ("chi1 = chi3 = 24 to 48", 0, 6, [(n, n) for n in (24, 32, 40, 48)]),
    ]:
        costs = []
        for chi1, chi3 in shapes:
            call = ours(tensor(1, chi1, chi3), chi1)
            costs.append((*side_by_side(call, rounds=3), peak_bytes(call)))
        sizes = [shape[variable] for shape in shapes]
        seconds, memory = np.polyfit(np.log(sizes), np.log(costs), 1)[0]
        row(name, ("chi1", "chi3")[variable], seconds, power, memory)


def first_calls() -> dict[tuple[str, str], float]:
    """The seconds of one call for each kernel and dtype."""
    seconds = {}
    for method, dtype in product(("fast", "polished"), ("float64", "complex128")):
        A = gaussian(RNG, 4, 2, 2, real=dtype == "float64")
        find = partial(ours(A, 2), method=method)
        seconds[method, dtype] = timed(find)[1]
    return seconds


def compilation() -> None:
    def in_new_process() -> dict[tuple[str, str], float]:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            return pool.submit(first_calls).result()

    with (
        TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
    ):
        compiling = in_new_process()
        cached = in_new_process()
    header("The first call, in s", "method", "dtype", "empty cache", "filled cache")
    for kernel, seconds in compiling.items():
        row(*kernel, seconds, cached[kernel])
    row("all", "", sum(compiling.values()), sum(cached.values()))


if __name__ == "__main__":
    run_parts(
        ratios=ratios,
        labels=labels,
        jit=jit,
        threads=threads,
        backends=backends,
        curve=curve,
        scaling=scaling,
        compilation=compilation,
    )
