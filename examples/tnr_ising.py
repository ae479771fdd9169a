r"""Tensor network renormalisation of the critical Ising model, with and without gates.

The scheme is that of Evenbly and Vidal, arXiv:1412.0732. A step turns 2 by 2 tensors
``A[l, u, r, d]`` into one. It begins with two neighbours::

      p       q
      vL     vR        The isometries vL and vR truncate (a, i) and (j, b).
     / i\   /j \
    |   [gate]  |      The gate lets them discard less.
    a---A---A---b
        s   t          The legs s and t are on neither side: they are spectators.
"""

import numpy as np
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

CATALAN = 0.915965594177219
ONSAGER = np.log(2) / 2 + 2 * CATALAN / np.pi  # log Z for each spin


def ising_block():
    """The tensor of 2 by 2 spins at the critical temperature."""
    beta = np.log(1 + np.sqrt(2)) / 2
    W = np.sqrt([np.cosh(beta), np.sinh(beta)]) * [[1, 1], [1, -1]]  # half a bond
    spin = np.einsum("sl,su,sr,sd->lurd", W, W, W, W)
    legs = "auxy", "xvbz", "cywe", "wzfg"
    block = qtn.tensor_contract(*(qtn.Tensor(spin, names) for names in legs))
    return block.fuse({"l": "ac", "u": "uv", "r": "bf", "d": "eg"})


def named(tensor, old, new):
    """A copy with other names for some legs, each of which is one letter."""
    return tensor.reindex(dict(zip(old, new)))


def isometry(tensor, legs, bond, chi):
    """The isometry onto the chi heaviest states of some legs."""
    return tensor.split(
        list(legs),
        max_bond=chi,
        cutoff=1e-16,
        absorb="right",
        bond_ind=bond,
        get="tensors",
    )[0]


def tnr_step(A, chi, method):
    """The coarser tensor, and the weight that the two isometries discard."""
    pair = named(A, "lurd", "aixs") @ named(A, "lurd", "xjbt")
    fd.fast_disentangle_(
        pair,
        ("i", "j"),
        "a",
        "b",
        spectator_inds=("s", "t"),
        contract=True,
        method=method,
        seed=0,
    )
    vL = isometry(pair, "ia", "p", chi)
    vR = isometry(pair, "jb", "q", chi)
    C = pair @ vL @ vR
    discarded = 1 - (C.norm() / pair.norm()) ** 2

    # The row below is the mirror image of this row, so the gates between blocks cancel.
    B = C @ named(C, "pq", "PQ")
    BL, BR = B.split(
        ["p", "P"],
        max_bond=chi,
        cutoff=1e-16,
        absorb="both",
        bond_ind="m",
        get="tensors",
    )
    X = named(vR, "b", "a") @ vL
    ring = named(BR, "m", "l") @ X @ named(BL, "m", "r") @ named(X, "qpji", "QPJI")
    w = isometry(ring, "ji", "u", chi)
    return ring @ w @ named(w, "jiu", "JId"), discarded


def renormalise(chi, method, steps=16):
    """log Z for each spin, the discarded weights, and the tensor after each step."""
    A = ising_block()
    log_z = 0.0
    discarded = []
    tensors = []
    for step in range(1, steps + 1):
        log_z += np.log(A.norm()) / 4**step  # A stands for this many spins
        A, weight = tnr_step(A / A.norm(), chi, method)
        discarded.append(weight)
        tensors.append(A)
    return log_z, discarded, tensors


def scaling_dimensions(A):
    """The first two, from the transfer matrix of a ring of two tensors."""
    ring = named(A, "ud", "ij") @ named(A, "lurd", "rIlJ")
    values = np.sort(abs(np.linalg.eigvals(ring.to_dense("iI", "jJ"))))[::-1]
    return np.log(values[0] / values[1:3]) / np.pi


if __name__ == "__main__":
    chi = 6
    methods = {"no gates": "identity", "gates": fd.Converged(rank=chi, init="identity")}
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for (label, method), color in zip(methods.items(), ("C7", "C3")):
        log_z, discarded, tensors = renormalise(chi, method)
        spin, energy = scaling_dimensions(tensors[5])
        print(f"{label}: error of the free energy {abs(log_z / ONSAGER - 1):.1e}")
        print(f"  scaling dimensions {spin:.3f} and {energy:.3f}, for 1/8 and 1")
        # The first step is exact.
        ax.semilogy(range(2, 11), discarded[1:10], "o-", color=color, label=label)
    ax.set(
        xlabel="step", ylabel="discarded weight", title=f"TNR at bond dimension {chi}"
    )
    ax.legend()
    figure.savefig("tnr_ising.png")
