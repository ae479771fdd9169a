"""Disentangle an XXZ chain with free gates, and with gates that conserve Sz."""

import quimb as qu
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

L, layers = 32, range(7)
H = qtn.MPO_ham_heis(L, j=(1, 1, 0.5))
dmrg = qtn.DMRG2(H, bond_dims=[16, 32], cutoffs=1e-12, p0=qtn.MPS_neel_state(L))
dmrg.solve(tol=1e-6)

builder = qtn.SpinHam1D()
builder += 1, qu.pauli("Z").real
charge = builder.build_mpo(L)  # 2 Sz of the whole chain


def variance(psi):
    applied = charge.apply(psi)
    return abs(applied.H @ applied - (psi.H @ applied) ** 2)


figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for label, charges, style in ("free", None, "C2o--"), ("conserving", [1, -1], "C2s-"):
    entropies, variances = [], []
    for count in layers:
        info = {}
        options = {"charges": charges, "cutoff": 1e-12, "seed": 0, "info": info}
        psi, _ = fd.disentangle_mps(dmrg.state, count, **options)
        entropies.append(info["entropies"][-1].mean())
        variances.append(variance(psi))
    print(
        f"{label} gates: mean entropy {entropies[-1]:.3f}, variance {variances[-1]:.1e}"
    )
    axes[0].plot(layers, entropies, style, label=f"{label} gates", fillstyle="none")
    axes[1].plot(layers, variances, style, fillstyle="none")
axes[0].set(xlabel="layers", ylabel="mean entropy of a bond (nats)")
axes[1].set(xlabel="layers", ylabel="variance of 2 Sz")
axes[0].legend()
figure.savefig("conserving_gates.png")
