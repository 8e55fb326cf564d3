"""The plot of a learned map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pmsym.learned.dynamics import Learned
from pmsym.plots.style import BLUE, RED, axes, label, legend
from pmsym.results.result import Result


def shown_inputs(result: Result) -> list[str]:
    """The inputs whose inclusion probability is over a half, or else the most probable one."""
    inclusion = {
        name: summary["matters"] for name, summary in (result.learned or {})["inputs"].items()
    }
    return [name for name in inclusion if inclusion[name] > 0.5] or [
        max(inclusion, key=inclusion.__getitem__)
    ]


def learned_map(result: Result, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot a learned map against one input, with its 95% band and the partial residuals.

    The other inputs are held at their medians, and their effect is subtracted from each datum.

    Parameters
    ----------
    result
        A result of `pmsym.estimate` with ``map=pmsym.LearnedMap()``.
    name
        "lag 1" and so on, or a covariate; by default the first that matters.
    ax
        The axes to draw on; by default new ones.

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
    if not getattr(result, "learned", None):
        raise ValueError("This needs the result of pmsym.estimate with map=pmsym.LearnedMap().")
    names = list((result.learned or {})["inputs"])
    name = name or shown_inputs(result)[0]
    if name not in names:
        raise ValueError(f"The map has no input {name!r}. Choose among: {', '.join(names)}.")
    thinned = result.fitted.thinned(200)
    k = names.index(name)
    dynamics = thinned.dynamics
    (parameters,) = thinned.at().points
    assert isinstance(dynamics, Learned)
    # The posterior median of each input at each step, shape (inputs, steps).
    design = np.median(dynamics.inputs(thinned), axis=2)

    def means(inputs: Any) -> Any:
        return dynamics.evaluate(
            False, [*inputs[:, :, None], thinned.draws["rates"], thinned.draws["coefficients"]]
        )[0]

    def means_along_input(values: Any) -> Any:
        inputs = np.repeat(np.median(design, axis=1, keepdims=True), len(values), axis=1)
        inputs[k] = values
        return means(inputs)

    def as_data(working: Any) -> Any:
        return dynamics.reading.typical(parameters, dynamics.to_states(working))

    grid = np.linspace(design[k].min(), design[k].max(), 200)
    lags = dynamics.lags
    lower, median, upper = as_data(
        np.quantile(means_along_input(grid), [0.025, 0.5, 0.975], axis=1)
    )
    other_effects = np.median(means(design) - means_along_input(design[k]), axis=1)
    targets = slice(lags, lags + len(other_effects))
    responses = dynamics.guide(thinned.take([0]))[0][0, targets]
    partial_residuals = np.where(np.isnan(thinned.data[targets]), np.nan, responses - other_effects)
    (ax,) = axes(ax)
    as_x = as_data if k < lags else np.asarray
    ax.fill_between(as_x(grid), lower, upper, color=BLUE, alpha=0.25, lw=0, label="95% band")
    ax.plot(as_x(grid), median, color=BLUE, label="learned map")
    ax.plot(
        as_x(design[k]),
        as_data(partial_residuals),
        ".",
        color=RED,
        ms=4 if len(partial_residuals) < 500 else 2,
        label="data",
    )
    noun = label(result.column or result.noun[:-1])
    ax.set(xlabel=f"{noun}, {name}" if k < lags else label(name), ylabel=f"next {noun}")
    if dynamics.logarithmic and np.ptp(design[0]) > 2:
        ax.set(xscale="log" if k < lags else "linear", yscale="log")
    legend(ax)
    return ax
