"""Observation models for real values: normal, log-normal and censored log-normal errors."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from pmsym._common import Booleans, Floats, one_number
from pmsym._compat.vectors import vector_exp, vector_log
from pmsym.maps import Map
from pmsym.readings.base import SAME_UNIT, Located, Parameters, Reading, log_of_states
from pmsym.readings.priors import LogUniform, Prior, Uniform, scale_prior
from pmsym.readings.weights import Weights, shared_callback

#: A normal weight counts as zero this many sd out, shortly before it would underflow.
_TAIL = 30.0
#: Starting guesses: the fraction of the domain that the data span, its middle, and the gain's sign.
_SPANS = [(0.9, 0.5, 1), (0.9, 0.5, -1), (0.6, 0.65, 1), (0.7, 0.6, -1), (0.8, 0.55, 1)]
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Normal(Reading):
    """z = offset + gain·y + sd·η, with standard normal η.

    Parameters
    ----------
    sd
        If "auto", log-uniform from 1e-5 to 1 times the data's range.
    offset, gain
        If "auto", uniform. The gain reaches, with either sign, four times the one at which the
        map's domain would just span the data, and the offset as far as that gain could need.

    Examples
    --------
    >>> reading = pmsym.readings.Normal(0.1)
    >>> values = pmsym.simulate(-1.8, 0.3, 50, 0.01, 1, reading=reading).data
    >>> pmsym.log_likelihood([-1.8, -1.7], values, 0.01, reading=reading).argmax().item()
    0
    """

    name = "normal"
    ranges = {"sd": (0.0, np.inf), "offset": (-np.inf, np.inf), "gain": (-np.inf, np.inf)}
    noises = ("sd",)

    def __init__(self, sd: Any, offset: Any = 0.0, gain: Any = SAME_UNIT) -> None:
        self._set(sd=sd, offset=offset, gain=gain)
        if isinstance(self.parameters["gain"], float) and not self.parameters["gain"]:
            raise ValueError("With a gain of 0 the data say nothing of the state. Give another.")

    def weights(self, at: Parameters, data: Floats, map: Map) -> Weights:
        sd, offset, gain = (at.reading[name] for name in self.ranges)
        gain = gain or 1e-300
        centre, width = (data - offset) / gain, np.full(len(data), sd / abs(gain))
        address = shared_callback(_normal).address
        row = np.array([sd, offset, gain])

        def bulk(k: float) -> tuple[Floats, Floats]:
            return centre - k * sd / abs(gain), centre + k * sd / abs(gain)

        return Weights(address, row, data, *bulk(_TAIL), centre, width, bulk=bulk)

    def log_density(self, at: Parameters, data: Floats, states: Floats) -> Floats:
        sd = at.reading["sd"]
        return -0.5 * ((data - self.typical(at, states)) / sd) ** 2 - np.log(_ROOT_TWO_PI * sd)

    def logp(self, at: Mapping[str, Any], data: Any, states: Any) -> Any:
        import pytensor.tensor as pt

        residuals = (data - at["offset"] - at["gain"] * states) / at["sd"]
        return -0.5 * residuals**2 - pt.log(at["sd"]) - math.log(_ROOT_TWO_PI)

    def locate(self, at: Mapping[str, Any], data: Any, log: bool, xp: Any) -> Located:
        centre = (data - at["offset"]) / at["gain"]
        variance = (at["sd"] / at["gain"]) ** 2
        if not log:
            return Located(centre, variance)
        positive = (centre + xp.sqrt(centre**2 + variance)) / 2
        return Located(xp.log(positive), variance / positive**2)

    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> Floats:
        sd, offset, gain = (at.reading[name] for name in self.ranges)
        return offset + gain * states + sd * rng.standard_normal(len(states))

    def typical(self, at: Parameters, states: Floats) -> Floats:
        return at.reading["offset"] + at.reading["gain"] * states

    def guesses(self, data: Floats, map: Map) -> list[dict[str, float]]:
        """Offsets and gains at which the data span most of the domain, with either sign."""
        low, high = np.nanquantile(data, [0.02, 0.98])
        spread = (high - low) or 1.0
        ends = map.to_states(np.array(map.domain))
        fixed = self.parameters["gain"]
        guesses = []
        for share, middle, sign in _SPANS:
            gain = fixed if isinstance(fixed, float) else sign * spread / (share * np.ptp(ends))
            offset = (low + high) / 2 - gain * (ends[0] + middle * np.ptp(ends))
            guesses.append({"sd": 0.1 * spread, "offset": offset, "gain": gain})
        return guesses

    def prior(self, name: str, data: Floats, map: Map) -> Prior:
        lowest, highest = float(np.nanmin(data)), float(np.nanmax(data))
        spread = (highest - lowest) or 1.0
        ends = map.to_states(np.array(map.domain))
        if name == "sd":
            return LogUniform(1e-5 * spread, spread)
        max_gain = 4 * spread / float(np.ptp(ends))
        if name == "gain":
            return Uniform(-max_gain, max_gain)
        gain = self.parameters["gain"]
        shifts = np.outer([gain] if isinstance(gain, float) else [-max_gain, max_gain], ends)
        return Uniform(lowest - shifts.max(), highest - shifts.min())


class LogNormal(Reading):
    """z = scale·y·exp(sd·η), with standard normal η: an error in proportion to a positive state.

    Parameters
    ----------
    sd
        If "auto", log-uniform from 1e-4 to 3.
    scale
        The datum of a state of 1, which sets the data's unit. If "auto", log-uniform within a
        factor of 30 of the mean datum over the map's `scale`.

    Examples
    --------
    >>> reading, ricker = pmsym.readings.LogNormal(0.2), pmsym.Ricker()
    >>> values = pmsym.simulate(3.8, 7, 50, 0.1, 1, map=ricker, reading=reading).data
    >>> pmsym.log_likelihood([3.8, 3.5], values, 0.1, map=ricker, reading=reading).argmax().item()
    0
    """

    name = "lognormal"
    ranges = {"sd": (0.0, np.inf), "scale": (0.0, np.inf)}
    noises = ("sd",)
    support = ", which are positive"

    def __init__(self, sd: Any, scale: Any = SAME_UNIT) -> None:
        self._set(sd=sd, scale=scale)

    def possible(self, data: Floats) -> Booleans:
        return data > 0

    def weights(self, at: Parameters, data: Floats, map: Map) -> Weights:
        sd, scale = at.reading["sd"], at.reading["scale"]
        centre = data / scale
        # Unless the map works in logarithms too, the weight is steepest below its peak.
        width = centre * sd * (1.0 if map.logarithmic else math.exp(-2 * min(sd, 2.0)))
        address = shared_callback(_lognormal).address
        row = np.array([sd, scale])

        def bulk(k: float) -> tuple[Floats, Floats]:
            factor = math.exp(min(k * sd, 600.0))
            return centre / factor, centre * factor

        return Weights(address, row, data, *bulk(_TAIL), centre, width, bulk=bulk)

    def log_density(self, at: Parameters, data: Floats, states: Floats) -> Floats:
        sd = at.reading["sd"]
        with np.errstate(divide="ignore"):
            residuals = np.log(np.maximum(self.typical(at, states), 0) / data) / sd
        return -0.5 * residuals**2 - np.log(_ROOT_TWO_PI * sd * data)

    def logp(self, at: Mapping[str, Any], data: Any, states: Any) -> Any:
        import pytensor.tensor as pt

        residuals = (pt.log(data) - pt.log(at["scale"]) - log_of_states(states)) / at["sd"]
        return -0.5 * residuals**2 - pt.log(at["sd"] * data) - math.log(_ROOT_TWO_PI)

    def locate(self, at: Mapping[str, Any], data: Any, log: bool, xp: Any) -> Located:
        return Located.from_ratio(data / at["scale"], at["sd"] ** 2, log, xp)

    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> Floats:
        factors = np.exp(at.reading["sd"] * rng.standard_normal(len(states)))
        return np.where(states > 0, self.typical(at, states) * factors, np.nan)

    def typical(self, at: Parameters, states: Floats) -> Floats:
        return at.reading["scale"] * states

    def prior(self, name: str, data: Floats, map: Map) -> Prior:
        if name == "sd":
            return LogUniform(1e-4, 3.0)
        return scale_prior(float(np.nanmean(data)) / map.scale)

    def guesses(self, data: Floats, map: Map) -> list[dict[str, float]]:
        """Scales at which the data reach nearly to the top of a bounded map's domain."""
        if map.logarithmic or map.domain[1] <= 0:
            return []
        min_scale = np.nanquantile(data, 0.98) / map.domain[1]
        return [{"scale": min_scale / share} for share in (0.95, 0.85, 0.7)]

    def __repr__(self) -> str:
        return super().__repr__().replace(", scale=1.0)", ")")


