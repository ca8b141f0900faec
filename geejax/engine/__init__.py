"""Pure functions on padded, masked arrays, and the host code that feeds them chunks."""
