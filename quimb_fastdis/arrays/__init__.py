"""The disentangler on plain arrays. Nothing here imports quimb.

Start with `fast`, which is Slagle's algorithm; `dispatch` applies it to any shape.
`polish` and `converge` refine its result, and `clifford` searches a finite set instead.
`charges` holds the blocks of a gate that conserves a charge, and `fast_conserving` the
fast algorithm for it. `methods` holds the objects that choose among them, for
`find_disentangler`.
"""
