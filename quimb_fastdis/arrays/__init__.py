"""The disentangler on plain arrays. Nothing here imports quimb.

Start with `fast`, which is Slagle's algorithm; `dispatch` applies it to any shape.
`polish` and `converge` refine its result, and `clifford` searches a finite set instead.
`methods` holds the objects that choose among them, for `find_disentangler`.
"""
