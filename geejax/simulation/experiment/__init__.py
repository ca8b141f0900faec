"""Draws, fits and tests in kernels, from replicates' numbers to their totals."""
