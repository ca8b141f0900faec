"""Designs crossed with analyses: their tasks, tables, checkpoints and files."""
