"""Simulating orbits and their symbols."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pmsym._checks import noise_levels, whole_number
from pmsym._typing import Floats, Integers, Seed
from pmsym.maps import Map
from pmsym.maps.stepping import iterate
from pmsym.readings import Parameters, Partition
from pmsym.system import System


class Simulation(NamedTuple):
    """An orbit y_0, …, y_n, and its symbols b_1, …, b_n.

    For a map of order d the orbit begins with y_{1−d}.
    """

    orbit: Floats
    symbols: Integers


def simulate(
    theta: ArrayLike,
    y0: ArrayLike,
    n: int,
    sigma: ArrayLike = 0.0,
    random_seed: Seed = None,
    *,
    map: Map | None = None,
    partition: Partition | None = None,
) -> Simulation:
    """Iterate y_i = g(θ, y_{i−1}) + σ·ε_i, and read off the symbols.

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
        Seeds the noise.
    map, partition
        As for `pmsym.CensoredOrbit`.
    """
    system = System(map, partition)
    map, vector = system.map, system.map.vectors(theta)
    if vector.ndim != 1 or not map.allows(vector):
        ranges = ", ".join(f"{k} from {a:g} to {b:g}" for k, (a, b) in map.parameters.items())
        raise ValueError(f"The {map.name} map takes {ranges}, not {vector.tolist()}.")
    start = np.asarray(y0, dtype=float)
    inside = np.all((map.domain[0] <= start) & (start <= map.domain[1]))
    if start.shape not in ((), (map.order,)) or not inside:
        count = "one number" if map.order == 1 else f"one number or {map.order} numbers"
        raise ValueError(
            f"y0 must be {count} in the map's domain, {map.domain}, not {start.tolist()}."
        )
    n = whole_number("n", n, 1)
    noise = noise_levels(sigma, n) * np.random.default_rng(random_seed).standard_normal(n)

    parameters, weights = vector.tolist(), (map.lags @ vector).tolist()
    y = np.broadcast_to(start, map.order).tolist()
    for step, kick in enumerate(noise.tolist(), 1):
        mean = map(parameters, y[-1])
        for lag, weight in enumerate(weights, 2):
            mean += weight * y[-lag]
        y.append(mean + kick)
        if not math.isfinite(mean) or abs(mean) > 1e6 * map.scale:
            raise ValueError(
                f"The orbit has escaped to infinity by step {step}. Use a smaller sigma, another "
                "y0, or a parameter further from the end of its range."
            )
    orbit = np.array(y)
    return Simulation(orbit, system.symbols_of(vector, orbit[map.order :]))


def draw_start(system: System, rng: np.random.Generator) -> Floats:
    """Draw the initial values from their prior."""
    earlier = rng.uniform(*system.map.domain, size=system.map.order - 1)
    return np.append(earlier, rng.uniform(*system.start))


def replicate(
    system: System, at: Parameters, start: Floats, n: int, rng: np.random.Generator
) -> Simulation:
    """Draw `n` steps from the model. An orbit may escape, as the model allows."""
    map = system.map
    y = np.concatenate([start, at.sigma * rng.standard_normal(n)])
    iterate(map.compiled, map.lags, at.theta, y)
    return Simulation(y, system.reading.draw(at, y[map.order :], rng))
