"""Clusters as padded, masked arrays, and the linear algebra that is safe on them."""
