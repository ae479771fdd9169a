"""Tools for every algorithm. Nothing here knows of entanglement, or imports quimb.

Start with `backend`. `linalg` factorises, `split` truncates, and `lbfgs` and
`multistart` optimise. `entry`, `checks` and `info` serve the public functions.
`tracing` and `jit` support gradients and compilation. `lapack` and `stacked_qr` hold
faster versions of a few primitives, for NumPy and for GPUs.
"""
