"""Posterior predictive forecasts of the states and data, and their horizon.

Each posterior draw of the parameters and the last states is simulated forwards. The *horizon* is
the last step at which the forecast still differs from the long-run distribution of the data.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats, announce, whole_number
from pmsym.analysis.exponents import comes_back
from pmsym.analysis.fitted import Fitted, check_orbits
from pmsym.analysis.summaries import QUANTILES
from pmsym.analysis.thinning import REACH
from pmsym.files.clock import Clock, time_labels
from pmsym.readings import Symbols
from pmsym.timeseries.alignment import Timeline, at_site

#: The horizon is sought within this many steps, and the long run is as many after them.
LONGEST_HORIZON = 100
#: A forecast is no better than the long-run frequencies if it gains less, in nats a datum.
_LEAST_GAIN = 0.01
_BINS = 6
_STRETCH = 2 * LONGEST_HORIZON
#: How many data the report forecasts.
OUTLOOK = 5
#: The most draws from which it does so.
_MOST_DRAWS = 4000


def run_on(
    fitted: Fitted, steps: int, repeats: int, rng: np.random.Generator
) -> tuple[Floats, np.ndarray]:
    """Simulate the next states, in the working coordinate, and data; each (S · repeats, steps).

    There are at least `_STRETCH` steps. Those are drawn first, so that they do not depend on how
    many follow.
    """
    lags = fitted.dynamics.lags
    starts = fitted.dynamics.to_working(fitted.last_states(rng, repeats))
    repeated = replace(fitted, orbits=None).take(np.repeat(range(len(fitted)), repeats))
    states, data = [], []
    for stretch in (range(_STRETCH), range(_STRETCH, steps))[: 1 + (steps > _STRETCH)]:
        part = repeated.over(slice(stretch.start, stretch.stop))
        y = part.run(starts, len(stretch), rng)
        states.append(y[lags:].swapaxes(0, 1))
        data.append(part.read(y[lags:], rng))
        starts = y[-lags:].swapaxes(0, 1)
    return np.hstack(states), np.hstack(data)


def next_state(fitted: Fitted, rng: np.random.Generator) -> Floats:
    """Draw the state after the data, in the working coordinate, shape (S,)."""
    coming = _with_future(fitted, fitted.dynamics.future(fitted, 1, rng), 1)
    return coming.run(fitted.dynamics.to_working(fitted.last_states(rng)), 1, rng)[-1]


def horizon(fitted: Fitted, states: Floats, data: np.ndarray) -> float:
    """The last step at which the simulated data differ from their long-run frequencies.

    It is infinite if they still do after `LONGEST_HORIZON` steps, as on a cycle of known phase. The
    gain is a Kullback-Leibler divergence over the symbols, or over bins of the values. The long run
    is that of the orbits that do not escape, if there are enough of them. Several variables have
    the longest of their horizons.
    """
    split = fitted.dynamics.split
    return max(map(_horizon, fitted.take([0]).by_variable, split(states), split(data)))


def _horizon(fitted: Fitted, states: Floats, data: np.ndarray) -> float:
    dynamics, last = fitted.dynamics, states[:, 2 * LONGEST_HORIZON - 1]
    stayed = dynamics.has_stayed(last)
    if dynamics.nonparametric and fitted.orbits is not None:
        # A learned map has no limits. An orbit escapes from it to wherever the prior may lead.
        seen = dynamics.to_working(fitted.orbits[:1])
        stayed &= (np.abs(last - (seen.min() + seen.max()) / 2) < 0.6 * np.ptp(seen)) | ~comes_back(
            seen
        )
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
    values of the covariates and time-varying parameters, which may be dicts by site. Each site is
    forecast from its own last step.
    """
    steps = whole_number("steps", steps, 1)
    check_orbits(steps * fitted.data[0].size * len(fitted.lengths), len(fitted))
    parts = []
    for site, name in itertools.zip_longest(fitted.by_site, (x.name for x in fitted.sites)):
        given = coming.items() if coming is not None else ()
        futures = {key: at_site(values, name, f"The future of {key!r}") for key, values in given}
        parts.append(_forecast(site, steps, rng, futures))
    horizon_steps = reported["horizon"] if reported else max(part.horizon for part in parts)
    drawn = fitted.across_sites(parts)
    return drawn.assign_attrs(horizon=np.inf if horizon_steps is None else float(horizon_steps))


def _forecast(
    fitted: Fitted, steps: int, rng: np.random.Generator, coming: Mapping[str, Any]
) -> xr.Dataset:
    """`forecast` for one site."""
    dynamics = fitted.dynamics
    futures = dynamics.future(fitted, max(steps, _STRETCH), rng)
    known = {name: x for name, x in futures.items() if x.shape[1] >= steps}
    for name, values in coming.items():
        known |= dynamics.paths_from(fitted, name, _coming(fitted, name, values, steps))
    if known.keys() != fitted.paths.keys():
        wanted = ", ".join(f"{name!r}: [...]" for name in fitted.paths)
        raise ValueError(
            f"The forecast needs the next {steps} values of all that changes from step to step, "
            f"and of nothing else. Give covariates={{{wanted}}}."
        )
    states, data, horizon_steps = _simulate(fitted, known, steps, 1, rng)
    data = data.astype(np.int64) if data.dtype.kind in "iu" else data
    drawn = {dynamics.state: dynamics.to_states(states), dynamics.reading.noun: data}
    clock, seen = _own_clock(fitted)
    labelled = replace(fitted, timeline=Timeline(clock)).labelled
    return xr.Dataset(
        {name: labelled(x, "step", range(1, steps + 1), seen) for name, x in drawn.items()},
        attrs={"horizon": horizon_steps},
    )


