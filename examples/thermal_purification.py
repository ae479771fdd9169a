"""Lower the entanglement of a thermal state's purification, and keep the state."""

import numpy as np
import quimb.tensor as qtn
from scipy.linalg import expm

import quimb_fastdis as fd

sites, beta = 8, 4.0
H = qtn.MPO_ham_ising(sites, j=4, bx=2).to_dense()  # the critical Ising chain
M = qtn.MatrixProductOperator.from_dense(expm(-beta / 2 * H), cutoff=1e-12)

info = {}
out, _ = fd.disentangle_mps(M, layers=6, cutoff=1e-12, seed=0, info=info)

for name, tn, row in ("before", M, 0), ("after", out, -1):
    root = tn.to_dense()
    rho = root @ root.conj().T
    print(
        f"{name:6}: largest entropy {info['entropies'][row].max():.4f} nats, "
        f"bond {tn.max_bond()}, energy {np.trace(rho @ H) / np.trace(rho):.6f}"
    )
