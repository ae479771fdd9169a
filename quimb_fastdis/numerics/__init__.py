"""Tools for every algorithm. Nothing here knows of entanglement, or imports quimb.

Start with `backend`. `linalg` factorises, `split` truncates and `lbfgs` optimises.
`tracing` and `jit` support gradients and compilation, and `lapack` holds faster
versions of a few primitives for NumPy.
"""
