"""The paper's settings, and the values that it prints."""

import numpy as np

THETA, Y0, N = -1.71, 0.8, 1000
GRID_SIGMA, GRID_SYMBOLS, SWEEPS, BURN_IN = 1e-3, 600, 200_000, 40_000
POLISH_SIGMA, EPSILON, BRACKET, SHORT = 1e-8, 5e-5, (-1.71132, -1.70859), 100

#: Printed as −1.70995. These digits are the ones that give Table 2's backward orbit.
THETA_STAR = -1.70995455
#: The second grid's printed step, 0.0082, is 0.09/11 rounded. The third's, 0.00270, is twice what
#: its printed results need.
GRIDS = (
    -1.5 - 0.045 * np.arange(12),
    -1.68 - 0.09 / 11 * np.arange(12),
    THETA_STAR - 0.00135 * (np.arange(12) - 4),
)

WINNERS = (-1.72500, -1.71273, -1.70995)
WINNERS_Y0 = (0.80256, 0.80073, 0.80026)
STRONG_POINTS, KAPPA = 21, 984
CANDIDATES = (0.80023055, -0.09502181, 0.98446928, -0.65722148, 0.26034877)
BACKWARD = (0.79999129, -0.09434708, 0.98477906, -0.65829647, 0.25898394)
CORRELATIONS = {"Pearson": -0.214, "Kendall": -0.388, "Spearman": -0.500}
#: θ and y_0 from the polish of 100 symbols, then of κ.
POLISHED = ((-1.7100024, 0.7999952), (-1.70999996, 0.79999995))
