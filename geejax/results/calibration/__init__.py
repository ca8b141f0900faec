"""The real size of a fit's tests, by simulation from the fit itself."""
