"""Find the critical Ising ring's ground state as a MERA, and plot its correlations."""

import numpy as np
import quimb as qu
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

L = 64
X, Z = qu.pauli("X").real, qu.pauli("Z").real
ham = qtn.LocalHam1D(L, H2=-np.kron(Z, Z), H1=-X, cyclic=True)

info = {}
mera = fd.mera_ground_state(ham, max_bond=4, seed=0, info=info)
exact_energy = -2 / np.sin(np.pi / (2 * L))
print(f"Relative energy error: {1 - info['energy'] / exact_energy:.1e}")


def correlation(i, j):
    """<Z_i Z_j>. Outside the two sites' causal cones, all tensors cancel."""
    cone = mera.select_any([mera.site_tag(i), mera.site_tag(j)])
    gated = cone.gate(Z, i).gate(Z, j)
    return (cone.H & gated).contract(all, optimize="greedy")


def exact_correlation(distance):
    """A determinant of free fermions (Pfeuty, Annals of Physics 57, 79)."""
    steps = np.subtract.outer(np.arange(distance), np.arange(distance))
    return np.linalg.det(1 / (L * np.sin(np.pi * (2 * steps + 1) / (2 * L))))


distances = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32]
found = [correlation(0, r) for r in distances]
exact = [exact_correlation(r) for r in distances]
print(f"Largest error of <ZZ>: {max(abs(np.subtract(found, exact))):.1e}")

figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
ax.semilogx(distances, exact, "k-", label="exact")
ax.semilogx(distances, found, "o", label="mera_ground_state, bond dimension 4")
ax.set(xlabel="distance r", ylabel="$⟨Z_0 Z_r⟩$", title="Critical Ising ring, 64 sites")
ax.legend()
figure.savefig("mera_correlations.png")
