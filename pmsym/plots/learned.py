"""The plot of a learned map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pmsym.analysis.fitted import Fitted
from pmsym.analysis.seasons import COSINE, SINE
from pmsym.analysis.thinning import REACH
from pmsym.files.clock import Clock
from pmsym.learned.dynamics import Learned
from pmsym.plots.style import BLUE, RED, axes, label, legend, log_scale, place_of
from pmsym.results.result import Result


def _inputs(result: Result, variable: str | None) -> dict[str, Any]:
    """What the report says of each input of one variable's map."""
    if not (learned := getattr(result, "learned", None)):
        raise ValueError("This needs the result of pmsym.estimate with map=pmsym.LearnedMap().")
    maps = list(learned.get("variables", {None: learned}).values())
    return maps[place_of("variable", variable, result.variables)]["inputs"]


def shown_inputs(result: Result, variable: str | None = None) -> list[str]:
    """The inputs whose inclusion probability is over a half, or else the most probable one.

    A season is shown whether or not it matters.
    """
    inclusion = {name: summary["matters"] for name, summary in _inputs(result, variable).items()}
    return [name for name in inclusion if inclusion[name] > 0.5 or name == "season"] or [
        max(inclusion, key=inclusion.__getitem__)
    ]


def learned_map(
    result: Result, name: str | None = None, ax: Axes | None = None, *, variable: str | None = None
) -> Axes:
    """Plot a learned map against one input, with its 95% band and the partial residuals.

    The other inputs are held at their medians. A partial residual is a datum less their effect.

    Parameters
    ----------
    result
        A result of `pmsym.estimate` with ``map=pmsym.LearnedMap()``.
    name
        "lag 1" and so on, "season", "trend" or a covariate; by default the first that matters.
        Among several variables, another's lag such as "hare, lag 1" gives the curve of that link.
    ax
        The axes to draw on; by default new ones.
    variable
        Whose map to show, if there are several; by default the first.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> values = pmsym.simulate(-1.9, 0.3, 40, 0.02, 1).orbit
    >>> result = pmsym.estimate(values, 1, map=pmsym.LearnedMap(lags=1))
    >>> pmsym.plots.learned_map(result).get_xlabel()
    'value, lag 1'
    """
    names = list(_inputs(result, variable))
    place = place_of("variable", variable, result.variables)
    name = name or shown_inputs(result, variable)[0]
    if result.variables:  # The trace names a variable's own lags as it does the others'.
        name = name.removeprefix(f"{result.variables[place]}, ")
    if name not in names:
        offered = ("; " if result.variables else ", ").join(names)
        raise ValueError(f"The map has no input {name!r}. Choose among: {offered}.")
    fits = result.fitted.thinned(200).by_variable
    thinned = fits[place]
    dynamics = thinned.dynamics
    assert isinstance(dynamics, Learned)
    # The posterior median of each input at each step, shape (inputs, steps).
    design, lags = np.median(dynamics.inputs(thinned), axis=2), dynamics.lags
    period = dynamics.calendar.period if name not in dynamics.input_names else None
    if period:
        sine, cosine = (design[dynamics.input_names.index(key)] for key in (SINE, COSINE))
        values = np.round(np.arctan2(sine, cosine) * period / (2 * np.pi), 6) % period
        grid = (
            np.arange(period)
            if period.is_integer() and period <= 24
            else np.linspace(0, period, 200)
        )
    else:
        values = design[dynamics.input_names.index(name)]
        grid = np.linspace(values.min(), values.max(), 200)

    def means_along(values: Any) -> Any:
        inputs = np.repeat(np.median(design, axis=1, keepdims=True), len(values), axis=1)
        rows = {name: values}
        if period:
            rows = {
                SINE: np.sin(2 * np.pi * values / period),
                COSINE: np.cos(2 * np.pi * values / period),
            }
        for key, row in rows.items():
            inputs[dynamics.input_names.index(key)] = row
        return dynamics.at_inputs(False, thinned, inputs[..., None])[0]

    def as_data(working: Any, fit: Fitted = thinned) -> Any:
        return fit.dynamics.reading.typical(fit.at().points[0], fit.dynamics.to_states(working))

    lower, median, upper = as_data(np.quantile(means_along(grid), [0.025, 0.5, 0.975], axis=1))
    means = dynamics.at_inputs(False, thinned, design[..., None])[0]
    other_effects = np.median(means - means_along(values), axis=1)
    targets = dynamics.described(thinned)
    responses = dynamics.guide(thinned.take([0]))[0][0, targets]
    residuals = np.where(np.isnan(thinned.data[targets]), np.nan, responses - other_effects)

    (ax,) = axes(ax)
    noun = label(thinned.column or result.noun[:-1])
    # The fit of the variable whose past state this input is, if it is one.
    lagged = thinned if name in dynamics.input_names[:lags] else None
    lagged = fits[dynamics.causes[name][0]] if name in dynamics.causes else lagged
    if period:
        earliest = min(thinned.by_site, key=lambda site: site.dynamics.calendar.offset)
        first = _place_in_season(ax, earliest.clock, period)
        grid, values = (grid + first) % period + 1, (values + first) % period + 1
        grid, lower, median, upper = (x[np.argsort(grid)] for x in (grid, lower, median, upper))
    elif lagged:
        wide = lagged.dynamics.logarithmic and np.ptp(values) > 2
        grid, values = as_data(grid, lagged), as_data(values, lagged)
    ax.fill_between(grid, lower, upper, color=BLUE, alpha=0.25, lw=0, label="95% band")
    ax.plot(grid, median, color=BLUE, label="learned map")
    size = 4 if len(values) < 500 else 2
    ax.plot(values, as_data(residuals), ".", color=RED, ms=size, label="partial residuals")
    ax.set_ylabel(noun if period else f"next {noun}")
    if not period:
        is_trend = dynamics.calendar.trend and name == dynamics.input_names[-1]
        ax.set_xlabel(
            f"{noun}, {name}"
            if lagged is thinned
            else "trend, in steps"
            if is_trend
            else label(name)
        )
    if dynamics.logarithmic and np.ptp(design[0]) > 2:
        log_scale(ax, "y")
    if lagged and wide:
        log_scale(ax, "x")
    legend(ax, 2)
    return ax


def _place_in_season(ax: Axes, clock: Clock | None, period: float) -> float:
    """Label the x axis by the place in the season, and give the first datum's, from 0."""
    start: Any = clock.index([0])[0] if clock and clock.regular else None
    if period == 12 and hasattr(start, "month") and clock and clock.duration == (1, "month"):
        ax.set_xticks(range(1, 13), list("JFMAMJJASOND"))
        ax.set_xlabel("season")
        return start.month - 1
    ax.set_xlabel("season: the step in its cycle, from the first datum")
    return 0


def attractor(result: Result, ax: Axes) -> None:
    """Plot a waveform's hidden states against those of about a quarter of a cycle before."""
    fitted = result.fitted.thinned(100)
    assert fitted.thinning and fitted.orbits is not None
    thinning, states = fitted.thinning, fitted.orbits.mean(axis=0)
    signal = thinning.interpolate(states, (len(states) - 2 * REACH) * thinning.stride)
    delay, every = max(round(thinning.cycle / 4), 1), max(thinning.stride // 20, 1)
    axes(ax)[0].plot(signal[:-delay:every], signal[delay::every], color=BLUE, lw=0.4)
    noun = label(result.column or "value")
    ax.set(xlabel=f"smoothed {noun}, {delay:,} samples before", ylabel=f"smoothed {noun}")
