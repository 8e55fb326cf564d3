"""Posterior predictive forecasts of the states and data, and their horizon.

Each posterior draw of the parameters and the last states is simulated forwards. The *horizon* is
the last step at which the forecast still differs from the long-run distribution of the data.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats, announce, whole_number
from pmsym.analysis.dynamics import Dynamics
from pmsym.analysis.fitted import Fitted, check_orbits
from pmsym.files.clock import time_labels
from pmsym.readings import Symbols

#: The horizon is sought within this many steps, and the long run is as many after them.
LONGEST_HORIZON = 100
#: A forecast is no better than the long-run frequencies if it gains less, in nats a datum.
_LEAST_GAIN = 0.01
_BINS = 6


def run_on(
    fitted: Fitted, steps: int, repeats: int, rng: np.random.Generator
) -> tuple[Floats, np.ndarray]:
    """Simulate the next states, in the working coordinate, and data; each (S · repeats, steps)."""
    starts = fitted.dynamics.to_working(fitted.last_states(rng, repeats))
    repeated = replace(fitted, orbits=None).take(np.repeat(range(len(fitted)), repeats))
    y = repeated.run(starts, steps, rng)[-steps:]
    return y.T, repeated.read(y, rng)


def horizon(dynamics: Dynamics, states: Floats, data: np.ndarray) -> float:
    """The last step at which the simulated data differ from their long-run frequencies.

    It is infinite if they still do after `LONGEST_HORIZON` steps, as on a cycle of known phase. The
    gain is a Kullback-Leibler divergence over the symbols, or over bins of the values. The long run
    is that of the orbits that do not escape, if there are enough of them.
    """
    stayed = dynamics.has_stayed(states[:, 2 * LONGEST_HORIZON - 1])
    data = data[stayed] if stayed.sum() >= min(50, len(data) / 2) else data
    near, far = data[:, :LONGEST_HORIZON], data[:, LONGEST_HORIZON : 2 * LONGEST_HORIZON]
    if not isinstance(dynamics.reading, Symbols):
        edges = np.unique(np.quantile(np.nan_to_num(far), np.arange(1, _BINS) / _BINS))
        near, far = np.searchsorted(edges, near), np.searchsorted(edges, far)
    bins = np.arange(max(near.max(), far.max()) + 1)
    long_run = (np.bincount(far.ravel(), minlength=len(bins)) + 0.5) / (far.size + 0.5 * len(bins))
    frequencies = (near[..., None] == bins).mean(axis=0)
    gains = np.sum(frequencies * np.log(np.maximum(frequencies, 1e-300) / long_run), axis=1)
    # By sampling error alone, N draws show a gain of χ²/2N. Allow five sd above its mean.
    sampling_error = (len(bins) + 5 * np.sqrt(2 * len(bins))) / (2 * len(data))
    useful = np.flatnonzero(gains > _LEAST_GAIN + sampling_error)
    if len(useful) and useful[-1] >= LONGEST_HORIZON - 10:
        return np.inf
    return float(useful[-1] + 1) if len(useful) else 0.0


def forecast(
    fitted: Fitted,
    steps: int,
    rng: np.random.Generator,
    reported: dict | None = None,
    coming: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """One draw of the next `steps` states and data for each draw of the parameters.

    A fit has only one horizon, so that of its `reported` outlook is reused. `coming` has the future
    values of the covariates and time-varying parameters.
    """
    dynamics, steps = fitted.dynamics, whole_number("steps", steps, 1)
    check_orbits(steps, len(fitted))
    known = {k: x for k, x in dynamics.future(fitted, steps, rng).items() if x.shape[1] >= steps}
    given = dict(coming.items()) if coming is not None else {}
    if {*known, *given} != set(fitted.paths):
        wanted = ", ".join(f"{name!r}: [...]" for name in fitted.paths)
        raise ValueError(
            f"The forecast needs the next {steps} values of all that changes from step to step, "
            f"and of nothing else. Give covariates={{{wanted}}}."
        )
    known |= {name: _coming(fitted, name, values, steps) for name, values in given.items()}
    fitted = _with_future(fitted, known, max(steps, 2 * LONGEST_HORIZON))
    states, data = run_on(fitted, max(steps, 2 * LONGEST_HORIZON), 1, rng)
    data = data.astype(np.int64) if data.dtype.kind in "iu" else data
    drawn = {dynamics.state: dynamics.to_states(states), dynamics.reading.noun: data}
    horizon_steps = reported["horizon"] if reported else horizon(dynamics, states, data)
    return xr.Dataset(
        {
            k: fitted.labelled(x[:, :steps], "step", range(1, steps + 1), len(fitted.data))
            for k, x in drawn.items()
        },
        attrs={"horizon": np.inf if horizon_steps is None else float(horizon_steps)},
    )


def _coming(fitted: Fitted, name: str, given: Any, steps: int) -> Floats:
    """The user's future of one path, matched to the coming steps; shape (1 or S, steps)."""
    what = f"The future of {name!r}"
    if isinstance(given, xr.DataArray):
        given = given.transpose(*(d for d in ("chain", "draw") if d in given.dims), ...)
    if not np.ndim(given) or getattr(given, "dims", ()) == ("chain", "draw"):
        values = np.reshape(np.asarray(given, dtype=float), (-1, 1)) + np.zeros(steps)
    else:
        past = fitted.paths[name][0]
        values, notices = fitted.timeline.future(given, past, len(fitted.data), steps, what)
        announce(notices)
        values = np.atleast_2d(values.reshape(-1, values.shape[-1]) if values.size else [])
    if values.shape not in ((1, steps), (len(fitted), steps)) or not np.isfinite(values).all():
        times = time_labels(fitted.clock, len(fitted.data) + np.array([0, steps - 1]))
        when = f", from {times[0]} to {times[1]}" if times else ""
        raise ValueError(
            f"{what} has shape {np.shape(given)}, or has holes in the {steps} steps that follow "
            f"the data{when}. Give one number, {steps} numbers, or as many for each chain and draw."
        )
    return values


