"""Figures of several panels, which show a result on one page."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmsym._common import withheld
from pmsym.analysis.declared import lag_name
from pmsym.files.clock import times_at
from pmsym.plots import diagram, draws, dynamics, forecasts, learned, stages
from pmsym.plots.style import RED, along_time, axes, label, legend, log_scale
from pmsym.results.result import Result
from pmsym.workflow.assess import assess

#: Draws one plot of a result on the axes `ax`.
Panel = Callable[..., Any]
_MOST_POSTERIORS = 9
#: The most sites whose series a page shows, and the most curves of links.
_MOST_SITES, _MOST_LINKS = 6, 10
_MOST_BACKTESTS = 12


def overview(
    result: Any, *, model: Any = None, name: str | None = None, steps: int | None = None
) -> Figure:
    """Draw the summary and every plot that applies, on one figure. It needs no display.

    The trace plot is of the parameter with the smallest ESS.

    Parameters
    ----------
    result
        A `Result`, or a trace, which is first given to `pmsym.assess`.
    model, name
        For a trace, its PyMC model and which of its sequences to show, as for `pmsym.assess`.
    steps
        How many steps to forecast; by default 10 or 20, or five cycles of a waveform.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> len(pmsym.plots.overview(pmsym.estimate("1010111010", 1, sigma=0, draws=50)).axes)
    5
    """
    if not isinstance(result, Result):
        with withheld():  # The figure shows the warnings.
            result = assess(result, model, name)
    elif model is not None:
        result = result.with_model(model)
    rows: list[list[Panel]] = (
        _learned_panels(result, steps) if result.learned else [_panels(result, steps)]
    )
    return _page(result, str(result.summary()), *rows)


def _panels(result: Result, steps: int | None) -> list[Panel]:
    """Each parameter's posterior, whatever can be drawn of the dynamics, and the worst chains."""
    first_entries = {draws.variable_of(result, key): key for key in reversed(result.parameters)}
    entries = Counter(draws.variable_of(result, key) for key in result.parameters)
    # The report holds only the initial state of an orbit, so plot that entry and not the array.
    names = [name if count > 1 else first_entries[name] for name, count in entries.items()]
    panels: list[Panel] = [
        functools.partial(draws.posterior, name=x) for x in names[:_MOST_POSTERIORS]
    ]
    fitted = result.fitted if result.kind.has_dynamics(result) else None
    if fitted and fitted.has_states:
        known_future = result.outlook is not None or not fitted.paths
        for variable in result.variables or [None]:
            if known_future:
                panels.append(functools.partial(_forecast, steps=steps, variable=variable))
            panels.append(functools.partial(dynamics.orbit, variable=variable))
    if result.return_map or (fitted and result.noun != "symbols" and not result.variables):
        panels.append(dynamics.return_map)
    for name in dynamics.ranged_parameters(fitted.dynamics) if fitted else ():
        panels.append(functools.partial(dynamics.bifurcation, name=name))
    ess = {key: summary["ess"] for key, summary in result.parameters.items() if summary["r_hat"]}
    if ess:
        panels.append(functools.partial(draws.trace, name=min(ess, key=ess.__getitem__)))
    return panels


def _forecast(result: Result, ax: Axes, steps: int | None, variable: str | None) -> None:
    forecasts.forecast(result.forecast(steps) if steps else result, ax=ax, variable=variable)


def _shown_sites(result: Result) -> tuple[str, ...]:
    """The first sites, as many as there is room for. Several variables have one row each."""
    return tuple(result.sites)[: 3 if result.variables else _MOST_SITES]


def _learned_panels(result: Result, steps: int | None) -> list[list[Panel]]:
    """Each series with its forecast; and below those the map or the links, and the exponent."""
    drawn = result.forecast(steps) if steps else forecasts.own_forecast(result, 10)
    sites = _shown_sites(result) or (None,)
    above: list[list[Panel]] = [
        [
            functools.partial(_series_and_forecast, drawn=drawn, variable=x, site=site)
            for site in sites
        ]
        for x in result.variables or [None]
    ]
    below: list[Panel]
    if result.variables:
        links = result.links.sort_values("probability", ascending=False)
        links = links[(links["probability"] > 0.5) | (len(links) == 2)].iloc[:_MOST_LINKS]
        below = [diagram.links] + [
            functools.partial(learned.learned_map, name=lag_name(lag, cause), variable=effect)
            for (cause, effect), lag in links["lag"].items()
        ]
    elif result.fitted.thinning:
        # A waveform's map reads its lags together, so its attractor says more than any one of them.
        below = [learned.attractor]
    else:
        names = learned.shown_inputs(result)
        below = [functools.partial(learned.learned_map, name=name) for name in names]
    return [*above, [*below, functools.partial(draws.posterior, name="lyapunov")]]


