"""Recover a chaotic map's parameter and initial condition from the symbols of its orbit.

The public names stand in ``__init__.pyi``. Each is imported on first use, so that the command
starts without waiting for PyMC.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
