"""A model is a tuple of estimating equations. Here are the interface, and each equation."""