class CensoredLogNormal(LogNormal):
    """As `LogNormal`, but whatever falls below a limit of detection is recorded as 0.

    A zero's probability is spread evenly up to the limit, so that it compares with a density.

    Parameters
    ----------
    sd, scale
        As for `LogNormal`.
    limit
        The least datum that is not 0.

    Examples
    --------
    >>> pmsym.readings.CensoredLogNormal("auto", limit=0.1).check([0, 0.3, 2.5]).tolist()
    [0.0, 0.3, 2.5]
    """

    name = "censored-lognormal"
    ranges = {**LogNormal.ranges, "limit": (0.0, np.inf)}
    support = ", which are not negative"

    def __init__(self, sd: Any, scale: Any = SAME_UNIT, *, limit: float) -> None:
        self._set(sd=sd, scale=scale, limit=one_number("limit", limit))

    def possible(self, data: Floats) -> Booleans:
        return data >= 0

    def weights(self, at: Parameters, data: Floats, map: Map) -> Weights:
        limit = at.reading["limit"]
        above = super().weights(at, np.where(data == 0, limit, data), map)

        def bulk(k: float) -> tuple[Floats, Floats]:
            lower, upper = above.bulk(k)  # type: ignore[misc]
            return np.where(data == 0, -np.inf, lower), upper

        return above._replace(
            address=shared_callback(_censored).address,
            row=np.append(above.row, limit),
            data=data,
            lower=bulk(_TAIL)[0],
            bulk=bulk,
        )

    def log_density(self, at: Parameters, data: Floats, states: Floats) -> Floats:
        limit = at.reading["limit"]
        with np.errstate(divide="ignore"):
            shortfall = np.log(limit / np.maximum(self.typical(at, states), 0)) / at.reading["sd"]
        above = super().log_density(at, np.where(data == 0, limit, data), states)
        return np.where(data == 0, log_ndtr(shortfall) - np.log(limit), above)

    def logp(self, at: Mapping[str, Any], data: Any, states: Any) -> Any:
        import pytensor.tensor as pt
        from pymc.distributions.dist_math import normal_lcdf

        log_limit = pt.log(at["limit"])
        shortfall = (log_limit - pt.log(at["scale"]) - log_of_states(states)) / at["sd"]
        above = super().logp(at, pt.switch(data > 0, data, at["limit"]), states)
        return pt.switch(data > 0, above, normal_lcdf(0.0, 1.0, shortfall) - log_limit)

    def locate(self, at: Mapping[str, Any], data: Any, log: bool, xp: Any) -> Located:
        # A zero points to half the limit, and leaves its state free to lie well below.
        centre = xp.where(data > 0, data, 0.5 * at["limit"]) / at["scale"]
        return Located.from_ratio(centre, at["sd"] ** 2 + (data <= 0), log, xp)

    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> Floats:
        drawn = super().draw(at, states, rng)
        return np.where(drawn >= at.reading["limit"], drawn, 0.0)


