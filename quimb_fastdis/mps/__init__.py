"""Matrix product states.

The public functions are in `layers`, `compress`, `operators` and `opening`: start with
the first. They work on a `chain`, which `mps_chain` reads from quimb's MPS and writes
back. `overlap`, `fit` and `race` fit gates between two chains, in any of the `layouts`.
"""
