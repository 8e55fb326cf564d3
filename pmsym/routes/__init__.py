"""The routes to the posterior of a known map: `exact` without noise, and `filtered` with any.

The third route, the paper's three stages, is in `pmsym.paper`.
"""
