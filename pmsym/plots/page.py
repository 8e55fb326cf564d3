"""A result on one page."""

import functools
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from pmsym.plots import draws, dynamics, stages
from pmsym.results.result import Result


def overview(result: Result) -> Figure:
    """Give a figure with the table and every plot that applies. It needs no display."""
    first = next(iter(result.parameters))
    panels: list[Callable[..., Any]] = [
        functools.partial(draws.posterior, name=name) for name in result.parameters
    ]
    panels += [draws.trace] * (result.parameters[first]["r_hat"] is not None)
    panels += [dynamics.return_map] * (result.return_map is not None)
    if result.map is not None:
        panels += [dynamics.orbit] * dynamics.has_orbit(result) + [dynamics.bifurcation]
    panels += [stages.strengths] * (result.backward is not None)

    text, rows = str(result.summary()), -(-len(panels) // 3)
    heights = [0.17 * (text.count("\n") + 2), *[2.9] * (rows + bool(result.levels))]
    figure = Figure(figsize=(12, sum(heights)), layout="constrained")
    strips = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    strips[0].text(0.02, 0.95, text, family="monospace", size=9, va="top", parse_math=False)
    for row in range(rows):
        own = panels[3 * row : 3 * row + 3]
        for panel, ax in zip(
            own, strips[1 + row].subplots(1, len(own), squeeze=False)[0], strict=True
        ):
            panel(result, ax=ax)
    if result.levels:
        stages.zoom(result, list(strips[-1].subplots(1, len(result.levels), squeeze=False)[0]))
    return figure
