"""`shrink_mps` and `unswap_mpo`, beside what a user would do instead.

python benchmarks/sifting.py [sizes] [swaps] [length] [large] [symmetry] [dmrg]
    [molecule] [unswap]
"""

import pickle
import runpy
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import networkx as nx
import numpy as np
import quimb.tensor as qtn
from matplotlib import pyplot as plt
from models import ground_state, wide_ground_state
from sifting_cases import (
    TUNED,
    UNSEEN,
    amplitudes,
    fiedler_order,
    greedy_unswap,
    molecular_mpo,
    numbers,
    plain_numbers,
    planted_mpo,
    regular,
)
from timing import (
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

FIDELITY = 0.9999
EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples/clifford_dmrg.py"))


def means(ratios: list) -> np.ndarray:
    return np.exp(np.log(ratios).mean(0))


def swept(psi: qtn.MatrixProductState, method: object) -> qtn.MatrixProductState:
    """After 8 greedy sweeps, whose own losses are not counted against them."""
    cutoff = (1 - FIDELITY) / (100 * psi.L)
    return fd.disentangle_mps(psi, 8, layout="sweep", method=method, cutoff=cutoff)[0]


def sizes() -> None:
    columns = "plain", '"clifford"', "Clifford(0.5)", "shrink_mps", "gates", "seconds"
    title = f"The numbers at the fidelity {FIDELITY}"
    header(title, "state", *columns, "time / Clifford(0.5)'s")
    ratios = []
    for name in TUNED | UNSEEN:
        psi = fd.as_mps(amplitudes(name))
        greedy = swept(psi, "clifford")
        half, rival = timed(swept, psi, fd.Clifford(0.5))
        (phi, gates), seconds = timed(fd.shrink_mps, psi, fidelity=FIDELITY)
        others = [plain_numbers(x, FIDELITY) for x in (psi, greedy, half)]
        ratios.append([*np.divide(others, numbers(phi)), seconds / rival])
        row(name, *others, numbers(phi), len(gates), seconds, seconds / rival)
    columns = "plain (12)", '"clifford" (2.2)', "Clifford(0.5) (1.45)", "time (2)"
    header("Geometric means of their numbers over ours, with targets", "", *columns)
    row("all", *means(ratios))
    row("unseen", *means(ratios[len(TUNED) :]))


def swaps() -> None:
    header("Swaps beside the Fiedler order", "state", "Fiedler", "swaps", "ratio")
    ratios = []
    for name in TUNED | UNSEEN:
        x = amplitudes(name)
        psi = fd.as_mps(x)
        ordered = fd.as_mps(x.reshape([2] * psi.L).transpose(fiedler_order(psi)))
        rival = plain_numbers(ordered, FIDELITY)
        ours = numbers(fd.shrink_mps(psi, fidelity=FIDELITY, gate_set="swap")[0])
        ratios.append(ours / rival)
        row(name, rival, ours, ours / rival)
    row("geometric mean", "", "", float(means(ratios)))

    header("Shuffled random chains", "sites", "dimension", "bond", "restored, of 8")
    for sites, d, bond in (16, 2, 2), (16, 2, 4), (14, 2, 8), (10, 3, 3):
        restored = 0
        for seed in range(8):
            chain = qtn.MPS_rand_state(sites, bond, d, seed=seed)
            x = np.asarray(chain.to_dense()).reshape([d] * sites)
            order = np.random.default_rng(seed).permutation(sites)
            psi = fd.as_mps(x.transpose(order), dims=d)
            own = numbers(fd.as_mps(x, dims=d, cutoff=1e-24))
            restored += numbers(fd.shrink_mps(psi, gate_set="swap")[0]) <= own
        row(sites, d, bond, restored)


def with_local_swaps(
    psi: qtn.MatrixProductState, layers: int, max_bond: int | None = None
) -> qtn.MatrixProductState:
    """The state after some layers in which each second gate is a swap."""
    rng, swap = np.random.default_rng(0), np.eye(4)[[0, 2, 1, 3]]
    bonds = [i for n in range(layers) for i in range(n % 2, psi.L - 1, 2)]
    gates = [(swap, (i, i + 1)) for i in bonds if rng.random() < 0.5]
    return fd.apply_gates(psi, gates, max_bond=max_bond, cutoff=1e-14)


def length() -> None:
    title = "A random chain of bond dimension 4, shuffled locally"
    header(title, "", "100 sites", "1000 sites", "ratio")
    chains = [qtn.MPS_rand_state(n, 4, normalize=False, seed=0) for n in (100, 1000)]
    calls = [
        partial(fd.shrink_mps, with_local_swaps(psi, 4), fidelity=FIDELITY)
        for psi in chains
    ]
    short, long = side_by_side(*calls, rounds=3)
    row("seconds", short, long, long / short)
    short, long = (peak_bytes(call) / 1e6 for call in calls)
    row("peak MB", short, long, long / short)


def lattice(rows: int, columns: int) -> nx.Graph:
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns))


