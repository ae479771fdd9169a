"""The polished and converged methods beside their peers.

python benchmarks/refine.py [table] [losses] [start] [tenpy] [pymanopt] [picture]
"""

import contextlib
import io
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from types import SimpleNamespace

import numpy as np
import quimb.tensor as qtn
from minimum import lowest_unitary
from models import HUBBARD_CHARGES, two_site_tensors
from reference import TABLE_ROWS, entropy, projected_polar, table_tensor
from timing import (
    COLORS,
    header,
    row,
    run_parts,
    save_picture,
    side_by_side,
    timed,
    verdict,
)

import quimb_fastdis as fd

RNG = np.random.default_rng(0)


def cases(
    family: str, chi1: int, chi3: int, count: int
) -> list[tuple[np.ndarray, float]]:
    """Tensors, each with the least entropy found for it."""
    tensors = [table_tensor(RNG, family, chi1, chi3) for _ in range(count)]
    dims = chi1, chi1
    return [(A, entropy(lowest_unitary(A, dims, RNG), A, dims)) for A in tensors]


def excess(sample: list[tuple[np.ndarray, float]], chi: int, method: object) -> float:
    """The mean entropy above the minimum, in percent."""
    found = partial(fd.find_disentangler, dims=(chi, chi), method=method, seed=RNG)
    ratios = [entropy(found(A), A, (chi, chi)) / least for A, least in sample]
    return 100 * float(np.mean(ratios) - 1)


def table() -> None:
    methods = "fast", "lowdin", "polished", "converged"
    columns = "tensor", "(chi1, chi3)", *methods, "projected polar", "5% target"
    header("Entropy above the minimum, %", *columns)
    counts = {2: 100, 4: 60, 8: 12, 16: 3}
    between = [(family, 8, 8) for family in ("random", "1/n", "2^-n", "products")]
    for family, chi1, chi3 in TABLE_ROWS + between:
        sample = cases(family, chi1, chi3, counts[chi1])
        figures = [
            excess(sample, chi1, method) for method in (*methods, projected_polar)
        ]
        cells = (f"{x:.2f}" for x in figures)
        row(family, (chi1, chi3), *cells, verdict(figures[2] <= 5))


def losses() -> None:
    """Where a method ends above no gate at all, or in a local minimum."""
    header("20 random MPS of 12 qubits", "method", "mean entropy", "draws above none")
    states = [qtn.MPS_rand_state(12, 8, seed=seed) for seed in range(20)]
    sites = states[0].site_inds
    legs = sites[5:7], sites[:5], sites[7:]
    before = np.array([fd.entanglement_entropy(psi, sites[:6]) for psi in states])
    for method in "identity", "fast", "lowdin", "polished":
        outs = [fd.fast_disentangle(x, *legs, method=method, seed=0) for x in states]
        after = np.array([fd.entanglement_entropy(out, sites[:6]) for out in outs])
        row(method, after.mean(), sum(after > before + 1e-9))

    columns = "U", "method", "real", "conserving", "complex"
    header(
        "Hubbard chain, middle bond: % above the least entropy, worst seed", *columns
    )
    conserving = {"charges": HUBBARD_CHARGES, "symmetry": "U1U1"}
    for coupling in 1, 4, 8:
        A = two_site_tensors("Hubbard", coupling)[-1]
        least = entropy(lowest_unitary(A + 0j, (4, 4), RNG), A, (4, 4))
        for method in "polished", "converged":
            cells = []
            for tensor, options in (A, {}), (A, conserving), (A + 0j, {}):
                find = partial(fd.find_disentangler, tensor, (4, 4), method=method)
                gates = [find(seed=seed, **options) for seed in range(10)]
                worst = max(entropy(U, A, (4, 4)) for U in gates)
                cells.append(f"{100 * (worst / least - 1):.1f}")
            row(coupling, method, *cells)


def start() -> None:
    header(
        "Iterations of Converged to within 1% of its end",
        "tensor",
        "chi",
        "from the identity",
        "from its own start",
        "ratio",
    )
    for family in "random", "2^-n":
        for chi, count in (4, 30), (8, 10):
            needed = []
            for _ in range(count):
                A, reports = table_tensor(RNG, family, chi, chi), [{}, {}]
                for init, info in zip(("identity", "fast"), reports):
                    fd.find_disentangler(
                        A,
                        (chi, chi),
                        method=fd.Converged(init=init),
                        seed=RNG,
                        info=info,
                    )
                costs = [np.array(info["cost_history"]) for info in reports]
                goal = 1.01 * max(history[-1] for history in costs)
                needed.append([np.argmax(history <= goal) for history in costs])
            cold, warm = np.mean(needed, axis=0)
            row(family, chi, cold, warm, cold / warm)


