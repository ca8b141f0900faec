"""The simulation studies of the four papers, beside their printed values."""
