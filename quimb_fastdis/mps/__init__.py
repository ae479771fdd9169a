"""Matrix product states.

The public functions are in `layers`, `compress`, `operators` and `as_mps`. Start with
`layers`. They all work on a `chain`, a list of arrays in canonical form, which
`mps_chain` reads from quimb's MPS and writes back. `overlap`, `fit` and `multistart`
optimise gates that take one chain to another, in any of the `layouts`.
"""
