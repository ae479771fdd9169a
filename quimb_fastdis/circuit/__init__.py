"""Circuits that prepare a state.

Start with `prepare`. `grow` finds the gates.
"""
