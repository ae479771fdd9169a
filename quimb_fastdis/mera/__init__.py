"""Binary MERA.

`mps_to_mera` builds one from an MPS, as `coarse_grain` takes layer after layer off the
chain. `ground_state` minimises the `energy` of a MERA held as `layers` of arrays, from
one of the `starts`. `network` converts to and from quimb's MERA.
"""
