"""The disentangler on plain arrays. Nothing here imports quimb.

Start with `fast`, which is the paper. `polish` and `converge` refine its result,
`methods` holds the objects that choose among them, and `find` is the entry point.
"""
