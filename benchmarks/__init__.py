"""Benchmarks, all in one run: ``make bench``."""
