"""What every algorithm needs. Nothing here knows of entanglement, or imports quimb.

Start with `backend`. `tracing` and `compiling` serve gradients and jit; `linalg`,
`split` and `lbfgs` factorise, truncate and optimise; `lapack` is for NumPy alone.
"""
