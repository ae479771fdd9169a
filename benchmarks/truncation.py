"""The gate for a truncation, beside version 0.5.0.

python benchmarks/truncation.py [stalls] [tiny] [minima] [cutoff]

The variable ISOTNS_TENSOR may hold the path of the file for isotns_tensor.py.
"""

from functools import partial
from typing import Any

import numpy as np
import quimb as qu
import quimb.tensor as qtn
from reference import gaussian, haar, weights
from release import released
from timing import header, row, run_parts, side_by_side, timed, verdict
from truncation_cases import (
    Case,
    corner,
    isotns_tensor,
    lowest,
    other_cases,
    ring_bond,
    tuning_cases,
)

import quimb_fastdis as fd


def discarded(
    package: Any, case: Case, seed: int, init: Any = None, **options: Any
) -> float:
    method = package.Converged(rank=case.rank, init=init)
    U = package.find_disentangler(
        case.A, case.dims, method=method, seed=seed, **options
    )
    exact = (x.astype(np.result_type(x, float)) for x in (U, case.A))
    return float(weights(*exact, case.dims)[case.rank :].sum())


def without_gate(case: Case) -> float:
    A = case.A.astype(np.result_type(case.A, float))
    return float(weights(np.eye(len(A)), A, case.dims)[case.rank :].sum())


def stalls() -> None:
    header("The weight over that with no gate, by seed", "case", "init", "0.5.0", "now")
    packages = released("0.5.0"), fd
    vector = lowest(qu.ham_heis(12, (1, 1, 0), cyclic=True, sparse=True))
    psi = qtn.Tensor(vector.reshape([2] * 12), [f"k{i}" for i in range(12)])
    found = []
    for package in packages:
        info: dict = {}
        method = package.Converged(rank=3, init="identity")
        legs = ("k5", "k6"), "k4", "k7"
        package.fast_disentangle(
            psi, *legs, spectator_inds=..., method=method, info=info
        )
        found.append(info["cost_history"][-1])
    row("XX ring with spectators, the weight itself", "identity", *found)
    A = ring_bond("ring", 2)
    for rank, options in (32, {}), (64, {"charges": [1, -1]}):
        case = Case("", A, (2, 2), rank)
        for init in None, "identity", "fast":
            cells = [
                [discarded(p, case, seed, init, **options) for seed in range(4)]
                for p in packages
            ]
            cells = np.round(np.divide(cells, without_gate(case)), 2).tolist()
            row(f"Heisenberg ring, rank {rank}, {options}", init, *cells)


def tiny() -> None:
    columns = "tensor", "dtype", "rank", "no gate", "gain in 0.5.0", "gain"
    header("Tiny discarded weights, from the identity", *columns)
    rng = np.random.default_rng(0)
    cases = [
        Case("Ising, k = 16", corner("Ising", 16), (4, 4), 64),
        Case("Ising, k = 36", corner("Ising", 36), (6, 6), 100),
        Case("Heisenberg ring", ring_bond("ring", 2), (2, 2), 128),
        Case("Ising, k = 16", corner("Ising", 16).astype("float32"), (4, 4), 16),
        Case("Heisenberg ring", ring_bond("ring", 2).astype("float32"), (2, 2), 32),
    ]
    for tail, dtype in (1e-6, "complex128"), (1e-10, "float64"), (1e-4, "complex64"):
        is_real = dtype == "float64"
        values = np.where(np.arange(16) < 6, 1, tail)
        T = haar(rng, 16, is_real) * values @ haar(rng, 16, is_real)
        A = T.reshape(4, 4, 4, 4).swapaxes(1, 2).reshape(16, 4, 4).astype(dtype)
        cases.append(Case(f"6 values of 1, and 10 of {tail:g}", A, (4, 4), 6))
    for case in cases:
        before = without_gate(case)
        gains = [
            before / discarded(p, case, 0, "identity") for p in (released("0.5.0"), fd)
        ]
        row(case.name, case.A.dtype, case.rank, before, *gains)


