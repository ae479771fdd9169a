"""The disentangler on plain arrays. Nothing here imports quimb.

Start with `fast`, which is the paper; `kernel` is the same for small NumPy tensors.
`polish` and `converge` refine its result, and `clifford` searches a finite set instead.
`methods` holds the objects that choose among them, and `find` is the entry point.
"""
