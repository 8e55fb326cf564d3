"""PyMC step methods, one a file. They are glue; the sampling is in `pmsym.samplers`."""
