"""Correlated outcomes and dropout, drawn on the device from a seed."""
