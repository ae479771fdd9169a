"""Inserting a gate into a network.

`holders` finds the tensors that will take the gate, and checks that they can.
`splitting` reads the options of a split. `insert` makes the new tensors, with `resplit`
if they are to be split. `split_gate` chooses the gate before a split, and `loss`
measures the split. `causal_cones` keeps the site tags of a MERA true, and `canonical`
keeps quimb's record of an MPS's orthogonality centre true.
"""