def strip() -> qtn.MatrixProductState:
    """The Heisenberg model on 13 by 4 sites, from DMRG. ``results/`` stores it."""
    path = Path("results", "strip.pickle")
    if not path.exists():
        H = EXAMPLE["heisenberg"](lattice(13, 4))
        *_, (_, psi) = EXAMPLE["plain_dmrg"](H, [32, 64, 128, 256])
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(psi))
    return pickle.loads(path.read_bytes())


def large() -> None:
    columns = "bond", "plain", "Clifford(0.5)", "shrink_mps", "seconds", "its seconds"
    header("Long chains", "state", *columns, "peak memory / the state's")
    chain = ground_state("Heisenberg", 100)
    for name, psi in {
        "Heisenberg chain of 100": chain,
        "The same, shuffled locally": with_local_swaps(chain, 10, 256),
        "Heisenberg, 13 x 4": strip(),
    }.items():
        info: dict = {}
        call = partial(fd.shrink_mps, psi, fidelity=FIDELITY, info=info)
        _, seconds = timed(call)
        half, rival = timed(swept, psi, fd.Clifford(0.5))
        found = info["plain_size"], plain_numbers(half, FIDELITY), info["size"]
        copies = peak_bytes(call) / (8 * numbers(psi))
        row(name, psi.max_bond(), *found, seconds, rival, copies)


def tenpy_dmrg(rows: int, columns: int, bond: int) -> tuple[float, Any]:
    """The energy and the state of the Heisenberg model, by DMRG that conserves Sz."""
    import tenpy

    shape = {"lattice": "Square", "Lx": rows, "Ly": columns, "bc_y": "open"}
    model = tenpy.SpinModel(shape | {"conserve": "Sz"})
    neel = [["up", "down"][(x + y) % 2] for x in range(rows) for y in range(columns)]
    psi = tenpy.MPS.from_product_state(
        model.lat.mps_sites(), neel, unit_cell_width=rows
    )
    options = {"trunc_params": {"chi_max": bond}, "mixer": True, "max_trunc_err": None}
    options |= {
        "max_E_err": 1e-4,
        "max_S_err": 1.0,
        "mixer_params": {"disable_after": 3},
    }
    return tenpy.TwoSiteDMRGEngine(psi, model, options).run()


def symmetry() -> None:
    header("The Heisenberg chain of 40 at bond dimension 16", "gates", "infidelity")
    psi, info = wide_ground_state("Heisenberg", 40, 128), {}
    sweeps = fd.disentangle_mps(psi, 4, layout="sweep", method="clifford", cutoff=1e-14)
    for name, state in ("none", psi), ("4 Clifford sweeps", sweeps[0]):
        cut = fd.as_mps(state, max_bond=16)
        row(name, 1 - abs(cut.H @ state) ** 2)
    fd.shrink_mps(psi, max_bond=16, info=info)
    row("shrink_mps", info["discarded"])

    header("The numbers of the Heisenberg model on 5 x 4", "arrays", "plain", "shrunk")
    _, state = tenpy_dmrg(5, 4, 200)
    for name, flag in ("dense", False), ("block-sparse", True):
        psi = fd.as_mps(state, block_sparse=flag)
        fd.shrink_mps(psi, fidelity=FIDELITY, info=info)
        row(name, info["plain_size"], info["size"])

    header("TeNPy's DMRG with Sz, on 6 x 6", "bond dimension", "energy", "seconds")
    for bond in 64, 128:
        (energy, _), seconds = timed(tenpy_dmrg, 6, 6, bond)
        row(bond, f"{energy:.3f}", seconds)


