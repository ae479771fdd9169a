"""Disentangle the bonds of a simple-update PEPS in place, with one set of gauges."""

import numpy as np
import quimb as qu
import quimb.tensor as qtn

import quimb_fastdis as fd

X, Z = qu.pauli("X").real, qu.pauli("Z").real
ham = qtn.LocalHam2D(4, 4, H2=-np.kron(Z, Z), H1=-3.5 * X)
start = qtn.PEPS.product_state([[np.ones(2)] * 4] * 4)
su = qtn.SimpleUpdate(start, ham, D=3, progbar=False, compute_energy_final=False)
su.evolve(40, tau=0.05)

peps, gauges = su.state, {}
peps.gauge_all_simple_(max_iterations=100, tol=1e-8, gauges=gauges)


def mean_bond_entropy():
    weights = [g**2 / (g @ g) for g in gauges.values()]
    return np.mean([-p @ np.log(p + 1e-300) for p in weights])


before, discarded = mean_bond_entropy(), 0.0
for a, b in peps.gen_bond_coos():
    k_inds, bond = (peps.site_ind(a), peps.site_ind(b)), peps.bond(a, b)
    left, right = (set(peps[site].inds) - {bond, *k_inds} for site in (a, b))
    info = {}
    fd.fast_disentangle_(
        peps,
        k_inds,
        sorted(left),
        sorted(right),
        gauges=gauges,
        contract="split",
        max_bond=3,
        method="polished",
        seed=0,
        info=info,
    )
    discarded += info["discarded"]

print(f"Mean entropy of a bond: {before:.4f} -> {mean_bond_entropy():.4f} nats")
print(
    f"{peps.num_tensors} tensors of bond {peps.max_bond()}, discarded {discarded:.1e}"
)
