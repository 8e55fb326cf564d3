"""Plots of the system: its orbit, its bifurcations and its return map."""

from itertools import cycle
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from pmsym._common import FLOAT_SIGMA, Floats
from pmsym.analysis.dynamics import Dynamics
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.summaries import QUANTILES
from pmsym.files.clock import times_at
from pmsym.plots.style import BLUE, CYCLE, GREY, RED, SKY, along_time, axes, label, legend, place_of
from pmsym.readings import Symbols
from pmsym.results.questions import sequence_of
from pmsym.results.result import Result
from pmsym.signals.return_maps import ReturnMap

_MARKERS = "vo^sDP"
#: The initial states of a bifurcation diagram, as fractions of the domain. Several are needed to
#: reach every attractor.
_STARTS = np.array([0.27, 0.44, 0.58, 0.71])


def one_series(fitted: Fitted, variable: str | None, site: Any) -> Fitted:
    """The fit of one variable at one site."""
    fitted = fitted.by_site[place_of("site", site, [x.name for x in fitted.sites])]
    return fitted.by_variable[place_of("variable", variable, fitted.dynamics.variables)]


def _states(fitted: Fitted, steps: range) -> tuple[Fitted, Floats]:
    """A thinned fit, and the states at `steps` for each of its draws; shape (draws, steps)."""
    thinned = fitted.thinned(100 if fitted.orbits is None else 400)
    return thinned, thinned.states(steps, np.random.default_rng(0))


def orbit(
    result: Any,
    steps: slice | None = None,
    ax: Axes | None = None,
    *,
    model: Any = None,
    name: str | None = None,
    variable: str | None = None,
    site: Any = None,
) -> Axes:
    """Plot the posterior of the states, with the data.

    The line is the median and the bars are the central 95%, often too short to see. For values and
    counts the states are shown in the data's units.

    Parameters
    ----------
    result
        A `Result`, or a trace.
    steps
        The steps to show, counted from 1; by default the first 60 symbols, or the first 2,000
        values or counts.
    ax
        The axes to draw on; by default new ones.
    model, name
        For a trace, its PyMC model and which of its sequences to show, as for `pmsym.forecast`.
    variable, site
        Which to show, if there are several; by default the first.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmsym.plots.orbit(pmsym.estimate("1010111010", 1, sigma=0, draws=50)).get_xlabel()
    'step'
    """
    fitted = one_series(sequence_of(result, model, name), variable, site)
    steps = steps or slice(1, 61 if isinstance(fitted.dynamics.reading, Symbols) else 2001)
    shown = np.arange(*steps.indices(len(fitted.data) + 1))
    shown = shown[shown > 0]
    if not len(shown):
        raise ValueError(f"steps selects nothing from 1 to {len(fitted.data)}. Try slice(1, 61).")
    thinned, states = _states(fitted, range(shown.min(), shown.max() + 1))
    reading = thinned.dynamics.reading
    states = states[:, shown - shown.min()]
    if not isinstance(reading, Symbols):
        states = np.array(list(map(reading.typical, thinned.over(shown - 1).points, states)))
    lower, median, upper = np.quantile(states, [0.025, 0.5, 0.975], axis=0)
    (parameters,) = thinned.at().points
    data = fitted.data[shown - 1]
    (ax,) = axes(ax)
    x = along_time(ax, times_at(fitted.clock, shown - 1), shown, "step")
    ax.plot(x, median, color="#BBBBBB", lw=0.7)
    if isinstance(reading, Symbols):
        ax.vlines(x, lower, upper, color="black", lw=1.2)
        for cut in reading.cuts_at(parameters.theta, parameters.reading):
            ax.axhline(cut, color=GREY, ls="--", lw=0.8)
        for symbol, colour, marker in zip(range(reading.alphabet), cycle(CYCLE), cycle(_MARKERS)):
            points = x[data == symbol], median[data == symbol]
            ax.plot(*points, marker, color=colour, ms=4, label=f"symbol {symbol}")
        ax.set_ylabel(f"posterior {thinned.dynamics.state}")
    else:
        ax.vlines(
            x, lower, upper, color=BLUE, lw=2 if len(x) < 150 else 0.7, label="smoothed state, 95%"
        )
        ax.plot(x, data, "o", color=RED, ms=2.5, label="data")
        ax.set_ylabel(label(fitted.column or reading.noun[:-1]))
    legend(ax, 4)
    return ax


def ranged_parameters(dynamics: Dynamics) -> dict[str, tuple[float, float]]:
    """The ranges of the parameters that have a bifurcation diagram; none on an unbounded domain."""
    bounded = np.isfinite(dynamics.domain).all()
    return {name: ends for name, ends in dynamics.parameters.items() if ends and bounded}


