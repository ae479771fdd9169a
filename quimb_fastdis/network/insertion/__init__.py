"""Inserting a gate into a network.

`holders` finds the tensors that will take the gate, and checks that they can.
`splitting` reads the options of a split. `insert` makes the new tensors, with `resplit`
if two tensors are to be split again. `branches` weighs that split by the rest of the
region. `canonical` keeps quimb's record of an MPS's orthogonality centre true.
"""
