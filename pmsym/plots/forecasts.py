"""Plots of predictions: forecasts of future data, and one-step predictions of held-out data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pmsym.analysis import forecasts
from pmsym.plots.style import BLUE, RED, along_time, axes, label, legend, log_scale, place_of
from pmsym.results.result import Result

#: A longer forecast is drawn as bands and a line.
_MOST_BARS = 100


def own_forecast(result: Result, steps: int) -> xr.Dataset:
    """Forecast so many steps, or five cycles of a waveform, as far as the future is known."""
    fitted, rng = result.quoted, np.random.default_rng(result.seed)
    futures = [site.dynamics.future(site, steps, rng) for site in fitted.by_site]
    known = [x.shape[1] for future in futures for x in future.values()]
    steps = round(5 * fitted.thinning.cycle) if fitted.thinning else min([steps, *known])
    if fitted.orbits is not None:
        return result.forecast(steps)
    # Without orbits each draw runs a filter, so fewer must do.
    return forecasts.forecast(fitted.thinned(1000), steps, rng, result.outlook)


def forecast(
    drawn: Result | xr.Dataset,
    name: str | None = None,
    ax: Axes | None = None,
    *,
    variable: str | None = None,
    site: Any = None,
) -> Axes:
    """Plot a forecast as a fan chart of its 50%, 80% and 95% intervals, with its horizon.

    Parameters
    ----------
    drawn
        The output of `pmsym.forecast`; or a `Result`, for its next 20 steps, or five cycles of a
        waveform.
    name
        What to show: by default the values or counts, or for symbols the state.
    ax
        The axes to draw on; by default new ones.
    variable, site
        Which to show, if there are several; by default the first.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmsym.plots.forecast(pmsym.estimate("1010111010", 1, sigma=0, draws=50)).get_xlabel()
    'steps ahead'
    """
    if isinstance(drawn, Result):
        drawn = own_forecast(drawn, 20)
    for what, chosen in {"variable": variable, "site": site}.items():
        place = place_of(what, chosen, drawn.indexes.get(what, ()))
        drawn = drawn.isel({what: place}, missing_dims="ignore")
    names = [str(key) for key in drawn.data_vars]
    name = name or [key for key in names if key != "symbols"][-1]
    if name not in names:
        raise ValueError(f"The forecast has no {name!r}. Choose among: {', '.join(names)}.")
    (ax,) = axes(ax)
    steps = drawn["step"].values
    values = np.nan_to_num(drawn[name].values.reshape(-1, len(steps)).astype(float), nan=-np.inf)
    time = drawn.coords.get("time")
    times = None if time is None else pd.Index(time.values, name=time.attrs.get("long_name"))
    x = along_time(ax, times, steps, "steps ahead")
    width = np.diff(x).mean() if len(x) > 1 else 1.0
    for level, alpha in ((0.95, 0.15), (0.8, 0.25), (0.5, 0.4)):
        ends = np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="nearest")
        style: dict[str, Any] = {"color": BLUE, "alpha": alpha, "lw": 0, "label": f"{level:.0%}"}
        if len(x) > _MOST_BARS:
            ax.fill_between(x, *ends, **style)
        else:
            ax.bar(x, ends[1] - ends[0], width, ends[0], **style)
    median = np.quantile(values, 0.5, axis=0, method="nearest")
    ax.plot(x, median, "-" if len(x) > _MOST_BARS else "o", color=BLUE, ms=3, lw=1, label="median")
    if (horizon := drawn.attrs.get("horizon", np.inf)) < steps[-1]:
        ax.axvline(x[int(horizon)] - width / 2, color=RED, ls="--", lw=1, label="horizon")
    ax.use_sticky_edges = False
    subject = drawn["variable"].item() if "variable" in drawn.coords else name
    ax.set_ylabel(f"forecast {label(subject)}")
    legend(ax, 5)
    return ax


def backtest(
    table: pd.DataFrame, ax: Axes | None = None, *, variable: str | None = None, site: Any = None
) -> Axes:
    """Plot each held-out datum against its one-step-ahead prediction and 95% interval.

    Parameters
    ----------
    table
        The output of `pmsym.backtest`.
    ax
        The axes to draw on; by default new ones.
    variable, site
        Which to show, if there are several; by default the first.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> table = pmsym.backtest("101011101011101", sigma=0, random_seed=1)
    >>> pmsym.plots.backtest(table).get_xlabel()
    'position'
    """
    if not isinstance(table, pd.DataFrame) or "baseline_log_score" not in table:
        raise ValueError("This needs the table that pmsym.backtest gives.")
    subject, where = "datum", ""
    for what, chosen in {"site": site, "variable": variable}.items():
        names = table.index.unique(what) if what in table.index.names else ()
        place = place_of(what, chosen, names)
        if len(names):
            table = table.xs(names[place], level=what)
            if what == "variable":
                subject = names[place]
            else:
                where = f"site {names[place]}: "
    (ax,) = axes(ax)
    observed = table["observed"]
    x = along_time(ax, table.index, None, "")
    width = float(np.clip(200 / len(table), 0.5, 6))
    ax.vlines(x, table["lower"], table["upper"], color=BLUE, alpha=0.3, lw=width, label="95%")
    ax.plot(x, table["median"], "_", color=BLUE, ms=1.5 * width, label="median")
    covered = observed.between(table["lower"], table["upper"])
    ax.plot(x[covered], observed[covered], "o", color="black", ms=3, label="data")
    ax.plot(x[~covered], observed[~covered], "x", color=RED, ms=6, label="data outside")
    score_difference = (table["log_score"] - table["baseline_log_score"]).mean()
    ax.set_title(
        label(f"{where}{score_difference:+.2f} nats a datum on the baselines"),
        loc="right",
        size="small",
    )
    if table["lower"].min() > 0 and table["upper"].max() > 50 * observed.min() > 0:
        log_scale(ax, "y")
    ax.set_ylabel(f"{label(subject)}, one step ahead")
    legend(ax, 4)
    return ax
