"""The fast and the polished method for small arrays, as loops that Numba compiles.

At these sizes a call into NumPy costs more than the arithmetic that it does.
`fast_kernel` and `polish_kernel` follow the general code in `fast` and `polish`, and
the tests hold them to it. They take the generic case only, and decline the rest. Start
with `calls`, which is the way in.
"""
