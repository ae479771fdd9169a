"""Matrix product states.

Start with `disentangle_mps`. That function, `compress_mps` and `transform_operator`
work on a `chain`: a list of arrays in canonical form. `mps_chain` reads a chain from
quimb's MPS and writes it back, and `window` picks the sites to read. `layers` puts
gates on a chain, `site_charges` finds the charges that the gates conserve, and
`autodiff` keeps gradients exact. `block_sparse_chain` is the chain for symmray's
arrays, `base_chain` holds what both chains share, and `working_copy` picks one of them.
`apply_gates` applies a user's `gate_list`. The folders `sift`, which has `shrink_mps`,
`fit`, `mpo` and `readers` each say what they hold.
"""
