"""Measured signals: their peaks, their return maps, and where to cut them."""
