"""Data sets and their usual models. Tests that share these share their compiled kernels."""
