"""Running the map: simulated orbits, the backward map, and the strengths of candidates."""

import numpy as np

from pmsym._jit import helper, kernel
from pmsym._typing import Booleans, Floats, Integers
from pmsym.kernels.sweep import lag_weights, predict, sweep
from pmsym.maps import Sites
from pmsym.maps.forms import Form, Row, bind, inverse, lap_of, span, value


@kernel
def iterate(form: Form, lags: Floats, theta: Floats, y: Floats) -> None:
    """Turn the initial values, followed by each step's noise, into the orbit, in place."""
    p, weights = bind(form, theta), lag_weights(lags, theta)
    for i in range(len(lags) + 1, len(y)):
        y[i] += predict(form, p, weights, y, i)


@kernel
def run_backwards(form: Form, theta: Floats, y: Floats) -> Booleans:
    """Replace each value by the preimage of the next one on its own lap, from the end, in place.

    Returns where there was none, so that the lap's nearest point had to serve.
    """
    p, failed = bind(form, theta), np.zeros(len(y), dtype=np.bool_)
    for i in range(len(y) - 2, -1, -1):
        lap = lap_of(form, p, y[i])
        least, greatest = span(form, p, lap)
        failed[i] = not least <= y[i + 1] <= greatest
        y[i] = inverse(form, p, lap, y[i + 1], y[i])
    return failed


@helper
def _strengths(
    form: Form, p: Row, lower: Floats, upper: Floats, candidates: Floats, strengths: Floats
) -> None:
    """Iterate all candidates in step, while many still spell the symbols; then one by one."""
    y, n, k = candidates.copy(), len(candidates) - 1, 0
    for i in range(n + 1):
        strengths[i] = 0.0
    alive = n
    while alive > n // 12:
        floors, ceilings, alive, run = lower[k + 1 :], upper[k + 1 :], 0, float(k)
        for i in range(n - k):
            y[i] = value(form, p, y[i])
            spelt = (strengths[i] == run) & (floors[i] <= y[i]) & (y[i] < ceilings[i])
            strengths[i] += 1.0 if spelt else 0.0
            alive += spelt
        k += 1
    for i in range(n - k):
        if strengths[i] == k:
            j, point = i + k + 1, value(form, p, y[i])
            while j <= n and lower[j] <= point < upper[j]:
                j, point = j + 1, value(form, p, point)
            strengths[i] = j - i - 1
    # Definition 2 takes the first hit that a miss follows, even if the very first iterate missed.
    for i in range(n - 1):
        if strengths[i] == 0.0:
            point, hit = candidates[i], False
            for j in range(i + 1, n + 1):
                point = value(form, p, point)
                if lower[j] <= point < upper[j]:
                    strengths[i], hit = j - i, True
                elif hit:
                    break


@kernel
def strengths_of(form: Form, theta: Floats, sites: Sites, candidates: Floats) -> Integers:
    """Count, for each candidate, how many of the symbols after it its exact orbit spells."""
    strengths = np.empty(len(candidates))
    _strengths(form, bind(form, theta), sites.lower, sites.upper, candidates, strengths)
    return strengths.astype(np.int64)


@kernel
def average_sweeps(
    form: Form,
    theta: Floats,
    sites: Sites,
    y: Floats,
    total: Floats,
    done: int,
    rounds: int,
    sweeps: int,
    best: Floats,
    record: float,
    rng: np.random.Generator,
) -> float:
    """Sweep on, keeping the running mean whose summed strength is greatest.

    Each of the `rounds` makes `sweeps` sweeps and adds the orbit to `total`, which holds `done`
    orbits so far. A mean that beats `record` is written to `best`. Returns the new record.
    """
    p, lags = bind(form, theta), np.empty((0, len(theta)))
    mean, strengths = np.empty(len(y)), np.empty(len(y))
    for count in range(done + 1, done + rounds + 1):
        sweep(form, lags, theta, sites, y, sweeps, rng)
        for i in range(len(y)):
            total[i] += y[i]
            mean[i] = total[i] / count
        _strengths(form, p, sites.lower, sites.upper, mean, strengths)
        summed = strengths.sum()
        if summed > record:
            record = summed
            for i in range(len(y)):
                best[i] = total[i] / count
    return record
