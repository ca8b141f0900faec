"""A solved batch on the host: its covariances, tests and fits under a hypothesis."""
