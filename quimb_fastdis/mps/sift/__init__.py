"""A smaller chain, by gates that cost nothing to keep: swaps and Clifford gates.

Start with `search`, which drags each site through a truncated copy of the chain. It
tries the moves of one of the `gate_sets`, and compares them by a `smooth_count`.
`shrink` runs the search in passes, applies its moves to an accurate chain, and lets an
`aim` truncate the result. `shrink_mps` and `unswap_mpo` are the public functions.
"""
