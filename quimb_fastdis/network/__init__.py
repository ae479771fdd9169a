"""Tensors and networks, addressed by the names of their indices.

Start with `fast_disentangle`. Its network passes through these files, in this order:

1. `legs` reads the names of the legs.
2. `region` finds the tensors that they enclose.
3. `sides` finds the tensors that will take the gate, and checks that they can.
4. `environment` gauges the region by the rest of the network.
5. `reduce` contracts it into one array, whose unitary a method from `arrays` finds.
6. `insert` makes the new tensors, with `resplit` if two are to be split again.
7. `inplace` writes them into the network, whole or not at all.

For symmray's arrays, `block_sparse` does steps 4 to 6, through `symmray_arrays`.
`entanglement` measures spectra and entropies.
"""
