"""MCMC moves of a sampled orbit, one a file.

The orbit is y_0..y_n, with y_i = g(θ, y_{i−1}) + σ_i·ε_i. The index i is a *site*, and its symbol
confines y_i to a *cell*. In the kernels `f` is the map at the current θ, `h` the map at a proposed
θ, and `lag_coefficients` are c_2, c_3, ... of a map of higher order.
"""
