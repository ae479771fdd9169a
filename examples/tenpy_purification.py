"""Our gate inside TeNPy: a purification in real time, against exact diagonalisation.

A spin in the middle of a Heisenberg chain is raised, and its Sz spreads. Gates on the
ancillas change nothing that can be measured, but they decide what a truncation loses
(Hauschild et al., arXiv:1711.01288).
"""

import time

import numpy as np
import quimb as qu
import tenpy
from matplotlib import pyplot as plt
from tenpy.algorithms import disentangler
from tenpy.linalg import np_conserved as npc
from tenpy.networks.purification_mps import PurificationMPS

import quimb_fastdis as fd

STEP = 0.1
STEPS_PER_POINT = 5


class OurGate(disentangler.Disentangler):
    """Finds the gate on the ancillas q0 and q1 of TeNPy's two-site tensor."""

    def __call__(self, theta):
        legs = [theta.get_leg("q0"), theta.get_leg("q1")]
        dims = [leg.ind_len for leg in legs]
        T = theta.transpose(["q0", "q1", "vL", "p0", "p1", "vR"]).to_ndarray()
        A = T.reshape(dims[0] * dims[1], T.shape[2] * T.shape[3], -1)
        options = dict(self.parent.options["our_gate"])
        if theta.chinfo.qnumber:  # the ancillas are in TeNPy's own order
            options["charges"] = {n: x.qconj * x.to_qflat() for n, x in enumerate(legs)}
            groups = ["U1" if n == 1 else f"Z{n}" for n in theta.chinfo.mod]
            options["symmetry"] = "".join(groups)
        U = fd.find_disentangler(A, dims, **options).reshape(dims * 2)
        legs += [leg.conj() for leg in legs]
        U = npc.Array.from_ndarray(U, legs, labels=["q0", "q1", "q0*", "q1*"])
        return npc.tensordot(U, theta, [["q0*", "q1*"], ["q0", "q1"]]), U


disentangler.disentanglers_atom_parse_dict["ours"] = OurGate


def simulate(length, bond, points, gate, beta=0.0, conserve="Sz", seed=0):
    """⟨Sz⟩ by time and site. ``gate`` is TeNPy's name, or one of our methods."""
    model = tenpy.SpinChain({"L": length, "conserve": conserve})
    psi = PurificationMPS.from_infiniteT(model.lat.mps_sites(), unit_cell_width=length)
    limits = {"chi_max": bond, "svd_min": 1e-10}
    if beta:
        cooling = {"dt": 0.025, "trunc_params": dict(limits)}
        tenpy.PurificationTEBD(psi, model, cooling).run_imaginary(beta / 2)
    psi.apply_local_op(length // 2, "Sp", unitary=False, renormalize=True)
    options = {"dt": STEP, "N_steps": STEPS_PER_POINT, "order": 2}
    options |= {"trunc_params": limits, "disentangle": gate}
    if gate not in (None, "backwards", "renyi"):
        options["disentangle"] = "ours"
        options["our_gate"] = {"method": gate, "seed": np.random.default_rng(seed)}
    engine = tenpy.PurificationTEBD(psi, model, options)
    values = []
    for _ in range(points):
        engine.run()
        values.append(psi.expectation_value("Sz"))
    return np.array(values)


def exact(length, points, beta=0.0):
    """The result of `simulate`, by diagonalising each sector of the total Sz."""
    H = qu.ham_heis(length, cyclic=False, sparse=True).real.tocsr()
    spins = 0.5 - (np.arange(2**length)[:, None] >> np.arange(length)[::-1]) % 2
    raising = qu.ikron(qu.spin_operator("+"), [2] * length, length // 2, sparse=True)
    sectors = [spins.sum(1) == total for total in np.unique(spins.sum(1))]
    spectra = [np.linalg.eigh(H[rows][:, rows].toarray()) for rows in sectors]
    values = np.zeros((points, length))
    norm = 0.0
    for n in range(length):  # S⁺ leads from each sector to the next
        (E, V), (energies, vectors) = spectra[n : n + 2]
        raised = raising.real.tocsr()[sectors[n + 1]][:, sectors[n]] @ V
        root = vectors.T @ raised * np.exp(-beta * E / 2)  # of the density matrix
        norm += (root**2).sum()
        for point in range(points):
            phases = np.exp(-1j * energies * STEP * STEPS_PER_POINT * (point + 1))
            weights = (abs(vectors @ (phases[:, None] * root)) ** 2).sum(1)
            values[point] += weights @ spins[sectors[n + 1]]
    return values / norm


def main(length=12, bond=32, points=12):
    expected = exact(length, points)
    times = STEP * STEPS_PER_POINT * np.arange(1, points + 1)
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for label, gate, color in [
        ("no gate", None, "C7"),
        ("TeNPy's backwards", "backwards", "C8"),
        ("TeNPy's renyi", "renyi", "C9"),
        ("polished", "polished", "C2"),
    ]:
        start = time.perf_counter()
        errors = abs(simulate(length, bond, points, gate) - expected).max(1)
        seconds = time.perf_counter() - start
        print(f"{label}: the largest error is {errors.max():.1e}, in {seconds:.0f} s")
        ax.semilogy(times, errors, "o-", color=color, label=label, markersize=3)
    ax.set(xlabel="time", ylabel="largest error of ⟨Sz⟩")
    ax.set_title(f"{length} spins at infinite temperature, bond dimension {bond}")
    ax.legend()
    figure.savefig("tenpy_purification.png")


if __name__ == "__main__":
    main()
