"""The fast path beside a plain NumPy transcription of Algorithm 1, in complex128.

python benchmarks/speed.py [ratios] [threads] [torch] [scaling]
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from reference import baseline, entropy, gaussian
from threadpoolctl import threadpool_limits
from timing import header, peak_bytes, race, row, run_parts, verdict

import quimb_fastdis as fd

# (batch, chi1, chi3) -> the least ratio to the baseline
TARGETS = {
    (1, 2, 2): 1,
    (1, 4, 4): 1,
    (1, 16, 16): 1.3,
    (1, 32, 32): 1.3,
    (1, 8, 64): 1.5,
    (1, 4, 128): 4,
    (1, 2, 256): 20,
    (1, 2, 1024): 30,
    (1000, 2, 2): 15,
    (1000, 4, 4): 3,
}
RNG = np.random.default_rng(0)


def tensor(batch: int, chi1: int, chi3: int) -> np.ndarray:
    A = gaussian(RNG, batch, chi1 * chi1, chi3, chi3)
    return A if batch > 1 else A[0]


def label(batch: int, chi1: int, chi3: int) -> str:
    return f"{batch} of " * (batch > 1) + f"({chi1}, {chi3})"


def ours(A: np.ndarray, chi1: int) -> Callable[[], np.ndarray]:
    return partial(fd.find_disentangler, A, (chi1, chi1), seed=RNG)


def plain(A: np.ndarray, chi1: int) -> Callable[[], np.ndarray]:
    if A.ndim == 3:
        return partial(baseline, A, (chi1, chi1), RNG)
    return lambda: np.array([baseline(x, (chi1, chi1), RNG) for x in A])


def floor(A: np.ndarray) -> Callable[[], object]:
    """One QR of the k-square matrix, and one read of A."""
    B = gaussian(RNG, *A.shape[:-2], A.shape[-3])
    return lambda: (np.linalg.qr(B), np.vdot(A, A))


def ratios() -> None:
    header(
        "One thread",
        *("(chi1, chi3)", "baseline, ms", "ours, ms", "ratio", "target", ""),
        *("ours / floor", "entropy: baseline", "ours", "peak memory / A"),
    )
    for (batch, chi1, chi3), target in TARGETS.items():
        A = tensor(batch, chi1, chi3)
        slow, fast, least = race(plain(A, chi1), ours(A, chi1), floor(A))
        # Small tensors vary most, so their mean needs the most samples.
        count = min(2000, 200_000 // A.size) + 3 * (chi3 < 1000)
        sample = (
            [A] if batch > 1 else [A, *(tensor(1, chi1, chi3) for _ in range(count))]
        )
        means = [
            f"{np.mean([entropy(f(x, chi1)(), x, (chi1, chi1)) for x in sample]):.4f}"
            for f in (plain, ours)
        ]
        row(
            *(label(batch, chi1, chi3), slow * 1e3, fast * 1e3, slow / fast, target),
            *(verdict(slow / fast >= target), fast / least, *means),
            peak_bytes(ours(A, chi1)) / A.nbytes,
        )


def threads() -> None:
    header("Default threads", "(chi1, chi3)", "one, ms", "default, ms", "ratio", "")
    for shape in TARGETS:
        call = ours(tensor(*shape), shape[1])
        turns = []
        for _ in range(9):
            with threadpool_limits(1):
                turns.append(race(call, rounds=3))
            turns[-1] += race(call, rounds=3)
        one = float(np.median([a for a, _ in turns]))
        many = one * float(np.median([b / a for a, b in turns]))
        row(label(*shape), one * 1e3, many * 1e3, many / one, verdict(many < 1.2 * one))


def on_torch() -> None:
    import torch

    torch.set_num_threads(1)
    for device in ["cpu"] + ["cuda"] * torch.cuda.is_available():
        header(f"torch, {device}", "(chi1, chi3)", "ours, ms", "ratio to the baseline")
        for shape in TARGETS:
            A = tensor(*shape)
            call = ours(torch.as_tensor(A, device=device), shape[1])
            # Reading a value waits for the device.
            slow, fast = race(
                plain(A, shape[1]), lambda f=call: f().sum().item(), rounds=3
            )
            row(label(*shape), fast * 1e3, slow / fast)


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
            costs.append((*race(call, rounds=3), peak_bytes(call)))
        sizes = [shape[variable] for shape in shapes]
        seconds, memory = np.polyfit(np.log(sizes), np.log(costs), 1)[0]
        row(name, ("chi1", "chi3")[variable], seconds, power, memory)


if __name__ == "__main__":
    run_parts(ratios=ratios, threads=threads, torch=on_torch, scaling=scaling)
