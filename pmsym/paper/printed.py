"""The paper's settings, and the values that it prints."""

import numpy as np

#: The true parameter and first state, and the number of symbols.
THETA, Y0, N = -1.71, 0.8, 1000
#: The noise and the number of symbols on the zoom's grids.
GRID_SIGMA, GRID_SYMBOLS = 1e-3, 600
SWEEPS, BURN_IN = 200_000, 40_000
#: The polish's noise, and the ε that narrows its cells.
POLISH_SIGMA, EPSILON = 1e-8, 5e-5
#: The range of θ in the polish.
BRACKET = (-1.71132, -1.70859)
#: The number of symbols in the shorter polish.
SHORT = 100

#: Printed as −1.70995. These digits are the ones that give Table 2's backward orbit.
THETA_STAR = -1.70995455
#: The second grid's printed step, 0.0082, is 0.09/11 rounded. The third's, 0.00270, is twice what
#: its printed results need.
GRIDS = (
    -1.5 - 0.045 * np.arange(12),
    -1.68 - 0.09 / 11 * np.arange(12),
    THETA_STAR - 0.00135 * (np.arange(12) - 4),
)

#: Table 1: the θ of greatest CES on each grid, and its candidate's y_0.
WINNERS = (-1.72500, -1.71273, -1.70995)
WINNERS_Y0 = (0.80256, 0.80073, 0.80026)
STRONG_POINTS, KAPPA = 21, 984
#: Table 2: the first five states of the candidate, and of the backward map.
CANDIDATES = (0.80023055, -0.09502181, 0.98446928, -0.65722148, 0.26034877)
BACKWARD = (0.79999129, -0.09434708, 0.98477906, -0.65829647, 0.25898394)
CORRELATIONS = {"Pearson": -0.214, "Kendall": -0.388, "Spearman": -0.500}
#: θ and y_0 from the polish of 100 symbols, then of κ.
POLISHED = ((-1.7100024, 0.7999952), (-1.70999996, 0.79999995))
