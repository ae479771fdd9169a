"""Truncate the critical Ising chain's ground state, with and without disentanglers."""

import quimb.tensor as qtn

import quimb_fastdis as fd

H = qtn.MPO_ham_ising(50, j=4, bx=2)
dmrg = qtn.DMRG2(
    H, bond_dims=[8, 16, 32], cutoffs=1e-12, p0=qtn.MPS_rand_state(50, 8, seed=0)
)
dmrg.solve(tol=1e-8)
psi = dmrg.state

phi, gates = fd.disentangle_mps(psi, 4, layout="sweep", method="clifford", cutoff=1e-14)

for name, state in ("without gates", psi), ("with Clifford gates", phi):
    info = {}
    fd.as_mps(state, max_bond=8, info=info)
    print(f"Weight lost at bond dimension 8, {name}: {info['discarded']:.1e}")