def _series_and_forecast(
    result: Result, ax: Axes, drawn: xr.Dataset, variable: str | None, site: str | None
) -> None:
    """Show the last data, with their states unless they are a waveform's, and then the forecast."""
    fitted = dynamics.one_series(result.fitted, variable, site)
    data = result.data if fitted.thinning else fitted.data
    n = len(data)
    if thinning := fitted.thinning:
        shown = np.arange(max(n - round(10 * thinning.cycle), 0), n)
        x = along_time(axes(ax)[0], times_at(result.clock, shown), shown + 1, "sample")
        ax.plot(x, data[shown], color=RED, lw=0.8, label="data")
        ax.set_ylabel(label(result.column or "value"))
    else:
        dynamics.orbit(result, slice(max(n - 199, 1), n + 1), ax, variable=variable, site=site)
    labels = {"xlabel": ax.get_xlabel(), "ylabel": ax.get_ylabel()}
    chosen = {"variable": variable, "site": site}
    drawn = drawn.sel({what: name for what, name in chosen.items() if name is not None})
    drawn = drawn if "time" in drawn.coords else drawn.assign_coords(time=drawn["step"] + n)
    forecasts.forecast(drawn, ax=ax).set(**labels)
    if fitted.dynamics.logarithmic and (data > 0).any() and np.nanmax(data) > 8 * np.nanmin(data):
        has_zeros = not (data.all() and drawn[result.noun].quantile(0.025, ("chain", "draw")).all())
        log_scale(ax, "y", data[data > 0].min() if has_zeros else None)
    if site is None:
        legend(ax, 8)
    else:  # Several sites share a row, which leaves no room for a legend.
        ax.legend_ = None
        sites = _shown_sites(result)
        others = len(result.sites) - len(sites) if site == sites[-1] else 0
        title = f"site {site}" + f" ({others} more not shown)" * bool(others)
        ax.set_title(label(title), size="medium")


def _page(result: Any, text: str, *groups: Sequence[Callable[..., Any]]) -> Figure:
    """Lay out panels three to a row, under a text. Each group of panels starts a new row."""
    # Four panels go two by two, so that none is left alone.
    widths = [2 if len(group) == 4 else 3 for group in groups]
    pairs = zip(groups, widths, strict=True)
    rows = [group[k : k + width] for group, width in pairs for k in range(0, len(group), width)]
    heights = [0.17 * (text.count("\n") + 2), *[2.9] * len(rows)]
    figure = Figure(figsize=(12, sum(heights)), layout="constrained")
    strips = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    top = 1 - 0.1 / heights[0]  # A tenth of an inch down, however long the text.
    strips[0].text(0.02, top, text, family="monospace", size=9, va="top", parse_math=False)
    for row, strip in zip(rows, strips[1:], strict=True):
        for panel, ax in zip(row, strip.subplots(1, len(row), squeeze=False)[0], strict=True):
            panel(result, ax=ax)
    return figure


def backtest_page(table: pd.DataFrame) -> Figure:
    """Draw a backtest with a panel for each variable at each site, up to `_MOST_BACKTESTS`."""
    sites, variables = (
        table.index.unique(level) if level in table.index.names else [None]
        for level in ("site", "variable")
    )
    panels = list(itertools.product(sites, variables))
    shown = panels[:_MOST_BACKTESTS]
    figure = Figure((9, 3.6 * len(shown)), layout="constrained")
    for ax, (site, name) in zip(
        figure.subplots(len(shown), squeeze=False).flat, shown, strict=True
    ):
        forecasts.backtest(table, ax, variable=name, site=site)
    if len(shown) < len(panels):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} series")
    return figure


def search(result: Result) -> Figure:
    """Draw how the first chain's start was found: each level of the zoom, and the strengths.

    Parameters
    ----------
    result
        A result of `pmsym.estimate` by its default route, with ``levels > 0``.

    Returns
    -------
    matplotlib.figure.Figure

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
