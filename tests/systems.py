"""Series whose nature is known, written apart from the package: chaotic, regular and random."""

import functools
from math import cos, exp, pi, sin

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.signal import lfilter


def _ikeda(x, y):
    turn = 0.4 - 6 / (1 + x * x + y * y)
    return 1 + 0.9 * (x * cos(turn) - y * sin(turn)), 0.9 * (x * sin(turn) + y * cos(turn))


def _host(r, a):
    """Beddington, Free and Lawton's host and parasitoid."""
    return lambda h, p: (h * exp(r * (1 - h) - a * p), h * (1 - exp(-a * p)))


def _logistic(r):
    return lambda x: (r * x * (1 - x),), (0.3,)


def _ricker(r):
    return lambda x: (x * exp(r * (1 - x)),), (0.6,)


def _henon(a):
    return lambda x, y: (1 - a * x * x + 0.3 * y, x), (0.1, 0.1)


#: Each system's step and a start. Only its first coordinate is seen.
CHAOTIC = {
    "logistic": _logistic(3.9),
    "Ricker": _ricker(3.0),
    "cubic": (lambda x: (2.8 * x * (1 - x * x),), (0.3,)),
    "Gauss": (lambda x: (exp(-6.2 * x * x) - 0.5,), (0.1,)),
    "tent": (lambda x: (1 - 1.8 * abs(x),), (0.3,)),
    "Hénon": _henon(1.4),
    "Lozi": (lambda x, y: (1 - 1.7 * abs(x) + 0.5 * y, x), (0.1, 0.1)),
    "Ikeda": (_ikeda, (0.1, 0.1)),
    "two competitors": (
        lambda x, y: (x * (3.8 - 3.8 * x - 0.1 * y), y * (3.7 - 3.7 * y - 0.2 * x)),
        (0.4, 0.2),
    ),
    "host and parasitoid": (_host(3.0, 5.0), (0.5, 0.2)),
}
REGULAR = {
    "period 2": _logistic(3.2),
    "period 3": _logistic(3.835),
    "period 4": _ricker(2.6),
    "Hénon's period 4": _henon(0.95),
    "sine wave": (lambda x, y: (2 * cos(2 * pi / 9.7) * x - y, x), (0.5, 0.0)),
    "delayed logistic": (lambda x, y: (2.1 * x * (1 - y), x), (0.4, 0.4)),
    "host and parasitoid's circle": (_host(1.0, 3.5), (0.5, 0.2)),
}
#: Each takes the last two values, the step's number and a normal.
RANDOM = {
    "white": lambda x, y, i, e: e,
    "AR(1)": lambda x, y, i, e: 0.7 * x + e,
    "AR(2)": lambda x, y, i, e: 1.2 * x - 0.7 * y + e,
    "walk": lambda x, y, i, e: x + e,
    "trend": lambda x, y, i, e: 0.1 * i + e,
    "stable population": lambda x, y, i, e: x * exp(1.5 * (1 - x) + 0.2 * e),
    "seasons": lambda x, y, i, e: 2 * sin(pi * i / 6) + e,
}
KINDS = {"chaotic": CHAOTIC, "regular": REGULAR, "random": RANDOM}


#: Monthly series with no chaos. Each takes the month's number, and white and AR(1) noises of sd 1.
MONTHLY = {
    "smooth season": lambda i, white, red: 3 * np.sin(pi * i / 6) + red,
    "weak season": lambda i, white, red: 0.7 * np.cos(pi * i / 6) + red + 0.3 * white,
    "one sharp month in the season": lambda i, white, red: 6.0 * (i % 12 == 11) + white,
    "season of outbreaks": lambda i, white, red: np.exp(3 * np.cos(pi * i / 12) ** 8 + 0.3 * red),
    "season with a trend": lambda i, white, red: np.exp(
        0.01 * i + 0.2 * np.sin(pi * i / 6) + 0.04 * red
    ),
    "linear trend": lambda i, white, red: 0.08 * i + red,
    "exponential growth": lambda i, white, red: np.exp(0.04 * i + 0.05 * red),
    "whole S-curve": lambda i, white, red: 100 / (1 + np.exp((48 - i) / 8)) + white,
    "S-curve, still rising": lambda i, white, red: 100 / (1 + np.exp((80 - i) / 15)) + 0.3 * white,
    "rise and fall": lambda i, white, red: 100 * np.exp(-(((i - 50) / 20) ** 2)) + 2 * white,
}
IN_LOGARITHMS = {"season of outbreaks", "season with a trend"}


