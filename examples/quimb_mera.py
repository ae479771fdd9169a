"""Call fast_disentangle by labels on quimb's own MERA."""

import quimb.tensor as qtn

import quimb_fastdis as fd

mera = qtn.MERA.rand(16, max_bond=4, seed=0)

# Outer legs: one more gate, on sites 6 and 7. The state becomes gate·mera.
sites = mera.site_inds
gated = fd.fast_disentangle(
    mera, sites[6:8], sites[:6], sites[8:], method="converged", seed=0
)
before, after = (fd.entanglement_entropy(tn, sites[:7]) for tn in (mera, gated))
print(f"Entropy of sites 0 to 6: {before:.4f} -> {after:.4f} nats")

# Inner legs: U and its adjoint go on the two bonds above one of the unitaries. U
# takes all the entanglement out of that tensor, and the state stays as it is.
t = mera.select(["_UNI", "_LAYER1"]).tensors[0]
left, right, *above = t.inds
regauged = fd.fast_disentangle(mera, above, left, right, seed=0)
pair = regauged["DISENTANGLER"] & regauged[t.tags]
before, after = (fd.entanglement_entropy(tn, [left, above[0]]) for tn in (t, pair))
print(f"Entropy across the unitary: {before:.4f} -> {after:.4f} nats")
change = abs(regauged.to_dense(optimize="greedy") - mera.to_dense(optimize="greedy"))
print(f"Largest change of an amplitude: {change.max():.1e}")
