"""Tests from permuted allocations and from the wild bootstrap, as users ask for them."""
