"""Bytes to arrays: symbols and measured series, from files as people save them."""
