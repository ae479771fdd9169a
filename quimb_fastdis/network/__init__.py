"""Tensors and networks, addressed by the names of their indices.

Start with `fast_disentangle`. Its network passes through these files, in this order:

1. `legs` reads the names of the legs, and `gate_legs` their charges.
2. `region` finds the tensors that the legs enclose.
3. `environment` weighs the region's bonds by the rest of the network. It uses `graph`,
   `isometries`, `propagation` and `gauges`.
4. `reduce` contracts the region into one array, in the order that `plan` gives, and
   after `balance` if its gauge is badly scaled. A method from the folder `arrays` finds
   the unitary of that array.
5. The folder `insertion` makes the new tensors, and `inplace` writes them.

All steps work through `algebra`, on dense `tensors` and on `symmray_arrays` alike.
`entanglement` measures spectra and entropies, by `reduce` or by `density`.
"""
