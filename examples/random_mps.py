"""Disentangle each bond of a random MPS in place."""

import quimb.tensor as qtn

import quimb_fastdis as fd

psi = qtn.MPS_rand_state(10, bond_dim=32, dtype="complex128", seed=0)

print("bond  entropy before  after (nats)")
for i in range(psi.L - 1):
    left = psi.site_inds[: i + 1]
    before = fd.entanglement_entropy(psi, left)
    fd.disentangle_bond_(psi, i, method="fast", seed=i)
    after = fd.entanglement_entropy(psi, left)
    print(f"{i:4}  {before:14.4f}  {after:.4f}")
