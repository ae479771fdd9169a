"""The infidelity at a small bond dimension, with gates and by plain truncation.

python benchmarks/bonds.py [fit] [storage] [clifford] [tenpy] [length] [picture]
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import quimb.tensor as qtn
from models import chain_hamiltonian, ground_state, purification, quenched_neel
from timing import COLORS, header, row, run_parts, save_picture, timed, verdict

import quimb_fastdis as fd

SWEEPS = partial(
    fd.disentangle_mps, layers=4, layout="sweep", method="clifford", cutoff=1e-14
)
COLUMNS = "state", "bond", "plain", "with gates", "factor", "seconds", "target"


def truncated(psi: qtn.TensorNetwork, bond: int) -> qtn.TensorNetwork:
    small = psi.copy()
    small.compress(max_bond=bond, cutoff=0.0)
    return small


def infidelity(x: qtn.TensorNetwork, y: qtn.TensorNetwork) -> float:
    return float(1 - abs(x.H @ y) ** 2 / abs((x.H @ x) * (y.H @ y)))


def loss(psi: qtn.TensorNetwork, bond: int) -> float:
    return infidelity(truncated(psi, bond), psi)


def compressed_loss(psi: qtn.TensorNetwork, bond: int) -> tuple[float, float]:
    """Measured by applying the gates with quimb, and the seconds."""
    (phi, gates), seconds = timed(fd.compress_mps, psi, bond, 4, seed=0)
    gated = psi.copy()
    leg = psi.lower_ind if isinstance(psi, qtn.MatrixProductOperator) else psi.site_ind
    for gate, sites in gates:
        gated.canonicalize_(sites)
        gated.gate_inds_(gate, [leg(i) for i in sites], contract="split", cutoff=1e-16)
    return infidelity(phi, gated), seconds


def fit() -> None:
    header("compress_mps, 4 layers", *COLUMNS)
    for name, psi, target in [
        ("Néel state after Heisenberg time 2.5, 16", quenched_neel(16, 2.5), 200),
        ("Ising, 20", ground_state("Ising", 20), 15),
        ("Ising purification at beta 4, 16", purification(16, 4), 10),
        ("Heisenberg, 20", ground_state("Heisenberg", 20), 2),
        ("Ising, 100", ground_state("Ising", 100), 1),
        ("Heisenberg, 50", ground_state("Heisenberg", 50), 1),
    ]:
        plain, (ours, seconds) = loss(psi, 4), compressed_loss(psi, 4)
        met = verdict(plain / ours >= target and seconds < 30)
        row(name, 4, plain, ours, plain / ours, seconds, f"{target} {met}")


def storage() -> None:
    header(
        "The quench, at equal storage",
        "numbers: phi and gates",
        "infidelity",
        "plain: bond dimension",
        "numbers",
        "infidelity",
        "factor",
    )
    psi, info = quenched_neel(16, 2.5), {}
    phi, gates = fd.compress_mps(psi, 4, 4, seed=0, info=info)
    ours = sum(t.size for t in phi) + sum(gate.size for gate, _ in gates)
    sizes = {bond: sum(t.size for t in truncated(psi, bond)) for bond in range(4, 16)}
    bond = min(bond for bond in sizes if sizes[bond] >= ours)
    plain = loss(psi, bond)
    row(ours, info["discarded"], bond, sizes[bond], plain, plain / info["discarded"])


def energy(
    H: qtn.MatrixProductOperator, start: qtn.MatrixProductState, bond: int
) -> float:
    dmrg = qtn.DMRG2(H, bond_dims=[bond], cutoffs=1e-14, p0=truncated(start, bond))
    dmrg.solve(tol=1e-10, max_sweeps=12)
    # The state's own energy: DMRG's is taken before its last truncation.
    return float(dmrg.state.H @ H.apply(dmrg.state) / (dmrg.state.H @ dmrg.state))


def exact_energy(model: str, sites: int) -> float:
    """Both chains are free fermions."""
    if model == "XX":
        return float(
            np.minimum(np.cos(np.pi * np.arange(1, sites + 1) / (sites + 1)), 0).sum()
        )
    return float(1 - 1 / np.sin(np.pi / (4 * sites + 2)))


def clifford() -> None:
    header(
        "4 Clifford sweeps",
        *COLUMNS,
        "DMRG's energy error: plain",
        "with gates",
        "factor",
        "30x target",
        "MPO bond",
    )
    for model, sites, target in ("Ising", 50, 50), ("XX", 40, 50), ("Ising", 100, 1):
        psi, H = ground_state(model, sites), chain_hamiltonian(model, sites)
        (phi, gates), seconds = timed(SWEEPS, psi)
        plain, ours, transformed = (
            loss(psi, 8),
            loss(phi, 8),
            fd.transform_operator(H, gates),
        )
        before, after = (
            energy(*pair, 8) - exact_energy(model, sites)
            for pair in ((H, psi), (transformed, phi))
        )
        row(
            *(
                f"{model}, {sites}",
                8,
                plain,
                ours,
                plain / ours,
                seconds,
                f"{target} {verdict(plain >= target * ours)}",
            ),
            *(
                before,
                after,
                before / after,
                verdict(before >= 30 * after),
                transformed.max_bond(),
            ),
        )


def tenpy() -> None:
    from tenpy.algorithms.disentangler import RenyiDisentangler
    from tenpy.linalg.np_conserved import Array

    options = SimpleNamespace(get=lambda key, default, *_: default)
    peer = RenyiDisentangler(SimpleNamespace(options=options))

    def their_gate(A: np.ndarray, dims: tuple[int, int], rng: object) -> np.ndarray:
        shape = (*dims, A.shape[1], 1, 1, A.shape[2])
        theta = Array.from_ndarray_trivial(
            A.reshape(shape), labels=["q0", "q1", "vL", "p0", "p1", "vR"]
        )
        U = Array.from_ndarray_trivial(
            np.eye(4).reshape(dims * 2), float, ["q0", "q1", "q0*", "q1*"]
        )
        U.legs = [*theta.legs[:2], *(leg.conj() for leg in theta.legs[:2])]
        before = np.inf
        for _ in range(20):  # its default limit and tolerance
            entropy, U = peer.iter(theta, U)
            if abs(before - entropy) < 1e-10:
                break
            before = entropy
        return U.transpose(["q0", "q1", "q0*", "q1*"]).to_ndarray().reshape(4, 4)

    M = purification(16, 4)
    theirs = fd.disentangle_mps(M, 4, method=their_gate, cutoff=1e-14)[0]
    header(
        "The purification, 4 layers",
        "bond",
        "plain",
        "TeNPy's Rényi gates",
        "compress_mps",
    )
    for bond in 4, 8:
        row(bond, loss(M, bond), loss(theirs, bond), compressed_loss(M, bond)[0])


def length() -> None:
    header(
        "Seconds from bond 8",
        "sites",
        "compress_mps, 2 layers, 30 iterations",
        "4 Clifford sweeps",
    )
    for sites in 100, 1000:
        psi = qtn.MPS_rand_state(sites, 8, normalize=False, seed=0)
        fitting = timed(fd.compress_mps, psi, 4, 2, max_iterations=30, seed=0)[1]
        row(sites, fitting, timed(SWEEPS, psi, max_bond=16)[1])


def picture() -> None:
    from matplotlib import pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    states = {
        "Ising ground state, 50 sites": ground_state("Ising", 50),
        "Néel quench, 16 sites": quenched_neel(16, 2.5),
    }
    bonds = 2, 3, 4, 6, 8
    for ax, (name, psi) in zip(axes, states.items()):
        swept = SWEEPS(psi)[0]
        curves = [
            ("plain truncation", COLORS["identity"], [loss(psi, b) for b in bonds]),
            ("4 Clifford sweeps", COLORS["clifford"], [loss(swept, b) for b in bonds]),
            (
                "compress_mps, 4 layers",
                "C9",
                [compressed_loss(psi, b)[0] for b in bonds],
            ),
        ]
        for label, color, losses in curves:
            ax.semilogy(bonds, losses, "o-", color=color, label=label)
        ax.set(xlabel="bond dimension", title=name)
    axes[0].set_ylabel("infidelity")
    axes[0].legend()
    save_picture(figure, "bonds.png")


if __name__ == "__main__":
    run_parts(
        fit=fit,
        storage=storage,
        clifford=clifford,
        tenpy=tenpy,
        length=length,
        picture=picture,
    )
