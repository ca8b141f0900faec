"""Generators, studies and their runner."""
