"""Disentangle a random state by layers of polished gates, and draw its entropy."""

import quimb as qu
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

psi = qtn.MatrixProductState.from_dense(qu.rand_ket(2**10, seed=0))

info = {}
out, gates = fd.disentangle_mps(psi, layers=300, seed=0, info=info)
largest = info["entropies"].max(axis=1)
print(f"{len(gates)} gates: largest entropy {largest[0]:.3f} -> {largest[-1]:.3f} nats")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
fd.plot_entropies(info, ax=axes[0])
spectra = [fd.entanglement_spectrum(tn, psi.site_inds[:5]) for tn in (psi, out)]
axes[1].set_prop_cycle(color=["tab:gray", "tab:green"])
fd.plot_spectra(*spectra, ax=axes[1])
axes[0].set_title("10 random qubits")
axes[1].set_title("The middle bond")
figure.savefig("mps_layers.png")