def monthly(name, n, seed):
    """One of `MONTHLY`; or "forced chaos", a Ricker map whose growth rate follows the season."""
    rng, months = np.random.default_rng([seed, *name.encode()]), np.arange(n)
    white, red = rng.standard_normal(n), lfilter([0.8], [1, -0.6], rng.standard_normal(n))
    if name in MONTHLY:
        values = MONTHLY[name](months, white, red)
    else:
        values = [rng.uniform(0.5, 1.5)]
        for i in range(1, n + 120):
            values.append(values[-1] * exp(3 + 0.4 * sin(pi * i / 6) - values[-1]))
        values = with_lognormal_noise(np.array(values[-n:]), 0.05, seed)
    return pd.Series(values, pd.period_range("2000-01", periods=n, freq="M", name="month"))


def beetles(n, seed):
    """Larvae, pupae and adults of the chaotic flour beetle of Costantino and others (1997)."""
    rng = np.random.default_rng(seed)
    stages = [rng.uniform(50, 150, 3)]
    for _ in range(n + 300):
        larvae, pupae, adults = stages[-1]
        recruits = 6.598 * adults * exp(-0.01209 * larvae - 0.01155 * adults)
        stages.append((recruits, 0.7945 * larvae, pupae * exp(-0.35 * adults) + 0.04 * adults))
    return np.array(stages[-n:])


def censuses(sites, n, seed, mean=200):
    """Yearly Poisson counts, with that mean, of Ricker's chaotic map at some sites."""
    rng, counts = np.random.default_rng(seed), {}
    for site in "ABCDEFGH"[:sites]:
        states = [rng.uniform(0.5, 1.5)]
        for _ in range(n + 50):
            states.append(states[-1] * exp(3 * (1 - states[-1]) + 0.05 * rng.standard_normal()))
        years = pd.RangeIndex(first := rng.integers(1980, 2000), first + n, name="year")
        counts[site] = pd.Series(rng.poisson(mean * np.array(states[-n:])), years, name="count")
    return counts


def predator_and_prey(n, seed, per_year=1):
    """The seasonally forced, chaotic food chain of Rinaldi, Muratori and Kuznetsov (1993)."""

    def growth(t, logarithms):
        prey, predator = np.exp(logarithms)
        births = (1 + 0.7 * sin(2 * pi * t)) * (1 - prey)
        return 2 * pi * (births - 2 * predator / (0.3 + prey)), 2 * pi * (
            2 * prey / (0.3 + prey) - 1
        )

    times = 40 + np.arange(n) / per_year
    start = np.log(np.random.default_rng(seed).uniform(0.2, 0.5, 2))
    return np.exp(solve_ivp(growth, (0, times[-1]), start, t_eval=times, rtol=1e-7).y.T)


def with_lognormal_noise(values, noise, seed):
    """Read positive values with a noise of that share of their logarithms' sd."""
    normals = np.random.default_rng([seed, 1]).standard_normal(np.shape(values))
    return values * np.exp(noise * np.log(values).std(axis=0) * normals)


def series(name, n, noise, seed):
    """Give n values after a burn-in, read with normal noise of that share of their sd."""
    rng, values = np.random.default_rng([seed, *name.encode()]), [1.0, 1.0]
    if name in RANDOM:
        for i in range(n + 100):
            values.append(RANDOM[name](values[-1], values[-2], i, rng.standard_normal()))
    else:
        step, state = (CHAOTIC | REGULAR)[name]
        state = state + rng.uniform(0, 0.01, len(state))
        for _ in range(n + 500):
            values.append((state := step(*state))[0])
    clean = np.array(values[-n:])
    return clean + noise * clean.std() * rng.standard_normal(n)


@functools.cache
def exponent(name, steps=50_000):
    """Give the largest Lyapunov exponent, from the parting of two close orbits."""
    (step, state), total = (CHAOTIC | REGULAR)[name], 0.0
    near = np.add(state, 1e-8)
    for i in range(-500, steps):
        state = step(*state)
        apart = np.subtract(step(*near), state)
        size = max(np.linalg.norm(apart), 1e-300)
        near, total = state + apart * 1e-8 / size, total + np.log(size / 1e-8) * (i >= 0)
    return total / steps
