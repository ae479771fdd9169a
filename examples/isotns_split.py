r"""One step of your own isoTNS: split an isometry's bond in two, and then the rest.

::

        |n               |n                 |n
        |                Q                  Q
    a---T---b    ->      |k        ->     i/ \j
                     a---R---b         a--L---R--b
"""

import numpy as np
import quimb as qu
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

# The Heisenberg ground state on three columns a, n and b of four spins each.
H = qu.ham_heis_2D(3, 4, cyclic=False, sparse=True)
vector = qu.groundstate(H, v0=np.random.default_rng(0).normal(size=2**12)).real
T = qtn.Tensor(np.reshape(vector, (16, 16, 16)), ("a", "n", "b"))
tn = T.split("n", absorb="right", bond_ind="k", ltags="Q", rtags="R", cutoff=0.0)

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
colors = {"identity": "C7", "fast": "C0", "lowdin": "C1", "polished": "C2"}
bonds = np.arange(1, 33)
for method, color in colors.items():
    # R takes the unitary and Q its adjoint, so Q stays an isometry.
    names = {"dims": (4, 4), "out_inds": ("i", "j")}
    out = fd.fast_disentangle(
        tn, "k", "a", "b", contract=True, method=method, seed=0, **names
    )
    assert out.distance(tn) < 1e-6

    errors = 1 - np.cumsum(fd.entanglement_spectrum(out["R"], ("i", "a")))[: len(bonds)]
    print(f"{method}: splitting R at bond dimension 4 discards {errors[3]:.1e}")
    ax.semilogy(bonds, errors, "o-", color=color, label=method, markersize=3)
ax.set(xlabel="bond dimension between L and R", ylabel="discarded weight")
ax.legend()
figure.savefig("isotns_split.png")
