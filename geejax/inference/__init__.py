"""Covariances, degrees of freedom, tests, criteria and diagnostics."""
