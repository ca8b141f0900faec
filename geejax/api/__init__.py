"""The doors through which users come: the fitting functions and the command."""
