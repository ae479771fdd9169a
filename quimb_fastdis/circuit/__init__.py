"""Circuits that prepare a state.

Start with `prepare`. `grow` finds the gates, `cnots` makes them cheap and counts them,
and `export` takes the result to Qiskit.
"""
