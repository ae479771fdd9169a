"""The disentangler on plain arrays. Nothing here imports quimb.

Start with `fast`, which is Slagle's algorithm. `bases` holds its steps 1 to 5, and
`dispatch` applies it to any shape. The folder `refine` improves the fast unitary, and
`clifford` searches a finite set of gates. Both lower a cost from `objectives` on one of
the `cuts`. `charges` holds the blocks of a gate that conserves a charge, and
`fast_conserving` is the fast algorithm for such a gate. `methods` holds the options
that users pass to `find_disentangler`, and each method solves a `problem`.
"""
