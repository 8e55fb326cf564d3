"""All that leans on the internals of numba, PyMC, PyTensor or Python, or differs by their version.

Each use gives its reason, and has a test in ``tests/compat`` that fails when the library changes.
"""
