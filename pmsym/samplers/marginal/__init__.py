"""The posterior with the states integrated out: the search for its modes, and its sampler."""
