"""The plot of a learned map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pmsym.learned.dynamics import Learned
from pmsym.plots.style import BLUE, RED, axes, label, legend
from pmsym.results.result import Result


def shown_inputs(result: Result) -> list[str]:
    """Give the inputs that matter, or else the likeliest."""
    inputs = {name: own["matters"] for name, own in (result.learned or {})["inputs"].items()}
    return [name for name in inputs if inputs[name] > 0.5] or [max(inputs, key=inputs.__getitem__)]


def learned_map(result: Result, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Show a learned map against one input, with its 95% band, and return the axes.

    The other inputs stay at their medians. Each datum is shown less the effect of those others.

    Parameters
    ----------
    name
        "lag 1" and so on, or a covariate; by default the first that matters.

    Examples
    --------
    >>> values = pmsym.simulate(-1.9, 0.3, 40, 0.02, 1).orbit
    >>> result = pmsym.estimate(values, 1, map=pmsym.LearnedMap(lags=1))
    >>> pmsym.plots.learned_map(result).get_xlabel()
    'value, lag 1'
    """
    if not getattr(result, "learned", None):
        raise ValueError("This needs the result of pmsym.estimate with map=pmsym.LearnedMap().")
    names, name = list((result.learned or {})["inputs"]), name or shown_inputs(result)[0]
    if name not in names:
        raise ValueError(f"The map has no input {name!r}. Choose among: {', '.join(names)}.")
    few, k = result.fitted.thinned(200), names.index(name)
    dynamics, (at,) = few.dynamics, few.at().points
    assert isinstance(dynamics, Learned)
    seen = np.median(dynamics.inputs(few), axis=2)

    def means(inputs: Any) -> Any:
        return dynamics.evaluate(
            False, [*inputs[:, :, None], few.draws["rates"], few.draws["coefficients"]]
        )[0]

    def sliced(places: Any) -> Any:
        inputs = np.repeat(np.median(seen, axis=1, keepdims=True), len(places), axis=1)
        inputs[k] = places
        return means(inputs)

    def as_data(working: Any) -> Any:
        return dynamics.reading.typical(at, dynamics.to_states(working))

    grid, lags = np.linspace(seen[k].min(), seen[k].max(), 200), dynamics.lags
    lower, median, upper = as_data(np.quantile(sliced(grid), [0.025, 0.5, 0.975], axis=1))
    others = np.median(means(seen) - sliced(seen[k]), axis=1)
    later = dynamics.guide(few.take([0]))[0][0, lags : lags + len(others)]
    later = np.where(np.isnan(few.data[lags : lags + len(others)]), np.nan, later - others)
    (ax,), across = axes(ax), as_data if k < lags else np.asarray
    ax.fill_between(across(grid), lower, upper, color=BLUE, alpha=0.25, lw=0, label="95% band")
    ax.plot(across(grid), median, color=BLUE, label="learned map")
    ax.plot(
        across(seen[k]),
        as_data(later),
        ".",
        color=RED,
        ms=4 if len(later) < 500 else 2,
        label="data",
    )
    noun = label(result.column or result.noun[:-1])
    ax.set(xlabel=f"{noun}, {name}" if k < lags else label(name), ylabel=f"next {noun}")
    if dynamics.logarithmic and np.ptp(seen[0]) > 2:
        ax.set(xscale="log" if k < lags else "linear", yscale="log")
    legend(ax)
    return ax
