"""Code that relies on internals of numba, PyMC, PyTensor or Python, or differs by their version.

Each use gives its reason, and has a test in ``tests/compat`` that fails when the library changes.
Where a private name only buys speed or memory, pmsym does without it if it has gone.
"""
