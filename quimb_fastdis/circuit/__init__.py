"""Circuits that prepare a state. This folder works in NumPy only.

Start with `mps_to_circuit`. `grow` finds the gates layer by layer, `cnots` lowers and
counts their CNOTs, and `export` takes the result to Qiskit.
"""
