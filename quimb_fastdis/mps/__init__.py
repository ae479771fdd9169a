"""Matrix product states.

Start with `disentangle_mps`. It, `compress_mps` and `transform_operator` work on a
`chain`: a list of arrays in canonical form, which `mps_chain` reads from quimb's MPS
and writes back. `layers` puts gates on a chain, and `autodiff` keeps gradients exact.
`block_sparse_chain` stands in for a chain of symmray's arrays. The folders `fit`,
`mpo` and `readers` each say what they hold.
"""
