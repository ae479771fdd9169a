r"""Your own MERA: fill quimb's, layer by layer, from the ground state of a ring.

Each gate is fitted to the two isometries above it. All other sites are spectators::

          |           |
         ISO         ISO
        /   \       /   \
       |     [ gate]     |
       |     |     |     |
    ...a     i     j     b...
"""

import numpy as np
import quimb as qu
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

LAYERS = 4
L = 2**LAYERS
CHI = 4


def upper_legs(tensor):
    return [leg for leg in tensor.inds if leg not in tensor.left_inds]


def fit_gate(psi, u, partner, method):
    """Improve the gate u, which psi has passed already. Both change in place."""
    i, j = upper_legs(u)
    info = {}
    fd.fast_disentangle_(
        psi,
        (i, j),
        partner[i],
        partner[j],
        spectator_inds=...,
        contract=True,
        method=method,
        seed=0,
        info=info,
    )
    correction = info["unitary"].reshape(u.shape)
    data = np.tensordot(u.data, correction, ((2, 3), (2, 3)))  # u undoes it again
    u.modify(data=data, left_inds=u.left_inds)


def fill_mera(vector, method, sweeps):
    """quimb's MERA, filled from a real state vector."""
    qu.seed_rand(0)
    mera = qtn.MERA.rand(L, max_bond=CHI, dtype=float)  # for its shapes and tags
    psi = qtn.Tensor(np.reshape(vector, [2] * L), mera.site_inds)
    for layer in range(LAYERS):
        gates = mera.select_tensors(["_UNI", f"_LAYER{layer}"])
        isometries = mera.select_tensors(["_ISO", f"_LAYER{layer}"])
        for u in gates:  # all begin as identities
            identity = np.eye(u.inds_size(u.left_inds)).reshape(u.shape)
            u.modify(data=identity, left_inds=u.left_inds)
            psi = psi @ u
        if layer == LAYERS - 1:  # the state of the last two sites is the top tensor
            (top,) = isometries
            top.modify(
                data=psi.transpose(*top.inds).data / psi.norm(), left_inds=top.inds
            )
            break

        pairs = [w.left_inds for w in isometries]
        partner = dict(pairs) | {b: a for a, b in pairs}
        for _ in range(sweeps):
            for u in gates:
                fit_gate(psi, u, partner, method)

        for w in isometries:  # each keeps the heaviest states of its two sites
            kept, _ = psi.split(
                w.left_inds, max_bond=CHI, cutoff=0.0, absorb="right", get="arrays"
            )
            w.modify(data=kept, left_inds=w.left_inds)
            psi = psi @ w
    return mera


if __name__ == "__main__":
    H = qu.ham_heis(L, cyclic=True, sparse=True).real
    exact, vector = qu.eigh(H, k=1, v0=np.random.default_rng(0).normal(size=2**L))
    method = fd.Converged(rank=CHI, init="identity")
    errors = []
    for sweeps in range(5):
        state = fill_mera(vector, method, sweeps).to_dense(optimize="greedy")
        errors.append(1 - qu.expec(H, state) / exact[0])
    print(f"Energy error without gates: {errors[0]:.1e}")
    print(f"After four sweeps over the gates: {errors[4]:.1e}")

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.semilogy(errors, "o-", color="C3")
    ax.set(
        xlabel="sweeps over each layer's gates",
        ylabel="relative error of the energy",
        xticks=range(5),
        title=f"Heisenberg ring of {L} spins, bond dimension {CHI}",
    )
    figure.savefig("mera_layer.png")
