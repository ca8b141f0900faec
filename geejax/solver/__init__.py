"""Sweeps, damping and rescues, for any tuple of equations."""