def bifurcation(result: Result, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """Plot a parameter's posterior on the map's bifurcation diagram.

    The other parameters are held at their medians.

    Parameters
    ----------
    result
        The fit of a map whose domain is bounded.
    ax
        The axes to draw on; by default new ones.
    name
        The parameter to vary; by default the map's first.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmsym.plots.bifurcation(pmsym.estimate("1010111010", 1, sigma=0, draws=50)).get_xlabel()
    'θ'
    """
    fitted = result.fitted
    rng = np.random.default_rng(0)
    dynamics = fitted.dynamics
    ranges = ranged_parameters(dynamics)
    if not ranges:
        raise ValueError(
            "This model has no parameter with a range to draw over, as a known map has."
        )
    if (name := name or next(iter(ranges))) not in ranges:
        raise ValueError(f"{name!r} has no range to draw over. Choose among: {', '.join(ranges)}.")
    lower, upper = ranges[name]
    domain = np.array(dynamics.domain)
    values = np.linspace(lower, upper, 802)[1:-1]
    ends = dynamics.to_states(domain)
    grid = fitted.at(**{name: values, "sigma": FLOAT_SIGMA * np.ptp(domain) / 2})
    runs = [grid.run(start, 1000, rng)[500:] for start in domain[0] + _STARTS * np.ptp(domain)]
    columns = [np.histogram(y, 300, tuple(ends))[0] for y in dynamics.to_states(np.vstack(runs)).T]
    (ax,) = axes(ax)
    extent = lower, upper, ends[0], ends[1]
    shade = np.sqrt(np.transpose(columns))
    ax.imshow(shade, cmap="Greys", vmin=0, vmax=7, origin="lower", extent=extent, aspect="auto")
    median, *interval = np.quantile(result.quoted.draws[name], QUANTILES)
    ax.axvspan(*interval, color=SKY, alpha=0.4, lw=0)
    ax.axvline(median, color=RED, lw=1.2, label=f"posterior of {label(name)}")
    ax.set(xlabel=label(name), ylabel=f"long-run {dynamics.state}")
    legend(ax)
    return ax


def return_map(
    result: Any, ax: Axes | None = None, *, model: Any = None, name: str | None = None
) -> Axes:
    """Plot each measured value against the next, with the threshold or the fitted map.

    Parameters
    ----------
    result
        The output of `pmsym.return_map`; or a `Result` or a trace that was fitted to that, to
        values or to counts.
    ax
        The axes to draw on; by default new ones.
    model, name
        For a trace, its PyMC model and which of its sequences to show, as for `pmsym.forecast`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pairs = pmsym.return_map(pmsym.simulate(-1.8, 0.3, 200).orbit)
    >>> pmsym.plots.return_map(pairs).get_ylabel()
    'next value'
    """
    pairs = result.return_map if isinstance(result, Result) else result
    pairs = pairs if isinstance(pairs, ReturnMap) else None
    fitted = (
        None if pairs or isinstance(result, np.ndarray | list) else sequence_of(result, model, name)
    )
    if not pairs and (fitted is None or isinstance(fitted.dynamics.reading, Symbols)):
        raise ValueError(
            "This needs what pmsym.return_map(series) gives, or a result fitted to it or to values."
        )
    if fitted and (fitted.dynamics.variables or fitted.sites):
        raise ValueError(
            "A return map is of one variable at one site. Use plots.learned_map or plots.orbit."
        )
    (ax,) = axes(ax)
    values = (pairs.values if pairs else cast(Fitted, fitted).data)[:20_000]
    ax.plot(values[:-1], values[1:], ".", color=BLUE, ms=4 if len(values) < 500 else 2)
    ax.set(xlabel="value", ylabel="next value")
    if pairs:
        for cut in np.atleast_1d(pairs.threshold):
            ax.axvline(cut, color=RED, ls="--", lw=1, label=f"threshold {cut:.4g}")
    elif fitted:
        _draw_step(fitted, min(len(values), 200), ax)
    legend(ax)
    return ax


def _draw_step(fitted: Fitted, count: int, ax: Axes) -> None:
    """Draw the posterior median of the transition mean, over the first `count` states.

    With one lag that is a curve. With several it is a marker at each of those states.
    """
    thinned, states = _states(fitted, range(1, count + 1))
    dynamics = thinned.dynamics
    lags = dynamics.lags
    median_fit = thinned.at()
    y = dynamics.to_working(states)
    style = "-" if lags == 1 else "x"
    if lags == 1:
        past = [np.linspace(y.min(), y.max(), 1000)]
    else:
        past = [np.median(y, axis=0)[lags - lag : -lag] for lag in range(1, lags + 1)]
    means = dynamics.step(
        thinned.draws, [np.repeat(x[:, None], len(thinned), axis=1) for x in past]
    )
    pair = past[0], np.median(means, axis=1)
    curve = [dynamics.reading.typical(median_fit.points[0], dynamics.to_states(x)) for x in pair]
    ax.plot(*curve, style, color=RED, lw=1.2, ms=4, label="fitted map")
