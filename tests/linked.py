"""Systems of several variables whose links are known, written apart from the package.

Each step takes the last two states, the step's number, a normal for each variable, and one more
that stands for the weather. A link is written "ab" if variable a drives variable b.
"""

from math import cos, exp, pi
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests import systems


class System(NamedTuple):
    step: object
    start: tuple
    links: str
    #: Whether the states are positive, and are read with a noise in proportion to them.
    positive: bool = False
    monthly: bool = False


def _logistics(rates, pulls):
    """Logistic maps that compete. Variable k loses pulls[k][j] of variable j."""
    return lambda y, _, i, e, w: y * (rates - rates * y - np.dot(pulls, y))


def _linear(matrix, weather=0.0, season=0.0):
    def step(y, _, i, e, w):
        return (
            np.dot(matrix, y)
            + e
            + weather * w
            + season * np.sin(pi * (i - 2 * np.arange(len(y))) / 6)
        )

    return step


def _host_and_parasitoid(y, _, i, e, w):
    host, parasitoid = y
    escaped = exp(-3.5 * parasitoid)
    return np.array([host * exp(1 - host) * escaped, host * (1 - escaped)]) * np.exp(0.1 * e)


def _henon_drives_henon(y, before, i, e, w):
    """One Hénon map takes 0.3 of its state from another, in its quadratic term."""
    x, z = y
    return 1.4 - x * x + 0.3 * before[0], 1.4 - (0.3 * x + 0.7 * z) * z + 0.3 * before[1]


def _food_chain(y, _, i, e, w):
    plant, grazer, predator = y
    growth = (
        1.8 * (1 - plant) - 0.4 * grazer,
        0.8 * (plant - 0.7 * grazer) - 0.3 * predator,
        0.9 * (grazer - predator),
    )
    return y * np.exp(np.array(growth) + 0.15 * e)


def _growth(y, _, i, e, w):
    """Two logistic curves, which wait for the end of the burn-in."""
    return y * np.exp(np.array([0.12, 0.08]) * (1 - y) + 0.05 * e) if i >= 240 else y


def _five(y, before, i, e, w):
    """A driver, a chain of two from it, an even function of it, and a bystander."""
    a, b, c, d, bystander = y
    means = 0.9 * a - 0.5 * before[0], 0.3 * b + 0.6 * a, 0.4 * c - 0.6 * b, 0.3 * d + cos(a)
    return np.append(means, 0.6 * bystander) + e * [1, 1, 1, 0.5, 1]


PAIRS = {
    "chaos, one way": System(
        _logistics(np.array([3.8, 3.7]), [[0, 0], [0.32, 0]]), (0.4, 0.2), "ab"
    ),
    "chaos, both ways": System(
        _logistics(np.array([3.9, 3.8]), [[0, 0.2], [0.15, 0]]), (0.4, 0.2), "ab ba"
    ),
    "chaos, weakly both ways": System(
        _logistics(np.array([3.8, 3.5]), [[0, 0.02], [0.1, 0]]), (0.4, 0.2), "ab ba"
    ),
    "chaos, apart": System(_logistics(np.array([3.8, 3.7]), np.zeros((2, 2))), (0.4, 0.2), ""),
    "Hénon drives Hénon": System(_henon_drives_henon, (0.1, 0.2), "ab"),
    "host and parasitoid": System(_host_and_parasitoid, (0.5, 0.2), "ab ba", positive=True),
    "linear, one way": System(_linear([[0.7, 0], [0.5, 0.4]]), (0, 0), "ab"),
    "linear, both ways": System(_linear([[0.6, -0.4], [0.4, 0.6]]), (0, 0), "ab ba"),
    "an even function": System(
        lambda y, _, i, e, w: (0.5 * y[0] + e[0], 0.4 * y[1] + 0.5 * y[0] ** 2 + e[1]), (0, 0), "ab"
    ),
    "a delay of two": System(
        lambda y, before, i, e, w: (0.5 * y[0] + e[0], 0.4 * y[1] + 0.6 * before[0] + e[1]),
        (0, 0),
        "ab",
    ),
    "shared season": System(_linear(np.diag([0.5, 0.4]), season=2.0), (0, 0), "", monthly=True),
    "shared weather": System(_linear(np.diag([0.7, 0.4]), weather=1.2), (0, 0), ""),
}
LARGER = {
    "chaotic chain of three": System(
        _logistics(np.array([3.8, 3.7, 3.75]), [[0, 0, 0], [0.3, 0, 0], [0, 0.3, 0]]),
        (0.4, 0.2, 0.3),
        "ab bc",
    ),
    "food chain of three": System(_food_chain, (0.8, 0.8, 0.8), "ab ba bc cb", positive=True),
    "four in a season": System(
        _linear(
            [[0.5, 0, 0, 0], [0.5, 0.3, 0, 0], [-0.5, 0, 0.3, 0], [0, 0, 0, 0.5]], 0.5, season=1.5
        ),
        (0, 0, 0, 0),
        "ab ac",
        monthly=True,
    ),
    "five": System(_five, (0, 0, 0, 0, 0), "ab bc ad"),
}
#: Unrelated series that are not stationary.
DRIFTING = {
    "random walks": System(_linear(np.eye(2)), (0, 0), ""),
    "walks with a drift": System(lambda y, _, i, e, w: y + e + 0.5, (0, 0), ""),
    "growth curves": System(_growth, (0.02, 0.02), "", positive=True),
}
SYSTEMS = PAIRS | LARGER | DRIFTING


def table(name, n, noise, seed):
    """Give n rows after a burn-in, each variable read with a noise of that share of its sd."""
    system, rng = SYSTEMS[name], np.random.default_rng([seed, *name.encode()])
    count = len(system.start)
    states = [system.start + rng.uniform(0, 0.01, count)] * 2
    for i in range(n + 240):
        normals = rng.standard_normal(count + 1)
        states.append(np.array(system.step(states[-1], states[-2], i, normals[1:], normals[0])))
    clean = np.array(states[-n:])
    if system.positive:
        values = systems.with_lognormal_noise(clean, noise, seed)
    else:
        values = clean + noise * clean.std(axis=0) * rng.standard_normal(clean.shape)
    months = pd.period_range("2000-01", periods=n, freq="M", name="month")
    return pd.DataFrame(values, months if system.monthly else None, list("abcde"[:count]))
