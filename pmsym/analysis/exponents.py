"""How chaotic the fitted system is in the long run, noise included."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pmsym._common.arguments import FLOAT_SIGMA
from pmsym._common.parallel import thread_map
from pmsym._common.typing import Floats
from pmsym._compat.jit import kernel
from pmsym.analysis.dynamics import Dynamics
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.summaries import describe_draws

_DRAWS, _STEPS = 200, 60_000
#: So many draws run side by side.
_BATCH = 10
#: The burn-in of each attempt at an orbit. Where all escape, the last ones make do with little.
_BURN_INS = [500] * 20 + [5] * 40
_SHORTEST, _LONGEST = 1000, 20_000


@kernel
def _log_growth(jacobians: Floats, first: int) -> float:
    """Give the log of how far the steps from `first` on stretch a tangent. Earlier ones turn it."""
    (lags, steps), total = jacobians.shape, 0.0
    tangent = np.ones(lags)
    for i in range(steps):
        newest, size = jacobians[0, i] * tangent[0], 0.0
        for j in range(lags - 1, 0, -1):
            newest += jacobians[j, i] * tangent[j]
            tangent[j], size = tangent[j - 1], size + abs(tangent[j - 1])
        tangent[0], size = newest, size + abs(newest)
        if i + 1 == first or i + 1 == steps or not 1e-100 < size < 1e100:
            total += math.log(max(size, 1e-300)) if i >= first else 0.0
            for j in range(lags):
                tangent[j] = tangent[j] / size if size > 0.0 else 1.0
    return total


class Stretch(NamedTuple):
    """A part of one draw's long run: its states, and the Jacobians of all steps up to the last."""

    draw: int
    states: Floats
    jacobians: Floats

    def log_growth(self, skipped: int = 0) -> float:
        """Give the log growth over the steps that lead to the states, less the first few."""
        return _log_growth(self.jacobians, self.jacobians.shape[1] - len(self.states) + skipped)


def long_run(fitted: Fitted, steps: int, rng: np.random.Generator) -> Iterator[Stretch]:
    """Give each draw stretches of orbit that add up to `steps` or more, if they can.

    An orbit that escapes is started anew, so the long run is that of the orbits that stay. A trace
    of noise keeps rounding from landing an exact orbit on an unstable cycle.
    """
    dynamics, lags, size = fitted.dynamics, fitted.dynamics.lags, np.ptp(fitted.dynamics.domain) / 2
    sigma = np.maximum(fitted.draws["sigma"], FLOAT_SIGMA * (size if size < np.inf else 1.0))
    fitted = replace(fitted, draws={**fitted.draws, "sigma": sigma})
    left, longest = np.full(len(fitted), steps), _LONGEST
    for burn_in in _BURN_INS:
        if not len(pending := np.flatnonzero(left > 0)):
            return
        own, length = fitted.take(pending), min(left.max() + burn_in, longest)
        y = own.run(dynamics.starts(own, rng), length, rng)
        past = [y.T[lags - lag : -lag] for lag in range(1, lags + 1)]
        with np.errstate(all="ignore"):
            jacobians = np.broadcast_arrays(past[0], *dynamics.jacobian(own.draws, past))[1:]
        ends = [_steps_inside(dynamics, line[lags:]) for line in y]
        longest = min(max(2 * max(ends), _SHORTEST), _LONGEST)
        for k, (draw, end) in enumerate(zip(pending.tolist(), ends, strict=True)):
            if end > burn_in:
                left[draw] -= end - burn_in
                slopes = np.array([by_lag[:end, k] for by_lag in jacobians])
                yield Stretch(draw, y[k, lags + burn_in : lags + end], slopes)


def _steps_inside(dynamics: Dynamics, y: Floats) -> int:
    """Count the steps before an orbit escapes. Its way out of the domain is no part of them."""
    if (stayed := dynamics.has_stayed(y)).all():
        return len(y)
    y = y[: stayed.argmin()]
    inside = np.flatnonzero((dynamics.domain[0] <= y) & (y <= dynamics.domain[1]))
    return int(inside[-1]) if len(inside) else 0


def exponents(fitted: Fitted, rng: np.random.Generator) -> Floats:
    """Give each draw's largest Lyapunov exponent, in nats a step; NaN if all orbits escape."""

    def batch(job: tuple[int, np.random.Generator]) -> Floats:
        own = fitted.take(slice(job[0], job[0] + _BATCH))
        growth, steps = np.zeros((2, len(own)))
        for stretch in long_run(own, _STEPS, job[1]):
            growth[stretch.draw] += stretch.log_growth()
            steps[stretch.draw] += len(stretch.states)
        return growth / np.where(steps > 0, steps, np.nan)

    firsts = range(0, len(fitted), _BATCH)
    return np.concatenate(thread_map(batch, list(zip(firsts, rng.spawn(len(firsts)), strict=True))))


def derive(fitted: Fitted, rng: np.random.Generator) -> dict[str, Any]:
    """Summarise `lyapunov` and, for symbols, `entropy_rate`, and give the chance of `chaotic`."""
    few = fitted.thinned(_DRAWS)
    if np.isnan(found := exponents(few, rng)).all():
        return {}
    drawn = {"lyapunov": found, "entropy_rate": few.dynamics.entropy_rates(few, found, rng)}
    known = {name: x[~np.isnan(x)] for name, x in drawn.items() if x is not None}
    report = {name: describe_draws(x, independent=True) for name, x in known.items() if len(x)}
    return {**report, "chaotic": float(np.mean(known["lyapunov"] > 0))}
