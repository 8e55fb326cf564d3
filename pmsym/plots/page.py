"""A result on one page."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmsym.analysis.forecasts import forecast
from pmsym.plots import draws, dynamics, forecasts, learned, stages
from pmsym.plots.style import legend
from pmsym.results.questions import sequence_of
from pmsym.results.result import Result


def overview(result: Any, *, model: Any = None, name: str | None = None) -> Figure:
    """Return a figure with the summary and every plot that applies. It needs no display.

    The chains that it shows are those of the parameter with the least ESS. A trace takes `model`
    and `name`, as for `pmsym.forecast`, and has no summary.

    Examples
    --------
    >>> len(pmsym.plots.overview(pmsym.estimate("1010111010", 1, sigma=0, draws=50)).axes)
    5
    """
    if not isinstance(result, Result):
        return _page(result, "", _panels_of_a_trace(result, model, name))
    if result.learned:
        rest = [
            functools.partial(learned.learned_map, name=x) for x in learned.shown_inputs(result)
        ]
        rest.append(functools.partial(draws.posterior, name="lyapunov"))
        return _page(result, str(result.summary()), [_series_and_forecast], rest)
    variables = dict.fromkeys(draws.variable_of(result, key) for key in result.parameters)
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
    return _page(result, str(result.summary()), panels)


def _panels_of_a_trace(trace: Any, model: Any, name: str | None) -> list[Callable[..., Any]]:
    fitted, posterior = sequence_of(trace, model, name), trace["posterior"]
    small = [key for key, x in posterior.data_vars.items() if x[0, 0].size < len(fitted.data)]
    panels: list[Callable[..., Any]] = [
        functools.partial(draws.posterior, name=key) for key in small[:9]
    ]
    plots: list[Any] = [dynamics.orbit, dynamics.return_map][
        : 1 + (fitted.dynamics.reading.noun != "symbols")
    ]
    panels += [functools.partial(plot, model=model, name=name) for plot in plots]
    if not fitted.paths:
        drawn = forecast(fitted.thinned(1000), 20, np.random.default_rng(0))
        panels.append(lambda _, ax: forecasts.forecast(drawn, ax=ax))
    return panels


def _series_and_forecast(result: Result, ax: Axes) -> None:
    """Show the last data with their states, and run on into the forecast."""
    n, fitted = len(result.data), result.fitted.thinned(1000)
    dynamics.orbit(result, slice(max(n - 199, 1), n + 1), ax)
    drawn = forecast(fitted, 10, np.random.default_rng(result.seed), result.outlook)
    labels = {"xlabel": ax.get_xlabel(), "ylabel": ax.get_ylabel()}
    drawn = drawn if "time" in drawn.coords else drawn.assign_coords(time=drawn["step"] + n)
    forecasts.forecast(drawn, ax=ax).set(**labels)
    if fitted.dynamics.logarithmic and np.nanmax(result.data) > 8 * np.nanmin(result.data):
        least = result.data[result.data > 0].min()
        ax.set_yscale(
            **{"value": "log"} if result.data.all() else {"value": "symlog", "linthresh": least}
        )
    legend(ax, 8)


def _page(result: Any, text: str, *groups: Sequence[Callable[..., Any]]) -> Figure:
    """Set panels three to a row under a text. Each group of them starts a new row."""
    rows = [own[first : first + 3] for own in groups for first in range(0, len(own), 3)]
    heights = [0.17 * (text.count("\n") + 2), *[2.9] * len(rows)]
    figure = Figure(figsize=(12, sum(heights)), layout="constrained")
    strips = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    strips[0].text(0.02, 0.95, text, family="monospace", size=9, va="top", parse_math=False)
    for own, strip in zip(rows, strips[1:], strict=True):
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
