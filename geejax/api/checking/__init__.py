"""`geejax check`: whether a device computes what plain NumPy does, and how fast."""