def _with_future(fitted: Fitted, futures: Mapping[str, Floats], steps: int) -> Fitted:
    """Replace the paths by their futures, each padded to `steps` with its last value."""
    padded = {k: x[:, np.minimum(range(steps), x.shape[1] - 1)] for k, x in futures.items()}
    paths = {name: np.broadcast_to(x, (len(fitted), steps)) for name, x in padded.items()}
    return replace(fitted, paths=paths)


def digest(fitted: Fitted, data: np.ndarray, horizon_steps: float) -> dict:
    """Sum up a forecast of shape (draws, steps) as JSON: probabilities, or quantiles."""
    report: dict = {"horizon": None if np.isinf(horizon_steps) else int(horizon_steps)}
    if times := time_labels(fitted.clock, len(fitted.data) + np.arange(data.shape[1])):
        report["times"] = times
    if isinstance(reading := fitted.dynamics.reading, Symbols):
        report["probabilities"] = (data[..., None] == range(reading.alphabet)).mean(axis=0).tolist()
        return report
    # JSON cannot hold infinity, so an escaped orbit counts as a very large number.
    finite = np.nan_to_num(data, nan=0.0, posinf=1e300, neginf=-1e300)
    quantiles = np.quantile(finite, [0.5, 0.025, 0.975], axis=0, method="nearest").tolist()
    return report | dict(zip(("median", "lower", "upper"), quantiles, strict=True))


def outlook(fitted: Fitted, rng: np.random.Generator) -> dict | None:
    """The `digest` of the next five data, or of as many as the future of the paths is known for."""
    thinned = fitted.thinned(100 if fitted.orbits is None else 1000)
    futures = thinned.dynamics.future(thinned, 2 * LONGEST_HORIZON, rng)
    if futures.keys() != thinned.paths.keys():
        return None
    shown = min([5, *(future.shape[1] for future in futures.values())])
    thinned = _with_future(thinned, futures, 2 * LONGEST_HORIZON)
    states, data = run_on(thinned, 2 * LONGEST_HORIZON, -(-1000 // len(thinned)), rng)
    return digest(thinned, data[:, :shown], horizon(thinned.dynamics, states, data))