def minima() -> None:
    columns = "tensor", "rank", "0.5.0's weight", "weight / 0.5.0's", "time / 0.5.0's"
    for title, cases in ("Tuned on", tuning_cases()), ("Not tuned on", other_cases()):
        header(f"{title}: Converged(rank=...), for 2 seeds", *columns)
        results = []  # [case, seed, package, weight or seconds]
        for case in cases:
            runs = [
                [timed(discarded, p, case, seed) for p in (released("0.5.0"), fd)]
                for seed in range(2)
            ]
            results.append(runs)
            old, new = np.swapaxes(runs, 0, 1)
            ratios = (new / old)[:, 0].round(2).tolist()
            row(
                case.name,
                case.rank,
                old[0, 0],
                ratios,
                new[:, 1].sum() / old[:, 1].sum(),
            )
        old, new = np.moveaxis(results, 2, 0)
        ratios = (new / old)[..., 0]
        mean = np.exp(np.log(ratios).mean())
        time = new[..., 1].sum() / old[..., 1].sum()
        print(f"\nGeometric mean {mean:.2f} (0.8 {verdict(mean <= 0.8)})")
        is_weak = old[:, 0, 0] < 1e-6
        weak = np.exp(np.log(ratios[is_weak]).mean())
        print(f"Of the {is_weak.sum()} tensors that discard less than 1e-6: {weak:.2f}")
        print(f"At most {ratios.max():.2f} (1.15 {verdict(ratios.max() <= 1.15)})")
        print(f"Time in all {time:.2f} (1.5 {verdict(time <= 1.5)})")


def needed(U: np.ndarray, A: np.ndarray, dims: tuple[int, int], cutoff: float) -> int:
    return int((np.cumsum(weights(U, A, dims)[::-1]) > cutoff).sum())


def cutoff() -> None:
    columns = "tensor", "cutoff", "no gate", "truncating", "Converged(cutoff), by seed"
    header("The bond dimension at a cutoff", *columns, "target", "time / truncating's")
    rng = np.random.default_rng(0)
    cases = [
        ("Ising, k = 16", corner("Ising", 16), 1e-8, 17),
        ("Heisenberg, k = 16", corner("Heisenberg", 16), 1e-5, 52),
        ("isoTNS", isotns_tensor(), 1e-7, 36),
        ("real Gaussian (64, 8, 8)", gaussian(rng, 64, 8, 8, real=True), 1e-12, 28),
        ("quench, k = 16", corner("quench", 16), 1e-6, ""),
        ("XY, k = 25", corner("XY", 25), 1e-4, ""),
        ("ordered Ising, k = 9", corner("ordered Ising", 9), 1e-10, ""),
        ("Heisenberg ring, four sites", ring_bond("ring", 4), 1e-6, ""),
    ]
    total = np.zeros(2)
    for name, A, limit, target in cases:
        if A is None:
            continue
        dims = (round(len(A) ** 0.5),) * 2
        find = partial(fd.find_disentangler, A, dims)
        methods = "truncating", fd.Converged(cutoff=limit)
        plain = [
            needed(find(method=m, seed=0), A, dims, limit)
            for m in ("identity", "truncating")
        ]
        ours = [
            needed(find(method=methods[1], seed=n), A, dims, limit) for n in range(3)
        ]
        times = side_by_side(
            *(partial(find, method=m, seed=0) for m in methods), rounds=3
        )
        total += times if target else 0
        row(name, limit, *plain, ours, target, times[1] / times[0])
    ratio = total[1] / total[0]
    print(f"\nTime of the rows with a target {ratio:.1f} (15 {verdict(ratio <= 15)})")


if __name__ == "__main__":
    run_parts(stalls=stalls, tiny=tiny, minima=minima, cutoff=cutoff)
