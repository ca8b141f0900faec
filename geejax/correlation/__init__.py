"""Working correlations, each with its algebra and its binding to a table's columns."""
