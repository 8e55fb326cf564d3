"""Moves of an orbit whose states are held, one a file."""
