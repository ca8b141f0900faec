"""A model's options, as keywords and as text."""
