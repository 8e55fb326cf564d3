"""PyMC step methods, one a file. They adapt the updates in `pmsym.samplers` to `pymc.sample`."""
