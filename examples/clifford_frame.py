"""The bond dimension of a Clifford circuit with T gates, with and without a frame."""

import numpy as np
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

N = 12
rng = np.random.default_rng(0)
framed = fd.CircuitCliffordMPS(N)
plain = qtn.CircuitMPS(N, cutoff=1e-12)

bonds = [(1, 1)]
for _ in range(20):
    gates = []
    for layer in range(4):
        gates += [(str(rng.choice(["H", "S", "SX"])), i) for i in range(N)]
        gates += [("CX", i, i + 1) for i in range(layer % 2, N - 1, 2)]
    gates.append(("T", int(rng.integers(N))))
    framed.apply_gates(gates)
    plain.apply_gates(gates)
    bonds.append((plain.psi.max_bond(), framed.mps.max_bond()))

overlap = abs(np.vdot(framed.to_dense(), plain.to_dense(optimize="greedy")))
print(f"The overlap of the two states is {overlap:.10f}.")
print(f"After {N} T gates, the bond dimension is {bonds[N][1]} for {bonds[N][0]}.")

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.semilogy(bonds, "o-", base=2, label=["CircuitMPS", "CircuitCliffordMPS"])
ax.axvline(N, color="gray", linestyle=":", label="one T gate for each qubit")
ax.set(xlabel="T gates", ylabel="bond dimension", title=f"{N} qubits, exact")
ax.set_xticks(range(0, len(bonds), 4))
figure.legend(loc="outside lower center", ncols=3)
figure.savefig("clifford_frame.png")
