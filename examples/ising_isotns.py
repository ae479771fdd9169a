"""TEBD² for the transverse-field Ising model, with each method of disentangling."""

import numpy as np
import quimb as qu
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

EXACT = -57.8243697764  # from exact diagonalisation

X, Z = qu.pauli("X").real, qu.pauli("Z").real
ham = qtn.LocalHam2D(4, 4, H2=-np.kron(Z, Z), H1=-3.5 * X)
start = qtn.PEPS.product_state([[np.ones(2)] * 4] * 4)
default = fd.Converged(alpha=0.5, max_iterations=30, tol=1e-4)
curves = [
    ("identity", "identity", "C7"),
    ("fast", "fast", "C0"),
    ("lowdin", "lowdin", "C1"),
    ("polished", "polished", "C2"),
    ("truncating (the default)", default, "C3"),
]

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
for label, method, color in curves:
    info = {}
    fd.tebd2(
        start,
        ham,
        0.05,
        12,
        max_bond=2,
        max_center_bond=4,
        method=method,
        seed=0,
        info=info,
    )
    errors = 1 - np.array(info["energies"]) / EXACT
    ax.semilogy(range(1, 13), errors, "o-", color=color, label=label, markersize=4)
    print(f"{label}: relative energy error {errors[-1]:.1e}")
ax.set(
    xlabel="steps of 0.05",
    ylabel="relative energy error",
    title="4x4, bond dimensions (2, 4)",
)
figure.legend(loc="outside lower center", ncols=5, fontsize=8)
figure.savefig("ising_isotns.png")
