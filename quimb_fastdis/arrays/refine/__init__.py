"""The iterative methods, which lower a cost from the fast unitary.

Start with `solvers`, which holds what `Polished` and `Converged` do with one tensor.
`polish` takes polar steps. `converge` combines the runs of L-BFGS that `descent` makes,
and `least_rank` searches for the smallest bond dimension at a cutoff. `core` first
shrinks a large tensor to its heavy states, with `blocked_core` if it has blocks.
"""
