"""The dynamics of several variables, each of which reads the past of all.

    y_{k,i} = f_k(y_{i−1}, …, y_{i−lags}) + σ_k·ε_{k,i},    z_{k,i} ~ p_k(z | y_{k,i})

Given the other variables' states, each is a model of one variable that has those for covariates. So
whatever concerns one variable, such as its map, its reading or its plots, is asked of that model.
Only what ties them together is here: a whole step, its Jacobian, and its noise.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pmsym._common import Booleans, Floats
from pmsym.analysis.declared import Declared, ParticleFiltered
from pmsym.analysis.dynamics import Draws, Dynamics
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.particles import NOISE_FACTOR
from pmsym.readings.joint import JointReading, indexed

#: The draws that have a last axis over the variables. Others of one variable are `indexed` by it.
_STACKED = ("sigma", "first_mean", "first_sd")


class Joint(ParticleFiltered):
    """The dynamics of each variable by name, and the names of the parameters that all `share`."""

    def __init__(self, parts: Mapping[str, Declared], shared: Iterable[str]) -> None:
        self.variables, self.parts = tuple(parts), list(parts.values())
        self.reading = JointReading({name: part.reading for name, part in parts.items()})
        self.parameters = dict.fromkeys(shared)
        first = self.parts[0]
        self.name, self.lags, self.calendar = first.name, first.lags, first.calendar
        self.nonparametric, self.least_ess = first.nonparametric, first.least_ess
        self.linear = all(part.linear for part in self.parts)

    def _own(self, k: int, draws: Draws) -> dict[str, Floats]:
        """The draws or the paths under the names that variable k knows them by."""
        part, own = self.parts[k], dict(draws)
        for name in (*part.parameters, *part.reading.parameters):
            if (key := indexed(name, self.variables[k])) in draws:
                own[name] = own.pop(key)
        return own | {name: draws[name][..., k] for name in _STACKED if name in draws}

    def _arguments(self, k: int, draws: Draws, past: Sequence[Floats]) -> tuple[Draws, list]:
        causes = {name: past[lag - 1][..., j] for name, (j, lag) in self.parts[k].causes.items()}
        return self._own(k, draws) | causes, [states[..., k] for states in past]

    def step(self, draws: Draws, past: Sequence[Floats]) -> Floats:
        means = [part.step(*self._arguments(k, draws, past)) for k, part in enumerate(self.parts)]
        return self.join(means)

    def jacobian(self, draws: Draws, past: Sequence[Floats]) -> Sequence[Floats]:
        """The matrix ∂f_k/∂y_{j,i−lag} as a list, row by row, with j running faster than the lag.

        Each variable may be in any fixed unit, which changes no exponent.
        """
        entries = []
        for k, part in enumerate(self.parts):
            inputs = [*((k, lag) for lag in range(1, self.lags + 1)), *part.causes.values()]
            slopes = dict(zip(inputs, part.jacobian(*self._arguments(k, draws, past)), strict=True))
            entries += [slopes[key] for key in sorted(inputs, key=lambda key: key[::-1])]
        return entries

    def noise(self, draws: Draws, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Multivariate normal or Student's t, with any correlations."""
        noise = rng.standard_normal((*shape, len(self.parts)))
        if NOISE_FACTOR in draws:
            noise = np.einsum("...kj,...j->...k", draws[NOISE_FACTOR], noise)
        if "nu" in draws:
            noise *= np.sqrt(draws["nu"] / rng.chisquare(draws["nu"], shape))[..., None]
        return noise

    def by_variable(self, fitted: Fitted) -> list[Fitted]:
        lags, n, padded = self.lags, len(fitted.data), None
        if fitted.orbits is not None:
            padded = np.pad(self.to_working(fitted.orbits), [(0, 0), (lags, 0), (0, 0)], "edge")
        fits = []
        for k, part in enumerate(self.parts):
            draws = self._own(k, fitted.draws)
            paths = self._own(k, fitted.paths)
            for name, (j, lag) in part.causes.items():
                draws[name] = np.full(len(fitted), np.mean(self.parts[j].domain))
                if padded is not None:
                    paths[name] = padded[:, lags - lag : lags - lag + n, j]
            sites = [site._replace(dynamics=parts_of(site.dynamics)[k]) for site in fitted.sites]
            orbits = None if fitted.orbits is None else fitted.orbits[..., k]
            fit = Fitted(part, fitted.data[:, k], draws, fitted.chains, orbits, paths)
            fits.append(
                replace(fit, column=self.variables[k], timeline=fitted.timeline, sites=tuple(sites))
            )
        return fits

    def _each(self, states: Floats) -> Iterable[tuple[Declared, Floats]]:
        return zip(self.parts, self.split(states), strict=True)

    def to_working(self, states: Floats) -> Floats:
        return self.join([part.to_working(x) for part, x in self._each(states)])

    def to_states(self, working: Floats) -> Floats:
        return self.join([part.to_states(x) for part, x in self._each(working)])

    def has_stayed(self, working: Floats) -> Booleans:
        return np.all([part.has_stayed(x) for part, x in self._each(working)], axis=0)

    def is_in_domain(self, working: Floats) -> Booleans:
        return np.all([part.is_in_domain(x) for part, x in self._each(working)], axis=0)

    def future(self, fitted: Fitted, steps: int, rng: np.random.Generator) -> dict[str, Floats]:
        return self.parts[0].future(fitted, steps, rng)

    def paths_from(self, fitted: Fitted, name: str, future: Floats) -> dict[str, Floats]:
        return self.parts[0].paths_from(fitted, name, future)

    def backtest_size(self, count: int) -> tuple[int, int]:
        return self.parts[0].backtest_size(count * len(self.parts))


def joint(parts: Sequence[Declared], variables: Sequence[str], shared: Iterable[str]) -> Dynamics:
    """The dynamics of all the `variables`; if there are none by name, the only part."""
    return Joint(dict(zip(variables, parts, strict=True)), shared) if variables else parts[0]


def joint_draws(by_variable: Sequence[Draws], variables: Sequence[str]) -> dict[str, Floats]:
    """Each variable's own draws, under the names that `joint` knows them by."""
    if not variables:
        return dict(by_variable[0])
    draws = {name: np.stack([x[name] for x in by_variable], axis=-1) for name in _STACKED}
    for variable, own in zip(variables, by_variable, strict=True):
        draws |= {indexed(name, variable): x for name, x in own.items() if name not in _STACKED}
    return draws


def parts_of(dynamics: Dynamics) -> Sequence[Dynamics]:
    """The inverse of `joint`."""
    return dynamics.parts if isinstance(dynamics, Joint) else [dynamics]
