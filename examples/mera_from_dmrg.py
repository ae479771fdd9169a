"""Build a MERA from a DMRG ground state, compare it with a tree, and draw it."""

import quimb as qu
import quimb.tensor as qtn

import quimb_fastdis as fd

start = qtn.MPS_rand_state(16, 8, seed=0)
dmrg = qtn.DMRG2(qtn.MPO_ham_heis(16), bond_dims=[8, 16, 32], p0=start)
dmrg.solve(tol=1e-8)
psi = dmrg.state

tree = fd.mps_to_mera(psi, max_bond=4, method="identity")
mera = fd.mps_to_mera(psi, max_bond=4, seed=0)
for name, tn in ("tree", tree), ("MERA", mera):
    overlap = (psi.H & tn).contract(all, optimize="greedy")
    print(f"{name}: infidelity {1 - abs(overlap) ** 2:.2e}")

term, where = qu.ham_heis(2).real, (7, 8)
cone = mera.select_any([mera.site_tag(i) for i in where])
energy = (cone.H & cone.gate(term, where)).contract(all, optimize="greedy")
print(f"Middle bond's energy, from {cone.num_tensors} tensors: {energy:.4f}")
print(f"The same from DMRG: {psi.H @ psi.gate(term, where, contract='split'):.4f}")

# Each tensor goes above the middle of its causal cone, at the height of its layer.
places = {mera.site_ind(i): (i, 0) for i in range(mera.L)}
for layer in range(4):
    for tid, t in mera.select(f"_LAYER{layer}").tensor_map.items():
        sites = [i for i in range(mera.L) if mera.site_tag(i) in t.tags]
        places[tid] = sum(sites) / len(sites), 2 * layer + 1 + ("_ISO" in t.tags)
figure = mera.draw(["_UNI", "_ISO"], fix=places, show_tags=False, return_fig=True)
figure.savefig("mera.png", bbox_inches="tight")
