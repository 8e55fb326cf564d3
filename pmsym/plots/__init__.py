"""Plots of a result.

Most take matplotlib axes as `ax`, or make their own, and return them. `overview` and `search`
return a whole figure.
"""

from pmsym.plots.diagram import links
from pmsym.plots.draws import posterior, running_mean, trace
from pmsym.plots.dynamics import bifurcation, orbit, return_map
from pmsym.plots.forecasts import backtest, forecast
from pmsym.plots.learned import learned_map
from pmsym.plots.page import overview, search
from pmsym.plots.stages import errors, strengths, zoom

__all__ = [
    "backtest",
    "bifurcation",
    "errors",
    "forecast",
    "learned_map",
    "links",
    "orbit",
    "overview",
    "posterior",
    "return_map",
    "running_mean",
    "search",
    "strengths",
    "trace",
    "zoom",
]
