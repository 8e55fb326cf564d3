"""The paper's Definitions 1 and 2, for a trace that the user drew."""

from typing import Any

import numpy as np
import xarray as xr

from pmsym._compat.traces import Trace
from pmsym.analysis.known_map import KnownMap
from pmsym.paper.candidates import sites_at, strengths_of
from pmsym.results.questions import sequence_of


def ces(idata: Trace, model: Any = None, *, name: str | None = None) -> xr.Dataset:
    """Score a trace at a fixed θ by the paper's cumulative estimating strength.

    The *candidate* ȳ is the orbit's posterior mean. The *strength* of ȳ_i is how many of the later
    symbols its exact orbit spells, and the CES is the sum of the strengths.

    Parameters
    ----------
    idata, model
        A trace of a `CensoredOrbit` whose θ is a number, and its model; by default the open one.
    name
        Which orbit, if the model has several.

    Returns
    -------
    xarray.Dataset
        `candidates` and `strengths` over the `step`, from 0; the `ces`; and `running_ces`, which
        for each `draw` is the CES of the mean so far, over all chains. `theta` is a coordinate, so
        `xarray.concat` joins the scores of a grid.

    References
    ----------
    S. J. Hatjispyros and S. G. Walker, A High Accuracy Stochastic Estimation of a Nonlinear
    Deterministic Model, arXiv:1511.03968.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     y = pmsym.CensoredOrbit("y", -1.8, 1e-3, pmsym.simulate(-1.8, 0.3, 30).symbols)
    ...     idata = pm.sample(100, tune=10, chains=1, step=pmsym.OrbitSlice(), quiet=True)
    ...     scores = pmsym.ces(idata)
    >>> scores["candidates"].shape, bool(scores["ces"] == scores["strengths"].sum())
    ((31,), True)
    """
    fitted = sequence_of(idata, model, name)
    dynamics = fitted.dynamics
    if not isinstance(dynamics, KnownMap) or fitted.orbits is None or dynamics.lags > 1:
        raise ValueError(
            "The CES scores the sampled orbit of a one-dimensional map. Declare a CensoredOrbit, "
            "and keep its orbit in the trace."
        )
    if any(np.ptp(fitted.draws[key]) for key in dynamics.parameters):
        raise ValueError(
            "The CES is defined at one theta, and in this trace theta varies. Give CensoredOrbit a "
            "number for it, and sample again."
        )
    theta, sigma, _ = fitted.points[0]
    sites = sites_at(dynamics.system, fitted.data, theta, sigma)
    by_draw = fitted.orbits.reshape(fitted.chains, -1, len(fitted.data) + 1).mean(axis=0)
    means = np.cumsum(by_draw, axis=0) / np.arange(1, len(by_draw) + 1)[:, None]
    strengths = [strengths_of(dynamics.map.compiled, theta, sites, mean) for mean in means]
    running = np.sum(strengths, axis=1)
    variables = {
        "candidates": ("step", means[-1]),
        "strengths": ("step", strengths[-1]),
        "ces": running[-1],
        "running_ces": ("draw", running),
    }
    coords: dict[str, Any] = {"step": range(means.shape[1]), "draw": range(len(means))}
    return xr.Dataset(variables, coords | dict(zip(dynamics.parameters, theta, strict=True)))
