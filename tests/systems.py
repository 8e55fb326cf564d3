"""Series whose nature is known, written apart from the package: chaotic, regular and random."""

import functools
from math import cos, exp, pi, sin

import numpy as np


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
