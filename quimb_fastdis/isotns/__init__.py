"""Isometric tensor network states.

The public functions are in `tripartite`, `moses` and `tebd`, and their algorithms in
`three_parts`, `column` and `evolution`: read them in that order. They work on a `grid`,
which `peps_grid` reads from quimb's PEPS and writes back.
"""
