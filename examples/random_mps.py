"""Disentangle the middle bond of a random MPS of qubits with one gate."""

import quimb.tensor as qtn

import quimb_fastdis as fd

psi = qtn.MPS_rand_state(12, 4, seed=0)
half = psi.site_inds[:6]
print(f"Entropy of the middle bond: {fd.entanglement_entropy(psi, half):.2f}")

# The legs that the gate acts on, the leg on its left, and the leg on its right.
legs = ("k5", "k6"), psi.bond(4, 5), psi.bond(6, 7)
out = fd.fast_disentangle(psi, *legs, seed=0)
print(f"After the plain call: {fd.entanglement_entropy(out, half):.2f}")

out = fd.fast_disentangle(psi, *legs, method="fast", seed=0)
print(f"After Slagle's construction alone: {fd.entanglement_entropy(out, half):.2f}")
