"""Tensors and networks, addressed by the names of their indices.

Start with `fast_disentangle`. Its network passes through these files, in this order:

1. `legs` reads the names of the legs.
2. `region` finds the tensors that the legs enclose.
3. `environment` weighs the region's bonds by the rest of the network.
4. `reduce` contracts the region into one array, in the order that `plan` gives, and
   after `balance` if its gauge is badly scaled. A method from the folder `arrays` finds
   the unitary of that array.
5. The folder `insertion` makes the new tensors.
6. `inplace` writes them into the network, whole or not at all.

`dense` calls steps 3 to 5 for dense arrays. `block_sparse` calls them for symmray's
arrays, through `reduce_block_sparse`, `symmray_arrays` and `symmray_gates`.
`entanglement` measures spectra and entropies, by `reduce` or by `density`. `tensors`
converts between quimb's objects and plain arrays, for all layers above.
"""
