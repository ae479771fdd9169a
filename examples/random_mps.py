"""Disentangle the middle bond of a random MPS with one gate."""

import quimb.tensor as qtn

import quimb_fastdis as fd

psi = qtn.MPS_rand_state(12, 4, phys_dim=4, seed=0)
sites = psi.site_inds
print(f"Entropy of the middle bond: {fd.entanglement_entropy(psi, sites[:6]):.2f}")

for method in "fast", "lowdin":
    # The legs that the gate acts on, those on its left, and those on its right.
    out = fd.fast_disentangle(
        psi, sites[5:7], sites[:5], sites[7:], method=method, seed=0
    )
    print(f"After the {method} gate: {fd.entanglement_entropy(out, sites[:6]):.2f}")
