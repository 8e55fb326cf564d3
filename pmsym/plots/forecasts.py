"""Plots of what a fit foretells: the data to come, and those that it was not shown."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pmsym.analysis import forecasts
from pmsym.plots.style import BLUE, RED, along_time, axes, label, legend
from pmsym.results.result import Result


def forecast(drawn: Result | xr.Dataset, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Show a forecast as a fan, with its horizon, and return the axes.

    Parameters
    ----------
    drawn
        What `pmsym.forecast` gave; or a result, for its next 20 steps.
    name
        The variable to show: by default the values or counts, or for symbols the state.

    Examples
    --------
    >>> pmsym.plots.forecast(pmsym.estimate("1010111010", 1, sigma=0, draws=50)).get_xlabel()
    'steps ahead'
    """
    if isinstance(drawn, Result):
        rng = np.random.default_rng(drawn.seed)
        few = drawn.quoted.thinned(1000)
        known = [future.shape[1] for future in few.dynamics.future(few, 20, rng).values()]
        drawn = forecasts.forecast(few, min([20, *known]), rng, drawn.outlook)
    names = [str(key) for key in drawn.data_vars]
    name = name or [key for key in names if key != "symbols"][-1]
    if name not in names:
        raise ValueError(f"The forecast has no {name!r}. Choose among: {', '.join(names)}.")
    (ax,), steps = axes(ax), drawn["step"].values
    values = np.nan_to_num(drawn[name].values.reshape(-1, len(steps)).astype(float), nan=-np.inf)
    time = drawn.coords.get("time")
    times = None if time is None else pd.Index(time.values, name=time.attrs.get("long_name"))
    x = along_time(ax, times, steps, "steps ahead")
    width = np.diff(x).mean() if len(x) > 1 else 1.0
    for share, alpha in ((0.95, 0.15), (0.8, 0.25), (0.5, 0.4)):
        ends = np.quantile(values, [0.5 - share / 2, 0.5 + share / 2], axis=0, method="nearest")
        style = {"color": BLUE, "alpha": alpha, "lw": 0, "label": f"{share:.0%}"}
        ax.bar(x, ends[1] - ends[0], width, ends[0], **style)  # type: ignore[arg-type]
    median = np.quantile(values, 0.5, axis=0, method="nearest")
    ax.plot(x, median, "o", color=BLUE, ms=3, label="median")
    if (horizon := drawn.attrs.get("horizon", np.inf)) < steps[-1]:
        ax.axvline(x[int(horizon)] - width / 2, color=RED, ls="--", lw=1, label="horizon")
    ax.use_sticky_edges = False
    ax.set_ylabel(f"forecast {label(name)}")
    legend(ax, 5)
    return ax


def backtest(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Show what `pmsym.backtest` gave: each datum against its forecast. Returns the axes.

    Examples
    --------
    >>> table = pmsym.backtest("101011101011101", sigma=0, random_seed=1)
    >>> pmsym.plots.backtest(table).get_xlabel()
    'position'
    """
    if not isinstance(table, pd.DataFrame) or "baseline_log_score" not in table:
        raise ValueError("This needs the table that pmsym.backtest gives.")
    (ax,), observed = axes(ax), table["observed"]
    places = along_time(ax, table.index, None, "")
    width = float(np.clip(200 / len(table), 0.5, 6))
    ax.vlines(places, table["lower"], table["upper"], color=BLUE, alpha=0.3, lw=width, label="95%")
    ax.plot(places, table["median"], "_", color=BLUE, ms=1.5 * width, label="median")
    held = observed.between(table["lower"], table["upper"])
    ax.plot(places[held], observed[held], "o", color="black", ms=3, label="data")
    ax.plot(places[~held], observed[~held], "x", color=RED, ms=6, label="data outside")
    lead = (table["log_score"] - table["baseline_log_score"]).mean()
    ax.set_title(f"{lead:+.2f} nats a datum on the baselines", loc="right", size="small")
    if table["lower"].min() > 0 and table["upper"].max() > 50 * observed.min() > 0:
        ax.set_yscale("log")
    ax.set_ylabel("datum, one step ahead")
    legend(ax, 4)
    return ax
