"""Tensors and networks, addressed by the names of their indices.

Start with `fast_disentangle`. Its network passes through these files, in this order:

1. `legs` reads the names of the legs.
2. `region` finds the tensors that they enclose.
3. `holders` finds the tensors that will take the gate, and checks that they can.
4. `environment` gauges the region by the rest of the network.
5. `reduce` contracts the region into one array, in the order that `plan` gives. A
method
   from `arrays` finds the unitary of that array.
6. `insert` makes the new tensors, with `resplit` if two are to be split again.
7. `inplace` writes them into the network, whole or not at all.

`dense` calls steps 4 to 6 for dense arrays. `block_sparse` does so for symmray's,
through `symmray_arrays`. `canonical` keeps quimb's record of an MPS's centre true, and
`entanglement` measures spectra and entropies.
"""
