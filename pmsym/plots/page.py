"""A result on one page."""

import functools
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from pmsym.plots import draws, dynamics, forecasts, stages
from pmsym.results.result import Result


def overview(result: Result) -> Figure:
    """Return a figure with the summary and every plot that applies. It needs no display.

    The chains that it shows are those of the parameter with the least ESS.

    Examples
    --------
    >>> len(pmsym.plots.overview(pmsym.estimate("1010111010", 1, sigma=0, draws=50)).axes)
    5
    """
    variables = dict.fromkeys(draws.variable_of(result, name) for name in result.parameters)
    panels: list[Callable[..., Any]] = [
        functools.partial(draws.posterior, name=name) for name in variables
    ]
    whole = result.map is not None and (result.reading is not None or result.noun == "symbols")
    panels += [forecasts.forecast, dynamics.orbit] * (whole and result.fitted.has_states)
    panels += [dynamics.return_map] * bool(result.return_map or (whole and result.reading))
    for name in dynamics.ranged_parameters(result.fitted.dynamics) if whole else ():
        panels.append(functools.partial(dynamics.bifurcation, name=name))
    if sampled := {k: own["ess"] for k, own in result.parameters.items() if own["r_hat"]}:
        panels.append(functools.partial(draws.trace, name=min(sampled, key=sampled.__getitem__)))

    text, rows = str(result.summary()), -(-len(panels) // 3)
    heights = [0.17 * (text.count("\n") + 2), *[2.9] * rows]
    figure = Figure(figsize=(12, sum(heights)), layout="constrained")
    strips = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    strips[0].text(0.02, 0.95, text, family="monospace", size=9, va="top", parse_math=False)
    for row, strip in enumerate(strips[1:]):
        own = panels[3 * row : 3 * row + 3]
        for panel, ax in zip(own, strip.subplots(1, len(own), squeeze=False)[0], strict=True):
            panel(result, ax=ax)
    return figure


def search(result: Result) -> Figure:
    """Return a figure of how the first chain's start was found: the zoom, and the strengths.

    Examples
    --------
    >>> result = pmsym.estimate("1010111010", 1, levels=2, draws=200, robust=False, cores=1)
    >>> len(pmsym.plots.search(result).axes)
    3
    """
    figure = Figure(figsize=(12, 5.8), layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False)[:, 0]
    stages.zoom(result, list(above.subplots(1, max(len(result.levels), 1), squeeze=False)[0]))
    stages.strengths(result, below.subplots())
    return figure
