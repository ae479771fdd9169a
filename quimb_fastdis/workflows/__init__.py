"""Whole states: MPS, circuits, MERA and isoTNS."""
