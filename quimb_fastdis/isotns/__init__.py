"""Isometric tensor network states (Zaletel and Pollmann, arXiv:1902.05100).

Start with `tripartite`, which splits one tensor. `column` splits a column, and `grid`
sweeps such Moses moves over a lattice. Before a sweep, `gauge` balances the bonds and
`forecast` refuses what would take too long. `peps_grid` reads a grid from quimb's PEPS
and writes it back. `options` holds the arguments that all functions share. The other
files are named for their public functions.
"""
