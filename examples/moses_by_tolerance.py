"""A Moses move of your own, in which a cutoff sets every bond dimension.

The column is split from its last site up (Zaletel and Pollmann, arXiv:1902.05100). Each
step is a tripartite split, whose left half goes into the next site::

          |                  |  |
        --T--              --Q--R--       Q is a column of isometries,
          |         ->       |  |         and R is the remainder.
        --T--              --Q--R--
"""

import numpy as np
import quimb as qu
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

ROWS = 4

# The Ising ground state on 4 by 4 spins, as one column of tensors. Each tensor has the
# two left spins of its row as the leg l, and the two right spins as the leg r.
H = qu.ham_heis_2D(ROWS, 4, j=(0, 0, -4), sparse=True).real
for site in range(16):
    H = H - 3.5 * qu.ikron(qu.pauli("X"), [2] * 16, site, sparse=True).real
vector = qu.groundstate(H, v0=np.random.default_rng(0).normal(size=2**16)).real
legs = [f"{side}{row}" for row in range(ROWS) for side in "lr"]
state = qtn.Tensor(np.reshape(vector, [4] * 2 * ROWS), legs)

column = []  # in canonical form, with its centre on the last site
rest = state
for row in range(ROWS - 1):
    upper = [leg for leg in rest.inds if leg not in legs[2 * row + 2 :]]
    site, rest = rest.split(upper, absorb="right", cutoff=1e-7, get="tensors")
    column.append(site)
column.append(rest)


def moses_move(method, cutoff):
    """The network after the move, and the largest bond dimension of the remainder."""
    tensors = []
    bonds = []
    center = column[-1]
    on_left = []  # the bonds to the row below
    on_right = []
    for row in range(ROWS - 1, 0, -1):
        up = list(qtn.bonds(center, column[row - 1]))
        parts = fd.split_tripartite(
            center,
            [f"l{row}", *on_left],
            up,
            [f"r{row}", *on_right],
            iso_cutoff=cutoff,
            cutoff=cutoff,
            method=method,
            seed=0,
        )
        iso, left, right = (parts[tag].copy() for tag in ("ISO", "LEFT", "RIGHT"))
        tensors += [iso, right]
        bonds.append(left.shared_bond_size(right))
        on_left = list(qtn.bonds(left, iso))
        on_right = list(qtn.bonds(left, right))
        center = left @ column[row - 1]
    return qtn.TensorNetwork([*tensors, center]), max(bonds)


cutoffs = [1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
for label, color in {
    "identity": "C7",
    "fast": "C0",
    "polished": "C2",
    "truncating": "C5",
    "Converged(cutoff=...)": "C3",
}.items():
    bonds = []
    for cutoff in cutoffs:
        method = fd.Converged(cutoff=cutoff) if "cutoff" in label else label
        tn, bond = moses_move(method, cutoff)
        bonds.append(bond)
        lost = (tn.contract(all, optimize="greedy") - state).norm() ** 2
        assert lost < 2 * ROWS * cutoff
    print(f"{label}: the mean bond dimension is {np.mean(bonds):.1f}")
    ax.semilogx(cutoffs, bonds, "o-", color=color, label=label, markersize=3)
ax.invert_xaxis()
ax.set(xlabel="cutoff", ylabel="bond dimension of the remainder")
ax.legend()
figure.savefig("moses_by_tolerance.png")
