"""Checks of a fit, each of which gives its own warnings."""