def _normal(row: Any, datum: float, states: Any, masses: Any, count: int) -> None:
    """Multiply each mass by the datum's normal density. `row` is (sd, offset, gain)."""
    inverse_sd, offset, gain = 1.0 / row[0], row[1], row[2]
    for j in range(count):
        residual = (datum - offset - gain * states[j]) * inverse_sd
        masses[j] *= vector_exp(-0.5 * residual * residual) * (inverse_sd / _ROOT_TWO_PI)


def _lognormal(row: Any, datum: float, states: Any, masses: Any, count: int) -> None:
    """Multiply each mass by the datum's log-normal density. `row` is (sd, scale)."""
    inverse_sd, per_centre = 1.0 / row[0], row[1] / datum
    normaliser = inverse_sd / (_ROOT_TWO_PI * datum)
    for j in range(count):
        residual = vector_log(states[j] * per_centre) * inverse_sd
        masses[j] *= vector_exp(-0.5 * residual * residual) * normaliser if states[j] > 0.0 else 0.0


def _censored(row: Any, datum: float, states: Any, masses: Any, count: int) -> None:
    """The same, with a zero's probability spread up to the limit. `row` is (sd, scale, limit)."""
    for j in range(count):
        mean = max(row[1] * states[j], 1e-300)
        residual = math.log((datum or row[2]) / mean) / row[0]
        if datum:
            masses[j] *= math.exp(-0.5 * residual * residual) / (_ROOT_TWO_PI * row[0] * datum)
        else:
            masses[j] *= 0.5 * math.erfc(-residual / math.sqrt(2.0)) / row[2]
