"""The coming states and data, given all that was seen."""

import numpy as np
import xarray as xr

from pmsym._common.typing import Floats
from pmsym.analysis.fitted import Fitted, draw_near
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.readings import Symbols
from pmsym.system import System
from pmsym.system.simulation import replicate

#: The last state is drawn given this many data. Earlier ones reach it only through the parameters.
_MEMORY = 256
#: The horizon is sought within this many steps, and the long run is as many after them.
LONGEST_HORIZON = 100
#: A forecast is no better than the long-run frequencies if it gains less, in nats a datum.
_LEAST_GAIN = 0.01
_BINS = 6


def last_states(fitted: Fitted, repeats: int, rng: np.random.Generator) -> Floats:
    """Draw the states that the next step reads: `repeats` times for each draw, a line each."""
    system, order = fitted.system, fitted.system.map.order
    if fitted.orbits is not None:
        return np.repeat(fitted.orbits[..., -order:].reshape(-1, order), repeats, axis=0)
    if order > 1:
        raise ValueError(
            f"A forecast of the {system.map.name} map starts from the draws of its orbit, and "
            "there are none. Fit with keep_orbit=True, or keep the orbit in the trace."
        )
    data = fitted.data
    known = np.flatnonzero(~system.reading.missing(data))
    if len(known) > _MEMORY:
        data, system = data[known[-_MEMORY] :], system.restarted()
    likelihood = NoisyLikelihood(system, data, SAMPLING)
    drawn = fitted.each(lambda at, own: draw_near(likelihood, at, repeats, own)[:, -1:], rng)
    return np.concatenate(drawn)


def run_on(
    fitted: Fitted, steps: int, repeats: int, rng: np.random.Generator
) -> tuple[Floats, np.ndarray]:
    """Give the next states and data, `repeats` lines for each draw."""
    system, starts = fitted.system, last_states(fitted, repeats, rng)
    points = (at for at in fitted.points for _ in range(repeats))
    runs = [
        replicate(system, at, system.map.to_working(start), steps, rng)
        for at, start in zip(points, starts, strict=True)
    ]
    return np.array([run.orbit[-steps:] for run in runs]), np.array([run.data for run in runs])


def horizon(system: System, states: Floats, data: np.ndarray) -> float:
    """Give the last step at which draws of the coming data beat their own long-run frequencies.

    That is infinite if they still do after `LONGEST_HORIZON` steps, as the phase of a cycle lets
    them. The gain is a Kullback-Leibler divergence over the symbols, or over bins of the values.
    The long run is that of the orbits that stay, if enough do.
    """
    last, limits = system.map.to_working(states[:, 2 * LONGEST_HORIZON - 1]), system.map.limits
    stayed = (limits[0] < last) & (last < limits[1])
    data = data[stayed] if stayed.sum() >= min(50, len(data) / 2) else data
    near, far = data[:, :LONGEST_HORIZON], data[:, LONGEST_HORIZON : 2 * LONGEST_HORIZON]
    if not isinstance(system.reading, Symbols):
        edges = np.unique(np.quantile(np.nan_to_num(far), np.arange(1, _BINS) / _BINS))
        near, far = np.searchsorted(edges, near), np.searchsorted(edges, far)
    kinds = np.arange(max(near.max(), far.max()) + 1)
    usual = (np.bincount(far.ravel(), minlength=len(kinds)) + 0.5) / (far.size + 0.5 * len(kinds))
    shares = (near[..., None] == kinds).mean(axis=0)
    gains = np.sum(shares * np.log(np.maximum(shares, 1e-300) / usual), axis=1)
    # So many draws show a gain by chance alone, which is chi-squared over twice their number.
    chance = (len(kinds) + 5 * np.sqrt(2 * len(kinds))) / (2 * len(data))
    useful = np.flatnonzero(gains > _LEAST_GAIN + chance)
    if len(useful) and useful[-1] >= LONGEST_HORIZON - 10:
        return np.inf
    return float(useful[-1] + 1) if len(useful) else 0.0


def forecast(fitted: Fitted, steps: int, rng: np.random.Generator) -> xr.Dataset:
    """Give one draw of the next `steps` states and data for each draw of the parameters."""
    system = fitted.system
    states, data = run_on(fitted, max(steps, 2 * LONGEST_HORIZON), 1, rng)
    data = data.astype(np.int64) if data.dtype.kind in "iu" else data
    drawn = {system.map.state: states, system.reading.noun: data}
    return xr.Dataset(
        {name: fitted.labelled(values[:, :steps], "step", 1) for name, values in drawn.items()},
        attrs={"horizon": horizon(system, states, data)},
    )


def digest(system: System, data: np.ndarray, reach: float) -> dict:
    """Give draws of the coming data, a line each, as JSON: probabilities, or quantiles."""
    report: dict = {"horizon": None if np.isinf(reach) else int(reach)}
    if isinstance(system.reading, Symbols):
        report["probabilities"] = (data[..., None] == range(system.alphabet)).mean(axis=0).tolist()
        return report
    # An orbit that has escaped counts as far out, which JSON can hold and infinity not.
    finite = np.clip(np.nan_to_num(data, nan=0.0), -1e300, 1e300)
    quantiles = np.quantile(finite, [0.5, 0.025, 0.975], axis=0, method="nearest").tolist()
    return report | dict(zip(("median", "lower", "upper"), quantiles, strict=True))


def outlook(fitted: Fitted, rng: np.random.Generator) -> dict:
    """Give the `digest` of the next five data, from some of the draws."""
    few = fitted.thinned(100 if fitted.orbits is None else 1000)
    states, data = run_on(few, 2 * LONGEST_HORIZON, -(-1000 // few.shape[1]), rng)
    return digest(fitted.system, data[:, :5], horizon(fitted.system, states, data))
