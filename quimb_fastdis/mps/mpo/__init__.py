"""An operator in the frame of some gates, for `transform_operator`.

Start with `conjugate`. It first takes the constant out, with `operator_terms`, and
works on a `local_chain` if a canonical form would hide some of the terms. `legs_of_mpo`
reads the user's operator.
"""
