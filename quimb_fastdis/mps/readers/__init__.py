"""The way from any state to an open MPS.

Start with `as_mps`. It reads `cores`, `amplitudes`, a `tenpy_mps` and the states of
other `libraries`. A quimb network is read as a `lattice`, and its `lazy_gates` are
multiplied in.
"""
