"""Tensors and networks, addressed by index names."""
