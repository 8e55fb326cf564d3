"""Draws of a learned map as `Dynamics`, which forecasts, exponents, checks and plots take."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats, Integers
from pmsym.analysis.declared import Nonparametric, causes_of, own_lags_first
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.seasons import COSINE, SINE, Calendar, is_linear
from pmsym.files.names import split_delay
from pmsym.learned import priors
from pmsym.learned.evaluation import PARAMETERS, MapFunction
from pmsym.learned.problem import lag_names
from pmsym.learned.scale import Scale, implied_states
from pmsym.readings import Normal, Parameters, Reading
from pmsym.readings.guide import Guide

#: In the particle filter, σ is at least this share of the observation noise and, if it is less than
#: that noise, ν is at most this.
_LEAST_SIGMA, _MOST_NU = 0.3, 4.0
#: The most steps at which the map is described.
_DESCRIBED = 1000
#: A jump of twice this many sds can fold the states back into their range.
_LEAST_JUMP = 0.25


class Learned(Nonparametric):
    """The transition y_i = c + s·f((u_i − centres) / spreads), for the inputs u_i of step i.

    Those are each of its own lags, each lag of any other variables, each covariate, and any season
    and trend. c and s are the first lag's centre and spread. `constants` is that group of a trace,
    for one site, and `k` is the place of this variable among those that it names.
    """

    name = "learned"

    def __init__(self, reading: Reading, constants: xr.Dataset, k: int = 0) -> None:
        variables = [str(name) for name in constants.indexes.get("variable", ())]
        count, inputs = len(variables) or 1, [str(name) for name in constants["input"].values]
        # Files of format 3 have no calendar and no cusp.
        period, trend, offset = (
            float(constants.get(name, 0.0)) for name in ("season", "has_trend", "offset")
        )
        rounding = float(np.ravel(constants.get("cusp_rounding", 0.0))[k])
        self.calendar = Calendar(period or None, bool(trend), offset)
        covariates = constants["covariates"].values if "covariates" in constants else ()
        lagged = len(inputs) - len(covariates) - len(self.calendar.paths(range(0)))
        lags = lagged // count
        #: Each covariate's values, with NaN beyond any future that was given.
        self.records = dict(zip(inputs[lagged:], covariates, strict=False))
        self.causes = causes_of(k, variables, lags)
        self.input_names = [*lag_names(lags), *self.causes, *inputs[lagged:]]
        #: The place in the trace of each of those inputs.
        self.order = np.array(own_lags_first(k, count, lags, len(inputs)))
        self.centres, self.spreads = (
            constants[x].values[self.order] for x in ("centres", "spreads")
        )
        points = np.ascontiguousarray(constants["knots"].values[:, self.order])
        self.function = MapFunction(points, self.centres, self.spreads, rounding)
        self.scale = Scale(reading, float(self.centres[0]), float(self.spreads[0]))
        #: The least and the greatest mean of a next state.
        self.bounds = -np.inf, np.inf
        ends = self.scale.centre + self.scale.spread * np.array([-2.0, 2.0])
        names, log = [*self.input_names[lags:], *PARAMETERS], not isinstance(reading, Normal)
        super().__init__(self.evaluate, names, lags, reading, log, tuple(ends))

    def evaluate(self, sloped: bool, arguments: Sequence[Floats]) -> list[Floats]:
        """The next state's mean; or if `sloped`, its slope by each input in standard units."""
        values = self.function.evaluate(sloped, arguments)
        return values if sloped else [np.clip(values[0], *self.bounds)]

    def at_inputs(self, sloped: bool, fitted: Fitted, inputs: Any) -> list[Floats]:
        """`evaluate` for a fit's draws, at inputs of shape (d, T, S or 1)."""
        return self.evaluate(sloped, [*inputs, *(fitted.draws[name] for name in PARAMETERS)])

    def described(self, fitted: Fitted) -> Integers:
        """The positions of the T transitions at which the map is described."""
        return fitted.transitions[:_DESCRIBED]

    def inputs(self, fitted: Fitted) -> Floats:
        """What those transitions read, shape (d, T, S)."""
        assert fitted.orbits is not None
        steps, lags = self.described(fitted), self.lags
        past = [self.to_working(fitted.orbits[:, steps - lag]) for lag in range(1, lags + 1)]
        paths = [fitted.paths[name][:, steps] for name in self.input_names[lags:]]
        return np.array([x.T for x in past + paths])

    def units(self, fitted: Fitted, lag: int = 0) -> Floats:
        """The typical datum's derivative by its standardised state, `lag` before those steps.

        It has shape (T, S).
        """
        assert fitted.orbits is not None
        states = fitted.orbits[:, self.described(fitted) - lag].T
        parameters = self.reading.parameters
        slopes = parameters["scale"] * states if self.logarithmic else parameters["gain"]
        return np.broadcast_to(self.scale.spread * slopes, states.shape)

    def season_effects(self, fitted: Fitted, count: int) -> Floats:
        """The next state's mean at up to `count` even phases of the season, shape (phases, S).

        It is averaged over the other inputs as they were at some steps. A short season is taken
        only at its own steps.
        """
        period, inputs = self.calendar.period, self.inputs(fitted)
        assert period
        inputs = inputs[:, np.linspace(0, inputs.shape[1] - 1, 13).astype(int)]
        effects = []
        for angle in np.linspace(0, 2 * np.pi, min(count, round(period)), endpoint=False):
            inputs[self.input_names.index(SINE)] = np.sin(angle)
            inputs[self.input_names.index(COSINE)] = np.cos(angle)
            effects.append(self.at_inputs(False, fitted, inputs)[0].mean(axis=0))
        return np.array(effects)

    def jacobian(self, draws: Mapping[str, Floats], past: Sequence[Floats]) -> Sequence[Floats]:
        return super().jacobian(draws, past)[: self.lags + len(self.causes)]

    def jumps(self, draws: Mapping[str, Floats]) -> Any:
        return (np.abs(draws["cusp"][:, 0]) > _LEAST_JUMP) & (draws["cusp"][:, 2] == 0)

    def noise_share(self, draws: Mapping[str, Floats], data: Floats) -> Floats:
        variance = draws["sigma"] ** 2 + self.scale.noise_variance(draws, data)
        return np.sqrt(variance) / self.scale.spread

    def is_trend(self, name: str) -> bool:
        """Whether a covariate rises by equal steps, so that its future is known."""
        return is_linear(self.records[name][~np.isnan(self.records[name])][self.lags :])

    def known_future(self, fitted: Fitted, name: str) -> int | None:
        """For how many steps a covariate's future was given; None if a trend needs none."""
        future = self.records[name][len(fitted.data) :]
        return None if self.is_trend(name) else int(np.sum(~np.isnan(future)))

    def future(self, fitted: Fitted, steps: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Where a covariate's future was not given, replay its past from a random step on.

        The replay keeps to the phase of any season. A covariate that is a trend is carried on.
        """
        n, ahead, period = len(fitted.data), np.arange(steps), self.calendar.period or 1.0
        cycles = max(int((n - self.lags) / period), 1)
        earlier = period * (
            1 + (rng.integers(cycles, size=(len(fitted), 1)) - ahead // period) % cycles
        )
        places = np.clip(np.round(n + ahead % period - earlier), 0, n - 1).astype(int)
        futures = {name: x[None] for name, x in self.calendar.paths(range(n, n + steps)).items()}
        for name, record in self.records.items():
            given, made_up = np.append(record[n:], ahead * np.nan)[:steps], record[places]
            if self.is_trend(name):
                made_up = record[n - 1] + (record[n - 1] - record[n - 2]) * (1 + ahead[None])
            futures[name] = np.where(np.isnan(given), made_up, given)
        return futures

    def paths_from(self, fitted: Fitted, name: str, future: Floats) -> dict[str, Floats]:
        """A delayed covariate begins with the last values of its past."""
        n, paths = len(fitted.data), {}
        for key, record in self.records.items():
            source, delay = split_delay(key)
            if name in (key, source):
                past = np.broadcast_to(record[n : n + delay], (len(future), delay))
                paths[key] = np.hstack([past, future])[:, : future.shape[1]]
        return paths or {name: future}

    def guide(self, fitted: Fitted) -> Guide:
        reading_sd = self.scale.reading_sd(fitted.draws) + np.zeros(len(fitted))
        data, censored = fitted.data, (fitted.data == 0) & ("limit" in self.reading.parameters)
        precisions = np.nan_to_num(
            1 / (reading_sd[:, None] ** 2 + self.scale.counting_variance(data) + censored)
        )
        centres = np.broadcast_to(
            np.nan_to_num(implied_states(self.reading, data)), precisions.shape
        )
        return Guide(centres, precisions * (data == data))

    def filtering_draws(self, fitted: Fitted) -> Mapping[str, Floats]:
        """More noise and heavier tails, or in chaos the particles lose the orbit."""
        reading_sd = np.sqrt(self.scale.noise_variance(fitted.draws, fitted.data))
        sigma, nu = np.maximum(fitted.draws["sigma"], _LEAST_SIGMA * reading_sd), fitted.draws["nu"]
        nu = np.where(sigma < reading_sd, np.minimum(nu, _MOST_NU), nu)
        return {**fitted.draws, "sigma": sigma, "nu": nu}

    def log_datum(self, at: Parameters, datum: float, working: Floats) -> Floats:
        """The observation model mixed with the broad law of an outlier."""
        z = np.array(datum)
        inlier = math.log1p(-priors.OUTLIER_RATE) + super().log_datum(at, datum, working)
        return np.logaddexp(inlier, self.scale.log_outlier(z) + self.scale.log_jacobian(z))
