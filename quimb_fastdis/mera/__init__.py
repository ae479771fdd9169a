"""Binary MERA.

Start with `mps_to_mera`, in which `coarse_grain` takes layer after layer off a chain.
`mera_ground_state` reads a Hamiltonian as a `ring`. From one of the `starts`, it lowers
the `energy` of a MERA that is held as the arrays of its `unit_cell`. `contraction`
gives that energy's gradients, and `quimb_mera` converts to and from quimb's MERA.
"""