def dmrg() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    rows = []
    for ax, name, graph, bonds, rival in [
        (axes[0], "3-regular graph of 32", regular(32, 0), [16, 32, 64, 128], 128),
        (axes[1], "another such graph", regular(32, 1), [16, 32, 64, 128], 128),
        (axes[2], "6 x 6", lattice(6, 6), [16, 32, 48, 64, 128], 48),
    ]:
        H = EXAMPLE["heisenberg"](graph)
        plain = EXAMPLE["draw"](ax, "plain DMRG", EXAMPLE["plain_dmrg"](H, bonds))
        ours = EXAMPLE["draw"](ax, "with gates", EXAMPLE["sifted_dmrg"](H, 16))[-1]
        ax.set(title=name)
        others = [list(EXAMPLE["sifted_dmrg"](H, 16, n))[-1][0] for n in (1, 2, 3)]
        points = plain[1], plain[bonds.index(rival)], plain[-1], ours
        cells = [f"{energy:.3f} ({seconds:.0f} s)" for seconds, energy in points]
        met = ours[1] < points[1][1] and (rival == 48 or ours[0] < points[1][0])
        rows.append([name, *cells, np.round(others, 3), verdict(met)])
    columns = "plain at 32", "at the target's bond", "at 128", "with gates at 32"
    header("The Heisenberg model's energy", "graph", *columns, "other seeds", "target")
    for cells in rows:
        row(*cells)
    save_picture(figure, "clifford_dmrg.png")


def molecule() -> None:
    """DMRG for N2 in the frame of gates, beside a larger bond dimension."""
    H0, exact = molecular_mpo("N 0 0 0; N 0 0 1.1", frozen=2)
    hartree_fock = qtn.MPS_computational_state("1" * 10 + "0" * 6)
    start = hartree_fock + 0.1 * qtn.MPS_rand_state(16, 7, seed=0)

    def in_frame(options: dict) -> tuple[float, int]:
        _, phi = EXAMPLE["solve"](H0, 16, start)
        phi, gates = fd.shrink_mps(phi, max_bond=8, **options)
        H = fd.transform_operator(H0, gates)
        return EXAMPLE["solve"](H, 16, phi)[0], H.max_bond()

    def plain(bonds: list[int]) -> tuple[float, int]:
        psi = start
        for bond in bonds:
            energy, psi = EXAMPLE["solve"](H0, bond, psi)
        return energy, H0.max_bond()

    columns = "gates", "bond", "MPO's bond", "error, hartree", "seconds"
    header("N2 in STO-3G, on 16 qubits", *columns)
    for name, bond, run in [
        ("none", 16, partial(plain, [16, 16])),
        ("Clifford", 16, partial(in_frame, {})),
        ("fermionic swaps", 16, partial(in_frame, {"parities": [0, 1]})),
        # A start from the state of bond dimension 16 would stall at 2e-3.
        ("none", 64, partial(plain, [64])),
    ]:
        (energy, mpo_bond), seconds = timed(run)
        row(name, bond, mpo_bond, energy - exact, seconds)


def unswap() -> None:
    columns = "numbers", "planted", "unswap_mpo", "quimb's greedy swaps"
    times = "seconds", "/ our greedy sweeps (3)", "/ quimb's"
    header("A layer of gates with shuffled legs", "qubits", "bond", *columns, *times)
    for qubits, bond in (16, 64), (32, 64), (32, 256), (56, 64), (56, 256):
        for seed in range(2):
            M, planted = planted_mpo(qubits, bond, seed)
            call = partial(fd.unswap_mpo, M, cutoff=1e-12)

            def greedy(call: partial = call) -> None:
                sift = "quimb_fastdis.mps.sift.search.Search.sift"
                with mock.patch(sift, lambda *_: []):
                    call()

            ours, first = side_by_side(call, greedy, rounds=3)
            rival, seconds = timed(greedy_unswap, M)
            found = numbers(M), planted, numbers(call()[0]), numbers(rival)
            row(qubits, M.max_bond(), *found, ours, ours / first, ours / seconds)


if __name__ == "__main__":
    run_parts(
        sizes=sizes,
        swaps=swaps,
        length=length,
        large=large,
        symmetry=symmetry,
        dmrg=dmrg,
        molecule=molecule,
        unswap=unswap,
    )
