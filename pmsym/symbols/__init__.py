"""Symbols from files, from arrays and from measured signals."""
