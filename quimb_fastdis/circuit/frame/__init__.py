"""A state that is a Clifford unitary, the *frame*, times a small MPS.

Start with `circuit_clifford_mps`, the public class. Its state is a `framed_state`,
whose MPS is a product of `clusters`, which `disentangling` keeps small. `pauli_sums`
splits a gate into a Clifford gate and a sum of Pauli strings, `measurement` draws
samples, and `tableaus` talks to Stim.
"""
