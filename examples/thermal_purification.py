"""Store a thermal state's purification at a smaller bond dimension."""

import numpy as np
import quimb.tensor as qtn
from scipy.linalg import expm

import quimb_fastdis as fd

sites, beta = 8, 4.0
H = qtn.MPO_ham_ising(sites, j=4, bx=2).to_dense()  # the critical Ising chain
M = qtn.MatrixProductOperator.from_dense(expm(-beta / 2 * H), cutoff=1e-10)

truncated = M.copy()
truncated.compress(max_bond=4)
# The gates act on the lower legs, so M M† needs no record of them.
compressed, _ = fd.compress_mps(M, max_bond=4, layers=4, seed=0)


def density(tn):
    root = tn.to_dense()
    return root @ root.conj().T / np.linalg.norm(root) ** 2


for name, tn in ("before", M), ("truncated", truncated), ("compressed", compressed):
    distance = np.linalg.norm(density(tn) - density(M), "nuc") / 2
    print(f"{name:10}: bond dimension {tn.max_bond():2}, trace distance {distance:.1e}")
