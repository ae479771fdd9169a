"""A binary MERA from an MPS.

Start with `build`, which has `coarse_grain` take one layer at a time off the chain.
"""
