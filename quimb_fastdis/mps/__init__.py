"""Matrix product states.

Start with `layers`. It works on a `chain`, which `mps_chain` reads from quimb's MPS and
writes back. `overlap` contracts gates between two chains.
"""