def _simulate(
    fitted: Fitted,
    futures: Mapping[str, Floats],
    steps: int,
    repeats: int,
    rng: np.random.Generator,
) -> tuple[Floats, np.ndarray, float]:
    """The next states and data, each of shape (S · repeats, steps), and the horizon.

    For a waveform these are samples, which are interpolated between the steps of its map.
    """
    thinning = fitted.thinning
    ahead = -(-steps // thinning.stride) + REACH if thinning else steps
    states, data = run_on(_with_future(fitted, futures, max(ahead, _STRETCH)), ahead, repeats, rng)
    horizon_steps = horizon(fitted, states, data)
    if not thinning or thinning.stride == 1:
        return states[:, :steps], data[:, :steps], horizon_steps
    n, parameters = len(fitted.data), fitted.dynamics.reading.parameters
    past = fitted.states(range(n + 1 - REACH, n + 1), rng, repeats)
    signal = thinning.interpolate(np.hstack([past, states]), steps)
    # A stream of its own, so that the first samples do not depend on how many follow.
    samples = signal + rng.spawn(1)[0].normal(0.0, thinning.residual_sd, signal.T.shape).T
    states = (signal - parameters["offset"]) / parameters["gain"]
    return states, samples, horizon_steps * thinning.stride


def _own_clock(fitted: Fitted) -> tuple[Clock | None, int]:
    """The clock of the user's data, and their number."""
    thinning = fitted.thinning
    return (thinning.clock, thinning.samples) if thinning else (fitted.clock, len(fitted.data))


def _coming(fitted: Fitted, name: str, given: Any, steps: int) -> Floats:
    """The user's future of one path, matched to the coming steps; shape (1 or S, steps)."""
    what = f"The future of {name!r}"
    if isinstance(given, xr.DataArray):
        given = given.transpose(*(d for d in ("chain", "draw") if d in given.dims), ...)
    if not np.ndim(given) or getattr(given, "dims", ()) == ("chain", "draw"):
        values = np.reshape(np.asarray(given, dtype=float), (-1, 1)) + np.zeros(steps)
    else:
        past = fitted.paths[name][0] if name in fitted.paths else None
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


def digest(fitted: Fitted, by_site: Sequence[np.ndarray], horizon_steps: float) -> dict:
    """Sum up each site's forecast, of shape (draws, steps), as JSON: probabilities, or quantiles.

    Several `sites`, and within them several `variables`, stand under those keys by name.
    """
    report: dict = {"horizon": None if np.isinf(horizon_steps) else int(horizon_steps)}
    if fitted.thinning:
        report["longest_horizon"] = LONGEST_HORIZON * fitted.thinning.stride
    digests = list(map(_site_digest, fitted.by_site, by_site))
    if not fitted.sites:
        return report | digests[0]
    return report | {"sites": {x.name: y for x, y in zip(fitted.sites, digests, strict=True)}}


def _site_digest(fitted: Fitted, data: np.ndarray) -> dict:
    dynamics, (clock, seen) = fitted.dynamics, _own_clock(fitted)
    times = time_labels(clock, seen + np.arange(data.shape[1]))
    report: dict = {"times": times} if times else {}
    if isinstance(reading := dynamics.reading, Symbols):
        report["probabilities"] = (data[..., None] == range(reading.alphabet)).mean(axis=0).tolist()
        return report
    # JSON cannot hold infinity, so an escaped orbit counts as a very large number.
    finite = np.nan_to_num(data, nan=0.0, posinf=1e300, neginf=-1e300)
    quantiles = np.quantile(finite, QUANTILES, axis=0, method="nearest")
    keys = "median", "lower", "upper"
    bands = [dict(zip(keys, x.tolist(), strict=True)) for x in dynamics.split(quantiles)]
    if not dynamics.variables:
        return report | bands[0]
    return report | {"variables": dict(zip(dynamics.variables, bands, strict=True))}


def digest_of(fitted: Fitted, drawn: xr.Dataset, steps: int) -> dict:
    """The `digest` of the first `steps` of what `forecast` gave."""
    data = drawn[fitted.dynamics.reading.noun].values
    data = data.reshape(-1, *data.shape[2:])
    by_site = data.swapaxes(0, 1) if fitted.sites else data[None]
    return digest(fitted, list(by_site[:, :, :steps]), drawn.horizon)


def outlook(fitted: Fitted, rng: np.random.Generator) -> dict | None:
    """The `digest` of the next five data, or of as many as the future of the paths is known for."""
    few = fitted.thinned(100 if fitted.orbits is None else _MOST_DRAWS)
    repeats, simulated = -(-1000 // len(few)) if fitted.orbits is None else 1, []
    for site in few.by_site:
        futures = site.dynamics.future(site, _STRETCH, rng)
        if futures.keys() != site.paths.keys():
            return None
        shown = min([OUTLOOK, *(future.shape[1] for future in futures.values())])
        simulated.append(_simulate(site, futures, shown, repeats, rng)[1:])
    data, horizons = zip(*simulated, strict=True)
    return digest(few, data, max(horizons))
