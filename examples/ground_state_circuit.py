"""Turn a DMRG ground state into a circuit, and export it as OpenQASM."""

import quimb.tensor as qtn
from qiskit import qasm2, transpile

import quimb_fastdis as fd

H = qtn.MPO_ham_ising(50, j=4, bx=2)  # the critical Ising chain
dmrg = qtn.DMRG2(H, bond_dims=[8, 16], p0=qtn.MPS_rand_state(50, 8, seed=0))
dmrg.solve(tol=1e-8)

info = {}
circ = fd.mps_to_circuit(dmrg.state, fidelity=0.99, seed=0, info=info)
for cnots, fidelity in zip(info["cnot_counts"], info["fidelities"]):
    print(f"{cnots} CNOTs: fidelity {fidelity:.4f}")

qc = transpile(fd.to_qiskit(circ), basis_gates=["u3", "cx"])
qasm2.dump(qc, "ground_state.qasm")
print(f"Wrote ground_state.qasm, with {qc.count_ops()['cx']} CNOTs")
