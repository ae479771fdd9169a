"""Gates that take one chain to another, for `compress_mps` and `mps_to_circuit`.

Start with `optimize`, which maximises the `overlap` of the chains through the gates.
"""
