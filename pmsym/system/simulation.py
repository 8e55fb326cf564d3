"""Simulation of the state-space model: an orbit, and the data observed from it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pmsym._common import Floats, Notice, Seed, announce, noise_levels, one_number, whole_number
from pmsym.maps import Map
from pmsym.readings import Parameters, Partition, Reading
from pmsym.system import System


class Simulation(NamedTuple):
    """An orbit y_0, …, y_n, and the data read from y_1, …, y_n.

    For a map of order d the orbit begins with y_{1−d}.
    """

    orbit: Floats
    symbols: np.ndarray

    @property
    def data(self) -> np.ndarray:
        """The same as `symbols`, by a name that suits values and counts too."""
        return self.symbols


def simulate(
    theta: ArrayLike,
    y0: ArrayLike,
    n: int,
    sigma: ArrayLike = 0.0,
    random_seed: Seed = None,
    *,
    map: Map | None = None,
    partition: Partition | None = None,
    flip_rate: float = 0.0,
    readout_noise: float = 0.0,
    missing_rate: float = 0.0,
    reading: Reading | None = None,
) -> Simulation:
    """Iterate y_i = g(θ, y_{i−1}) + σ·ε_i, and read a datum from each state.

    The order of arithmetic is fixed, ``1 + theta*(y*y)`` for the quadratic map, so the same
    arguments give the same symbols on every machine.

    Parameters
    ----------
    theta
        The parameter, or a sequence of them for a map that has several.
    y0
        The initial condition. For a map of order d, one number for all d initial values, or
        each of them with the oldest first.
    n
        The number of steps.
    sigma
        The noise: one number, or one for each step.
    random_seed
        Seeds the noise and the faults.
    map, partition
        As for `pmsym.CensoredOrbit`.
    flip_rate, readout_noise, reading
        As for `pmsym.log_likelihood`.
    missing_rate
        The probability that a datum is lost, and so NaN.

    Returns
    -------
    Simulation
        The `orbit`, and its `symbols` or other `data`.

    Examples
    --------
    >>> pmsym.simulate(-1.8, 0.3, 8).symbols.tolist()
    [1, 0, 1, 0, 1, 1, 1, 0]
    """
    system = System(
        map, partition, reading=reading, flip_rate=flip_rate, readout_noise=readout_noise
    )
    system.require_known("simulate")
    map = system.map
    vector = map.vectors(theta)
    vector = vector.ravel() if vector.size == len(map.parameters) else vector
    if vector.ndim != 1 or not map.allows(vector):
        ranges = ", ".join(f"{k} from {a:g} to {b:g}" for k, (a, b) in map.parameters.items())
        raise ValueError(f"The {map.name} map takes {ranges}, not {vector.tolist()}.")
    if not 0 <= one_number("missing_rate", missing_rate) < 1:
        raise ValueError(f"missing_rate is a probability from 0 to below 1, not {missing_rate}.")
    y = map.check_start(y0).tolist()
    n = whole_number("n", n, 1)
    rng = np.random.default_rng(random_seed)
    noise = noise_levels(sigma, n) * rng.standard_normal(n)

    parameters = vector.tolist()
    weights = (map.lags @ vector).tolist()
    for step, innovation in enumerate(noise.tolist(), 1):
        mean = map(parameters, y[-1])
        for lag, weight in enumerate(weights, 2):
            mean += weight * y[-lag]
        y.append(mean * math.exp(innovation) if map.logarithmic else mean + innovation)
        if not math.isfinite(mean) or abs(mean) > 1e6 * map.scale:
            raise ValueError(
                f"The orbit has escaped to infinity by step {step}. Use a smaller sigma, another "
                "y0, or a parameter further from the end of its range."
            )
    orbit = np.array(y)
    announce(_collapse_notices(map, vector, orbit))
    states = orbit[map.order :]
    data = system.reading.draw(system.at(vector, sigma), states, rng)
    if reading is not None and (undefined := np.isnan(data)).any():
        raise ValueError(
            f"A {reading.name} reading has no value for the state {states[undefined][0]:g} "
            f"at step {undefined.argmax() + 1}. Use a smaller sigma, or another map or reading."
        )
    if missing_rate:
        data = np.where(rng.random(n) < missing_rate, np.nan, data)
    return Simulation(orbit, data)


def _collapse_notices(map: Map, theta: Floats, orbit: Floats) -> list[Notice]:
    """Warn if the orbit ends on a repelling cycle, where only rounding or its start can put it."""
    repeats = np.flatnonzero(orbit[:-1][::-1] == orbit[-1])
    if map.order > 1 or not len(repeats):
        return []
    period = int(repeats[0]) + 1
    slopes = map.values(theta, map.to_working(orbit[-period:]), sloped=True)
    log_multiplier = np.log(np.abs(slopes) + 1e-300).sum()
    if not log_multiplier > 1e-3:
        return []
    differing = np.flatnonzero(orbit[period:] != orbit[:-period])
    onset = differing[-1] + 1 if len(differing) else 0
    cycle = "fixed point" if period == 1 else f"cycle of period {period}"
    message = (
        f"From step {onset} the orbit is stuck on an unstable {cycle}, where its start or "
        "rounding has put it, so it is not typical of the map. Move the parameter or y0 slightly, "
        "say by 1e-6; at the very end of the parameter's range, move the parameter."
    )
    return [Notice(code="collapsed", message=message)]


def draw_start(system: System, rng: np.random.Generator) -> Floats:
    """Draw the initial values from their prior, in the working coordinate, shape (d,)."""
    earlier = rng.uniform(*system.map.domain, size=system.map.order - 1)
    return np.append(earlier, system.initial.draw(rng))


def replicate(
    system: System, at: Parameters, start: Floats, n: int, rng: np.random.Generator
) -> Simulation:
    """Simulate `n` steps from a `start` in the working coordinate, unchecked: it may escape."""
    map = system.map
    y = np.concatenate([start, at.sigma * rng.standard_normal(n)])
    map.iterate(at.theta, y)
    y = map.to_states(y)
    return Simulation(y, system.reading.draw(at, y[map.order :], rng))
