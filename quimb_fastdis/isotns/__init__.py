"""Isometric tensor network states (Zaletel and Pollmann, arXiv:1902.05100).

Read `tripartite`, which splits one tensor; `column`, which splits a column; and `grid`,
which sweeps such Moses moves over a lattice. `peps_grid` reads a grid from quimb's PEPS
and writes it back. The public functions are in `split_tripartite`, `moses`, `tebd`,
`sample`, `measure` and `as_peps`.
"""
