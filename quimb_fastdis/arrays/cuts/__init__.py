"""A cut turns a unitary into Schmidt weights, and their derivatives into a gradient.

Start with `cut`, which works on the dense matrix. The other kinds give the same numbers
sooner, and `choice` picks the cheapest kind for a tensor. `wide_cut` traces a wide leg
out first. `quartic_cut` serves polar steps on a small gate beside large bonds.
`blocked_cut` serves a state of definite charge, whose zeros `blocks` reads.
"""
