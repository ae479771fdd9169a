"""Circuits that prepare a state, and a simulator. This folder works in NumPy only.

Start with `mps_to_circuit`. `grow` finds the gates layer by layer, `cnots` lowers and
counts their CNOTs, and `export` takes the result to Qiskit. The simulator,
`CircuitCliffordMPS`, is in `frame/`.
"""
