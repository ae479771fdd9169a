"""Disentangle each bond of a random MPS, and then drain a whole random state."""

import quimb as qu
import quimb.tensor as qtn

import quimb_fastdis as fd

psi = qtn.MatrixProductState.from_dense(qu.rand_ket(2**8, seed=0))

print("One gate on one bond of 8 random qubits. The bond's entropy, in nats:")
print("bond  before    fast  polished")
for i in range(psi.L - 1):
    states = [psi]
    for method in "fast", "polished":
        states.append(fd.disentangle_bond(psi, i, method=method, seed=0)[0])
    before, fast, polished = (
        fd.entanglement_entropy(x, psi.site_inds[: i + 1]) for x in states
    )
    print(f"{i:4}  {before:6.3f}  {fast:6.3f}  {polished:8.3f}")

print("\nLayers of gates on the whole state:")
print("layers  largest entropy")
info = {}
fd.disentangle_mps(psi, layers=120, seed=0, info=info)
for layer in range(0, 121, 20):
    print(f"{layer:6}  {info['entropies'][layer].max():15.4f}")
