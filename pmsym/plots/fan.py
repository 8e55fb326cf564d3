"""The fan chart of a forecast."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pmsym.analysis import forecasts
from pmsym.plots.style import BLUE, RED, axes, label, legend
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
        drawn = forecasts.forecast(
            drawn.fitted.thinned(1000), 20, np.random.default_rng(drawn.seed)
        )
    names = [str(key) for key in drawn.data_vars]
    name = name or [key for key in names if key != "symbols"][-1]
    if name not in names:
        raise ValueError(f"The forecast has no {name!r}. Choose among: {', '.join(names)}.")
    (ax,), steps = axes(ax), drawn["step"].values
    values = np.nan_to_num(drawn[name].values.reshape(-1, len(steps)).astype(float), nan=-np.inf)
    for share, alpha in ((0.95, 0.15), (0.8, 0.25), (0.5, 0.4)):
        ends = np.quantile(values, [0.5 - share / 2, 0.5 + share / 2], axis=0, method="nearest")
        style = {"color": BLUE, "alpha": alpha, "lw": 0, "label": f"{share:.0%}"}
        ax.bar(steps, ends[1] - ends[0], 1.0, ends[0], **style)  # type: ignore[arg-type]
    ax.plot(
        steps,
        np.quantile(values, 0.5, axis=0, method="nearest"),
        "o",
        color=BLUE,
        ms=3,
        label="median",
    )
    if (horizon := drawn.attrs.get("horizon", np.inf)) < steps[-1]:
        ax.axvline(horizon + 0.5, color=RED, ls="--", lw=1, label="horizon")
    ax.use_sticky_edges = False
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="steps ahead", ylabel=f"forecast {label(name)}")
    legend(ax, 5)
    return ax
