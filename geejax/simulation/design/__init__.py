"""How a study's data arise: a grid of settings, and the generator of each."""
