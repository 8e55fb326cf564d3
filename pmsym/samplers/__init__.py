"""The MCMC and importance samplers, free of PyMC, whose step methods are thin wrappers of these.

`orbit` has the moves of a sampled orbit. `marginal` has the search for modes and the samplers of a
posterior whose orbits are integrated out. `chains` puts the moves together, and tunes them.
"""
