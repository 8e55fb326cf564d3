"""Continuous signals with known answers: one variable of a flow, sampled so many times a cycle."""

import functools

import numba
import numpy as np
from scipy import signal

#: Each flow's time for a cycle, which is about that between two maxima of its first variable.
CHAOTIC = {
    "Lorenz": 0.98,
    "Rössler": 5.86,
    "Chua": 1.7,
    "jerk": 6.2,
    "Duffing": 7.0,
    "Rucklidge": 3.1,
    "Mackey-Glass": 49.5,
}
REGULAR = {"Rössler's period 2": 5.8, "van der Pol": 7.63}
_NAMES = [*CHAOTIC, *REGULAR]
#: The steps of integration in a cycle, and Mackey and Glass's delay in those steps.
_STEPS = 600
_DELAY = round(17 / CHAOTIC["Mackey-Glass"] * _STEPS)


@numba.njit
def _velocity(kind, x, y, z, delayed):
    if kind == 0:
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z
    if kind == 1 or kind == 7:
        return -y - z, x + 0.2 * y, 0.2 + z * (x - (5.7 if kind == 1 else 3.5))
    if kind == 2:
        return 15.6 * (y - 2 / 7 * x + 3 / 14 * (abs(x + 1) - abs(x - 1))), x - y + z, -28 * y
    if kind == 3:
        return y, z, -0.6 * z - y + abs(x) - 1
    if kind == 4:
        return y, x - x**3 - 0.25 * y + 0.4 * np.cos(z), 1.0
    if kind == 5:
        return -2 * x + 6.7 * y - y * z, x, y * y - z
    if kind == 6:
        return 0.2 * delayed / (1 + delayed**10) - 0.1 * x, 0.0, 0.0
    return y, 2 * (1 - x * x) * y - x, 0.0


@numba.njit
def _integrate(kind, step, path):
    """Fill the rows of `path` beyond the delay, by the midpoint rule."""
    for i in range(_DELAY, len(path) - 1):
        x, y, z = path[i]
        a, b, c = _velocity(kind, x, y, z, path[i - _DELAY, 0])
        delayed = (path[i - _DELAY, 0] + path[i - _DELAY + 1, 0]) / 2
        a, b, c = _velocity(kind, x + a * step / 2, y + b * step / 2, z + c * step / 2, delayed)
        path[i + 1, 0], path[i + 1, 1], path[i + 1, 2] = x + a * step, y + b * step, z + c * step


def _run(name, history, cycles):
    path = np.vstack([history[-_DELAY - 1 :], np.zeros((cycles * _STEPS, 3))])
    _integrate(_NAMES.index(name), cycle_of(name) / _STEPS, path)
    return path


def _settled(name, rng):
    return _run(name, np.tile(rng.uniform(0.1, 0.3, 3), (_DELAY + 1, 1)), 100)


def cycle_of(name):
    return (CHAOTIC | REGULAR).get(name, 1.0)


def waveform(name, cycles, per_cycle, noise, seed, variable=0):
    """Sample a flow, a "torus" or "filtered noise", with normal noise of that share of its sd."""
    rng = np.random.default_rng([seed, *name.encode()])
    if name == "torus":
        phase = 2 * np.pi * (rng.uniform(0, 100) + np.arange(cycles * _STEPS) / _STEPS)
        dense = np.sin(phase) * (1 + 0.3 * np.sin(0.382 * phase)) + 0.5 * np.sin(0.618 * phase)
    elif name == "filtered noise":
        band = signal.butter(2, [0.6, 1.3], "bandpass", fs=_STEPS, output="sos")
        dense = signal.sosfilt(band, rng.standard_normal((cycles + 20) * _STEPS))
    else:
        dense = _run(name, _settled(name, rng), cycles)[:, variable]
    clean = dense[-cycles * _STEPS :: _STEPS // per_cycle]
    return clean + noise * clean.std() * rng.standard_normal(len(clean))


@functools.cache
def exponent(name, cycles=4000):
    """The Lyapunov exponent in nats for `cycle_of`, from the parting of two close orbits."""
    path, total = _settled(name, np.random.default_rng(0))[-_DELAY - 1 :], 0.0
    apart = np.ones_like(path) * [1, 0, 0]
    for _ in range(cycles):
        near = _run(name, path + 1e-7 * apart / np.linalg.norm(apart), 1)[-_DELAY - 1 :]
        path = _run(name, path, 1)[-_DELAY - 1 :]
        apart = near - path
        total += np.log(np.linalg.norm(apart) / 1e-7)
    return total / cycles
