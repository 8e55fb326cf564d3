"""The samplers themselves, free of PyMC: its step methods are glue round these."""
