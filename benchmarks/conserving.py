"""Gates that conserve a charge, beside free gates and beside TeNPy.

python benchmarks/conserving.py [optimum] [layer] [gate] [tenpy]
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice, product
from types import SimpleNamespace
from typing import Any

import numpy as np
import quimb.tensor as qtn
from models import HUBBARD_CHARGES, two_site_tensors
from reference import entropy
from timing import header, row, run_parts, side_by_side, verdict

import quimb_fastdis as fd

CHARGES = {
    "XXZ": {"charges": [1, -1]},
    "Hubbard": {"charges": HUBBARD_CHARGES, "symmetry": "U1U1"},
}


def reached(A: np.ndarray, method: object, **options: Any) -> float:
    dims = (round(len(A) ** 0.5),) * 2
    U = fd.find_disentangler(A, dims, method=method, **{"seed": 0} | options)
    return float(entropy(U, A, dims))


def optimum() -> None:
    header(
        "Converged with charges, in % above a free gate",
        "model",
        "by bond, from the end",
    )
    for model, couplings in ("XXZ", (0, 0.5, 1, 2.5)), ("Hubbard", (1, 4, 8)):
        for coupling in couplings:
            cells = []
            for A in two_site_tensors(model, coupling):
                free = min(reached(A, "converged", seed=seed) for seed in range(3))
                ours = reached(A, "converged", **CHARGES[model])
                cells.append(f"{100 * (ours / free - 1):.1f}")
            row(f"{model}, {coupling}", ", ".join(cells))


def layer() -> None:
    columns = "charges", "bond", "dtype", "free, ms", "conserving, ms", "ratio"
    header("A polished layer on 40 sites", *columns, "4x target")
    for model, bond, dtype in product(CHARGES, (8, 32), (float, complex)):
        options = CHARGES[model]
        psi = qtn.MPS_rand_state(40, bond, len(options["charges"]), dtype=dtype, seed=0)
        run = partial(
            fd.disentangle_mps, psi, 1, max_bond=bond, method="polished", seed=0
        )
        free, ours = side_by_side(run, partial(run, **options), rounds=9)
        times = 1e3 * free, 1e3 * ours, ours / free
        row(model, bond, dtype.__name__, *times, verdict(ours <= 4 * free))


def gate() -> None:
    columns = "(chi1, chi3)", "dtype", "free, ms", "conserving, ms", "ratio"
    header("One fast gate that conserves Sz", *columns)
    rng = np.random.default_rng(0)
    for bond, dtype in product((2, 16, 128, 640), (float, complex)):
        A = rng.normal(size=(4, bond, bond)).astype(dtype)
        if dtype is complex:
            A += 1j * rng.normal(size=A.shape)
        run = partial(fd.find_disentangler, A, (2, 2), seed=rng)
        free, ours = side_by_side(run, partial(run, **CHARGES["XXZ"]), rounds=15)
        row(f"(2, {bond})", dtype.__name__, 1e3 * free, 1e3 * ours, ours / free)


def tenpy_tensors(model: str) -> Iterator[Any]:
    """Two-site tensors of a ground state by DMRG, with charges, as TeNPy wants them."""
    import tenpy

    if model == "XXZ":
        chain = tenpy.SpinChain({"L": 20, "Jz": 0.5, "conserve": "Sz"})
    else:
        chain = tenpy.FermiHubbardChain({"L": 12, "U": 4.0})
    psi = tenpy.MPS.from_lat_product_state(chain.lat, [["up"], ["down"]])
    options = {"mixer": True, "trunc_params": {"chi_max": 32}, "max_trunc_err": 1}
    tenpy.TwoSiteDMRGEngine(psi, chain, options).run()
    for i in range(psi.L // 2 - 2, psi.L // 2 + 2):
        theta = psi.get_theta(i, 2).replace_labels(["p0", "p1"], ["q0", "q1"])
        theta = theta.add_trivial_leg(0, "p0").add_trivial_leg(0, "p1")
        yield theta.transpose(["q0", "q1", "vL", "p0", "p1", "vR"])


def tenpy() -> None:
    from tenpy.algorithms.disentangler import RenyiDisentangler
    from tenpy.linalg import np_conserved as npc
    from tenpy.linalg.random_matrix import O_close_1

    np.random.seed(0)  # TeNPy's source of random gates
    defaults = SimpleNamespace(get=lambda key, default, *_: default)
    peer = RenyiDisentangler(SimpleNamespace(options=defaults))
    labels = ["q0", "q1", "q0*", "q1*"]

    def steps(theta: Any) -> Iterator[Any]:
        U = npc.outer(*(npc.eye_like(theta, q, [q, f"{q}*"]) for q in ("q0", "q1")))
        for _ in range(100):
            U = peer.iter(theta, U)[1]
            yield U

    def scrambled(theta: Any) -> Any:
        pipe = npc.LegPipe(theta.legs[:2])
        gate = npc.Array.from_func_square(partial(O_close_1, a=10), pipe).split_legs()
        gate.iset_leg_labels(labels)
        return npc.tensordot(gate, theta, [labels[2:], labels[:2]])

    columns = (
        "model",
        "entropy: TeNPy",
        "polished",
        "TeNPy: steps",
        "ms",
        "ours, ms",
        "ratio",
    )
    header(
        "Time to within 1% of the higher end, after a random conserving gate", *columns
    )
    for model in CHARGES:
        results = []
        for theta in [scrambled(x) for x in tenpy_tensors(model) for _ in range(3)]:
            d, _, a, _, _, b = theta.shape
            A = theta.to_ndarray().reshape(d * d, a, b)
            options = {
                "charges": theta.legs[0].to_qflat(),
                "symmetry": "U1" * theta.chinfo.qnumber,
            }
            theirs = [
                entropy(U.transpose(labels).to_ndarray(), A, (d, d))
                for U in steps(theta)
            ]
            ours = reached(A, "polished", **options)
            goal = 1.01 * max(min(theirs), ours)
            count = 1 + int(np.argmax(np.array(theirs) <= goal))
            slow, fast = side_by_side(
                lambda theta=theta, count=count: list(islice(steps(theta), count)),
                partial(
                    fd.find_disentangler,
                    A,
                    (d, d),
                    method="polished",
                    seed=0,
                    **options,
                ),
                rounds=5,
            )
            results.append((min(theirs), ours, count, 1e3 * slow, 1e3 * fast))
        means = np.mean(results, axis=0).tolist()
        row(model, *means, means[3] / means[4])


if __name__ == "__main__":
    run_parts(optimum=optimum, layer=layer, gate=gate, tenpy=tenpy)
