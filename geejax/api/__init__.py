"""The public entry points: the fitting functions and the command."""
