r"""One step of your own MERA: disentanglers on both sides of an isometry's two sites.

The gates go on the bonds between a ket and its bra, so the network keeps its value::

               |
              ISO
        |    /   \    |
        [ U ]     [ U ]
        |   |     |   |
    o---o---o-----o---o---o
    0   1   2     3   4   5
"""

import numpy as np
import quimb as qu
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

# The Heisenberg chain of 12 spins, as 6 sites of 2 spins.
H = qu.ham_heis(12, cyclic=False, sparse=True)
vector = qu.groundstate(H, v0=np.random.default_rng(0).normal(size=2**12)).real
psi = qtn.MatrixProductState.from_dense(vector, dims=4)
sites, block, kept = psi.site_inds, psi.site_inds[2:4], 4
psi.add_tag("KET")
norm = psi & psi.H.retag({"KET": "BRA"})

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
colors = {"identity": "C7", "fast": "C0", "lowdin": "C1", "polished": "C2"}
for method, color in colors.items():
    tn = norm.copy()
    for i in 1, 3:
        legs = sites[i : i + 2], sites[:i], sites[i + 2 :]
        fd.fast_disentangle_(
            tn, *legs, which="KET", contract="split", method=method, seed=0
        )
    assert abs(tn.contract(all, optimize="greedy") - 1) < 1e-10

    # The isometry above the block keeps its heaviest states.
    weights = fd.entanglement_spectrum(tn.select("KET"), block)
    print(f"{method}: the isometry discards {weights[kept:].sum():.1e}")
    ax.semilogy(range(1, 17), weights, "o-", color=color, label=method, markersize=4)
ax.axvline(kept + 0.5, color="k", linestyle=":", label="the isometry's cut")
ax.set(xlabel="state of the block", ylabel="weight")
ax.legend()
figure.savefig("mera_layer.png")
