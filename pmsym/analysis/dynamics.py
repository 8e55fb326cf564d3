"""How chaotic the fitted system is in the long run, noise included."""

import math
from typing import Any

import numpy as np

from pmsym._common.arguments import FLOAT_SIGMA
from pmsym._common.typing import Floats
from pmsym._compat.jit import kernel
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.summaries import describe_draws
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.maps.compiled import CompiledMap, bind, slope
from pmsym.maps.stepping import lag_weights, predict
from pmsym.readings import Parameters, Symbols
from pmsym.system import System
from pmsym.system.simulation import draw_start

_DRAWS, _STEPS, _BURN_IN = 200, 60_000, 500
#: Where the entropy rate takes the backward filter: the draws, and the symbols for each.
_FILTERED_DRAWS, _FILTERED_STEPS = 24, 3000


@kernel
def _stretching(
    g: CompiledMap, lags: Floats, theta: Floats, y: Floats, limits: Floats, growth: Floats
) -> int:
    """Turn initial values and noise into an orbit, and write how each step stretches a tangent.

    Returns the number of steps before the orbit escaped.
    """
    p, weights, order = bind(g, theta), lag_weights(lags, theta), len(lags) + 1
    tangent = np.ones(order)
    for i in range(order, len(y)):
        y[i] += predict(g, p, weights, y, i)
        if not limits[0] < y[i] < limits[1]:
            return i - order
        newest, size = slope(g, p, y[i - 1]) * tangent[0], 0.0
        for j in range(order - 1, 0, -1):
            newest += weights[j - 1] * tangent[j]
            tangent[j], size = tangent[j - 1], size + abs(tangent[j - 1])
        growth[i - order] = size = max(size + abs(newest), 1e-300)
        if order > 1:
            tangent[0] = newest
            for j in range(order):
                tangent[j] /= size
    return len(y) - order


def _long_run(
    system: System, at: Parameters, steps: int, rng: np.random.Generator
) -> list[tuple[Floats, Floats]]:
    """Give stretches of orbit, each with its steps' log growth, that add up to `steps` if they can.

    An orbit that escapes is started anew, so the long run is that of the orbits that stay. A trace
    of noise keeps rounding from landing an exact orbit on an unstable cycle.
    """
    map, stretches = system.map, []
    sigma, limits = max(at.sigma, FLOAT_SIGMA * map.scale), np.array(map.limits)
    for attempt in range(60):
        burn_in = _BURN_IN if attempt < 20 else 5
        length = min(steps + burn_in, 20_000 if attempt < 20 else 1000)
        y = np.concatenate([draw_start(system, rng), sigma * rng.standard_normal(length)])
        growth = np.empty(length)
        done = _stretching(map.compiled, map.lags, at.theta, y, limits, growth)
        if done < length:
            # The way out of the domain is no part of the long run.
            inside = np.flatnonzero((map.domain[0] <= y[:done]) & (y[:done] <= map.domain[1]))
            done = int(inside[-1]) if len(inside) else 0
        if done > burn_in:
            stretches.append((y[burn_in : done + 1], np.log(growth[burn_in:done])))
            if (steps := steps - (done - burn_in)) <= 0:
                break
    return stretches


def lyapunov(system: System, at: Parameters, rng: np.random.Generator) -> float:
    """Give the largest Lyapunov exponent, in nats a step; NaN if every orbit escapes at once."""
    stretches = _long_run(system, at, _STEPS, rng)
    return float(np.concatenate([logs for _, logs in stretches]).mean()) if stretches else np.nan


def _surplus(system: System, at: Parameters, rng: np.random.Generator) -> tuple[float, float]:
    """Give the surprise of simulated symbols in nats each, and their own orbit's exponent."""
    surprise, growth, count, later = 0.0, 0.0, 0, system.restarted()
    for y, logs in _long_run(system, at, _FILTERED_STEPS, rng):
        symbols = system.reading.draw(at, system.map.to_states(y[1:]), rng)
        # The first symbols also pay for not knowing the phase, which is no part of the rate.
        head, likelihood = min(len(logs) // 4, 50), NoisyLikelihood(later, symbols, SAMPLING)
        cost = (likelihood.prefix(head).at(at) if head else 0.0) - likelihood.at(at)
        if np.isfinite(cost):
            surprise, growth, count = (
                surprise + cost,
                growth + logs[head:].sum(),
                count + len(logs) - head,
            )
    return (surprise / count, growth / count) if count else (np.nan, np.nan)


def derive(fitted: Fitted, rng: np.random.Generator) -> dict[str, Any]:
    """Give entries for `lyapunov` and, for symbols, `entropy_rate`, and the chance of `chaotic`."""
    system, few = fitted.system, fitted.thinned(_DRAWS)
    exponents = np.array(few.each(lambda at, own: lyapunov(system, at, own), rng))
    if np.isnan(exponents).all():
        return {}
    drawn = {"lyapunov": exponents}
    if isinstance(system.reading, Symbols) and system.map.order == 1:
        faint = max(at.sigma for at in few.points) < 1e-6 * system.map.scale
        if faint and system.reading.generating and not system.reading.faulty:
            rates = np.maximum(exponents, 0)  # Pesin's identity.
        else:
            fewer = fitted.thinned(_FILTERED_DRAWS)
            rates, own = np.transpose(fewer.each(lambda at, r: _surplus(system, at, r), rng))
            # In chaos a short orbit's luck moves both alike, so a long one's exponent corrects it.
            long = np.array(fewer.each(lambda at, r: lyapunov(system, at, r), rng))
            rates = np.maximum(rates + np.where(long > 0.1, long - own, 0.0), 0)
        drawn["entropy_rate"] = np.minimum(rates / math.log(2), math.log2(system.alphabet))
    report = {k: describe_draws(x[x == x], True) for k, x in drawn.items() if (x == x).any()}
    return {**report, "chaotic": float(np.mean(exponents[exponents == exponents] > 0))}
