"""Predictions, and their averages, contrasts and slopes."""
