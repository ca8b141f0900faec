"""Links, variances and categories: what one row's outcome is, given its predictor."""