def tenpy() -> None:
    from tenpy.algorithms.disentangler import RenyiDisentangler
    from tenpy.linalg.np_conserved import Array

    options = SimpleNamespace(get=lambda key, default, *_: default)
    peer = RenyiDisentangler(SimpleNamespace(options=options))

    def steps(A: np.ndarray, chi: int) -> Iterator[Array]:
        labels = ["q0", "q1", "vL", "p0", "p1", "vR"]
        theta = Array.from_ndarray_trivial(
            A.reshape(chi, chi, chi, 1, 1, chi), dtype=complex, labels=labels
        )
        eye = np.eye(chi * chi).reshape((chi,) * 4)
        U = Array.from_ndarray_trivial(eye, complex, ["q0", "q1", "q0*", "q1*"])
        U.legs = [*theta.legs[:2], *(leg.conj() for leg in theta.legs[:2])]
        for _ in range(300):
            U = peer.iter(theta, U)[1]
            yield U

    def their_steps(A: np.ndarray, chi: int) -> Iterator[np.ndarray]:
        for U in steps(A, chi):
            yield U.transpose(["q0", "q1", "q0*", "q1*"]).to_ndarray()

    def steps_needed(unitaries: Iterable, A: np.ndarray, chi: int, least: float) -> int:
        reached = (entropy(U, A, (chi, chi)) <= 1.05 * least for U in unitaries)
        return next(n for n, near in enumerate(reached, 1) if near)

    header(
        "Time to the first step within 5% of the minimum, on random tensors",
        *("chi", "TeNPy: steps", "ms", "polished: steps", "ms", "ratio", "target"),
        *("with its own stopping rule: excess, %", "ms", "ratio"),
    )
    for chi, count, target in (4, 20, 5), (8, 10, 5), (16, 3, 2):
        sample, results = cases("random", chi, chi, count), []
        for A, least in sample:
            find = partial(fd.find_disentangler, A, (chi, chi), seed=0)
            our_steps = (find(method=fd.Polished(n, tol=0)) for n in range(300))
            m = steps_needed(their_steps(A, chi), A, chi, least)
            n = steps_needed(our_steps, A, chi, least) - 1  # the start may be enough
            times = side_by_side(
                lambda A=A, chi=chi, m=m: list(islice(steps(A, chi), m)),
                partial(find, method=fd.Polished(n, tol=0)),
                partial(find, method="polished"),
                rounds=5,
            )
            results.append((m, n, *(1e3 * t for t in times)))
        m, n, theirs, ours, default = np.mean(results, axis=0).tolist()
        met = f"{target} {verdict(theirs / ours >= target)}"
        above = excess(sample, chi, "polished")
        row(
            chi,
            m,
            theirs,
            n,
            ours,
            theirs / ours,
            met,
            above,
            default,
            theirs / default,
        )


def pymanopt() -> None:
    from tensor_disentangler import disentangle, von_neumann

    header(
        "Time to tensor-disentangler's final von Neumann entropy, on real tensors",
        *("chi", "its entropy", "its seconds", "ours at the end", "our seconds"),
        *("reached", "median ratio", "10x target"),
    )
    for chi, count in (4, 9), (8, 5), (12, 3):
        dims, results = (chi, chi), []
        for seed in range(count):
            A = table_tensor(RNG, "random", chi, chi, real=True)
            with contextlib.redirect_stdout(io.StringIO()):
                (_, _, s, _), theirs = timed(
                    disentangle,
                    A.reshape((chi,) * 4),
                    [0, 1],
                    [0, 2],
                    objective=von_neumann,
                )
            p = np.ravel(s)[np.ravel(s) > 0] ** 2
            goal = float(-p @ np.log(p))
            results.append((goal, theirs, *time_to_reach(A, dims, goal, seed)))
        goal, theirs, final, ours = np.transpose(results)
        ratio, reached = float(np.median(theirs / ours)), np.isfinite(ours).sum()
        row(
            *(chi, goal.mean(), np.median(theirs), final.mean(), np.median(ours)),
            *(f"{reached} of {count}", ratio, verdict(ratio >= 10)),
        )


def time_to_reach(
    A: np.ndarray, dims: tuple[int, int], goal: float, seed: int
) -> tuple[float, float]:
    """Our final entropy, and the seconds until ``goal``, with restarts on the clock."""
    spent, finals = 0.0, []
    for attempt in range(10):
        find = partial(fd.find_disentangler, A, dims, seed=100 * seed + attempt)
        info: dict = {}
        U, seconds = timed(find, method="converged", info=info)
        finals.append(entropy(U, A, dims))
        if finals[-1] <= goal * (1 + 1e-6):
            needed = int(np.argmax(np.array(info["cost_history"]) <= goal * (1 + 1e-6)))
            call = partial(find, method=fd.Converged(max_iterations=needed))
            return finals[0], spent + side_by_side(call, rounds=3)[0]
        spent += seconds
    return finals[0], np.inf


def picture() -> None:
    from matplotlib import pyplot as plt

    figure, axes = plt.subplots(
        1, 2, figsize=(8, 3.4), sharey=True, layout="constrained"
    )
    curves = {
        "fast": ("1, 4, 16 tries", [fd.Fast(tries=n) for n in (1, 4, 16)]),
        "lowdin": ("1, 4 tries", [fd.Fast(n, orthogonalize="lowdin") for n in (1, 4)]),
        "polished": ("1, 2, all steps", [fd.Polished(n) for n in (1, 2, 30)]),
        "converged": (
            "1, 3, 10 iterations",
            [fd.Converged(max_iterations=n) for n in (1, 3, 10)],
        ),
    }
    for ax, family in zip(axes, ("random", "2^-n")):
        sample = cases(family, 8, 8, 10)
        for name, (efforts, methods) in curves.items():
            find = partial(fd.find_disentangler, sample[0][0], (8, 8), seed=RNG)
            times = side_by_side(*(partial(find, method=m) for m in methods), rounds=5)
            above = [excess(sample, 8, method) for method in methods]
            ax.loglog(
                1e3 * np.array(times),
                above,
                "o-",
                color=COLORS[name],
                label=f"{name}: {efforts}",
            )
        title = "Gaussian" if family == "random" else "singular values $2^{-n}$"
        ax.set(xlabel="time (ms)", title=f"{title}, all legs 8")
    axes[0].set_ylabel("entropy above the minimum (%)")
    figure.legend(
        handles=axes[0].lines, loc="outside upper center", ncols=4, fontsize=8
    )
    save_picture(figure, "methods.png")


if __name__ == "__main__":
    run_parts(
        table=table,
        losses=losses,
        start=start,
        tenpy=tenpy,
        pymanopt=pymanopt,
        picture=picture,
    )
