"""The chains behind `BackwardSlice`: their starts, their cycles of moves, and their tuning.

A chain updates one Gibbs block. Each draw is a few *cycles*, and a cycle updates every orbit at
fixed parameters and then moves the unknowns with the orbits following.
"""
