"""Turn a DMRG ground state into a circuit, and export it as OpenQASM."""

import quimb.tensor as qtn
from qiskit import qasm2, transpile

import quimb_fastdis as fd

dmrg = qtn.DMRG2(qtn.MPO_ham_heis(10), bond_dims=[8, 16, 32])
dmrg.solve(tol=1e-8)

for layers in 2, 4, 6:
    info = {}
    circ = fd.mps_to_circuit(dmrg.state, layers, max_iterations=200, seed=0, info=info)
    print(f"{layers} layers, {circ.num_gates} gates: fidelity {info['fidelity']:.4f}")

qc = transpile(fd.to_qiskit(circ), basis_gates=["u3", "cx"])
qasm2.dump(qc, "ground_state.qasm")
print(f"Wrote ground_state.qasm, with {qc.count_ops()['cx']} CNOTs")
