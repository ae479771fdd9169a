"""The disentangler on plain arrays. Nothing here imports quimb.

Start with `fast`, which is Slagle's algorithm. `bases` holds its steps 1 to 5, and
`dispatch` applies it to any shape. `polish` and `converge` refine the fast unitary, and
`clifford` searches a finite set of gates. All three lower a cost from `objectives` on
one of the `cuts`. `core` shrinks a tensor to its heavy states first, with
`blocked_core` if the tensor has blocks. `charges` holds the blocks of a gate that
conserves a charge, and `fast_conserving` is the fast algorithm for such a gate.
`methods` holds the objects that users pass to `find_disentangler`, and each of them
solves a `problem`.
"""
