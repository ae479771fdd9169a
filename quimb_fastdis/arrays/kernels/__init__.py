"""The fast and the polished method for small arrays, as loops that Numba compiles.

At these sizes a call into NumPy costs more than the arithmetic that it does. `fast` and
`polish` follow the general code of the same names, and the tests hold them to it. They
take the generic case only, and decline the rest. `calls` is the way in.

Numba's cache notices changes to those two files only. After a change to `matrices`,
delete the folder ``__pycache__``.
"""
