"""A smaller chain, by gates that cost nothing to keep: swaps and Clifford gates.

Start with `search`, which drags each site through the chain. It tries the moves of one
of the `gate_sets` on a truncated copy. `shrink` runs the search in passes, applies the
moves that it finds to an accurate chain, and lets an `aim` truncate the result.
`shrink_mps` and `unswap_mpo` are the public functions.
"""
