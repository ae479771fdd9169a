"""DMRG at a small bond dimension, made more accurate by Clifford disentanglers.

This follows Qian, Huang and Qin, arXiv:2405.09217.
"""

import quimb.tensor as qtn

import quimb_fastdis as fd


def solve(H, bond, start):
    dmrg = qtn.DMRG2(H, bond_dims=[bond], cutoffs=1e-14, p0=start)
    dmrg.solve(tol=1e-9, max_sweeps=8)
    return dmrg


H = qtn.MPO_ham_ising(30, j=4, bx=2)  # the critical Ising chain
best = solve(H, 24, qtn.MPS_rand_state(30, 8, seed=0))

phi, gates = fd.disentangle_mps(
    best.state, 4, layout="sweep", method="clifford", cutoff=1e-14
)
transformed = fd.transform_operator(H, gates)
print(f"The Hamiltonian's bond dimension: {H.max_bond()} -> {transformed.max_bond()}")

for name, operator, start in (
    ("plain", H, best.state),
    ("disentangled", transformed, phi),
):
    start = start.copy()
    start.compress(max_bond=6)
    error = solve(operator, 6, start).energy - best.energy
    print(f"DMRG at bond dimension 6, {name}: energy error {error:.1e}")
