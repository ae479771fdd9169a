"""Tensors and networks, addressed by index names.

Start with `disentangle`. It finds the `region` that the named legs enclose, weighs it
by its `environment`, has `reduce` make one array of it, and has `insert` put the gate
in. `measure` gives entropies.
"""
