"""The coming states and data, given all that was seen."""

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
    """Give the next states, in the working coordinate, and data: `repeats` lines for each draw."""
    starts = fitted.dynamics.to_working(fitted.last_states(rng, repeats))
    repeated = replace(fitted, orbits=None).take(np.repeat(range(len(fitted)), repeats))
    y = repeated.run(starts, steps, rng)[-steps:]
    return y.T, repeated.read(y, rng)


def horizon(dynamics: Dynamics, states: Floats, data: np.ndarray) -> float:
    """Give the last step at which draws of the coming data beat their own long-run frequencies.

    That is infinite if they still do after `LONGEST_HORIZON` steps, as the phase of a cycle lets
    them. The gain is a Kullback-Leibler divergence over the symbols, or over bins of the values.
    The long run is that of the orbits that stay, if enough do.
    """
    stayed = dynamics.has_stayed(states[:, 2 * LONGEST_HORIZON - 1])
    data = data[stayed] if stayed.sum() >= min(50, len(data) / 2) else data
    near, far = data[:, :LONGEST_HORIZON], data[:, LONGEST_HORIZON : 2 * LONGEST_HORIZON]
    if not isinstance(dynamics.reading, Symbols):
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


def forecast(
    fitted: Fitted,
    steps: int,
    rng: np.random.Generator,
    reported: dict | None = None,
    coming: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Give one draw of the next `steps` states and data for each draw of the parameters.

    A fit has one horizon, so that of its `reported` outlook stands. `coming` has the future of
    whatever changes from step to step.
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
    reach = reported["horizon"] if reported else horizon(dynamics, states, data)
    return xr.Dataset(
        {
            k: fitted.labelled(x[:, :steps], "step", range(1, steps + 1), len(fitted.data))
            for k, x in drawn.items()
        },
        attrs={"horizon": np.inf if reach is None else float(reach)},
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
    """Put futures in the place of the paths. Each one's last value stands for any further steps."""
    held = {k: x[:, np.minimum(range(steps), x.shape[1] - 1)] for k, x in futures.items()}
    paths = {name: np.broadcast_to(x, (len(fitted), steps)) for name, x in held.items()}
    return replace(fitted, paths=paths)


def digest(fitted: Fitted, data: np.ndarray, reach: float) -> dict:
    """Give draws of the coming data, a line each, as JSON: probabilities, or quantiles."""
    report: dict = {"horizon": None if np.isinf(reach) else int(reach)}
    if times := time_labels(fitted.clock, len(fitted.data) + np.arange(data.shape[1])):
        report["times"] = times
    if isinstance(reading := fitted.dynamics.reading, Symbols):
        report["probabilities"] = (data[..., None] == range(reading.alphabet)).mean(axis=0).tolist()
        return report
    # An orbit that has escaped counts as far out, which JSON can hold and infinity not.
    finite = np.nan_to_num(data, nan=0.0, posinf=1e300, neginf=-1e300)
    quantiles = np.quantile(finite, [0.5, 0.025, 0.975], axis=0, method="nearest").tolist()
    return report | dict(zip(("median", "lower", "upper"), quantiles, strict=True))


def outlook(fitted: Fitted, rng: np.random.Generator) -> dict | None:
    """The `digest` of the next five data, or of as many as the future of the paths is known for."""
    few = fitted.thinned(100 if fitted.orbits is None else 1000)
    futures = few.dynamics.future(few, 2 * LONGEST_HORIZON, rng)
    if futures.keys() != few.paths.keys():
        return None
    shown = min([5, *(future.shape[1] for future in futures.values())])
    few = _with_future(few, futures, 2 * LONGEST_HORIZON)
    states, data = run_on(few, 2 * LONGEST_HORIZON, -(-1000 // len(few)), rng)
    return digest(few, data[:, :shown], horizon(few.dynamics, states, data))
