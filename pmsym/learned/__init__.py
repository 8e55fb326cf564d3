"""A map of unknown shape: its prior, its declaration in PyMC, and the chains of `estimate`."""
