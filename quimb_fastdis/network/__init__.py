"""Tensors and networks, addressed by the names of their indices.

Start with `disentangle`, which runs four steps. `region` finds the tensors that the
named legs enclose. `reduce` contracts them into one array, gauged by the `environment`.
A method from `arrays` finds the unitary. `insert` puts it into the network. `measure`
gives spectra and entropies.
"""
