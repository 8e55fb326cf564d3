"""One sequence with draws of its parameters, whether from `estimate` or from a user's model."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pmsym._common import Floats, Integers
from pmsym.analysis.baselines import Given
from pmsym.analysis.dynamics import Draws, Dynamics
from pmsym.analysis.thinning import Thinning
from pmsym.files.clock import Clock, time_coordinate, times_at
from pmsym.readings import Parameters
from pmsym.readings.joint import each_reading
from pmsym.timeseries.alignment import Timeline
from pmsym.timeseries.series import after

MOST_NUMBERS = 500_000_000


class Site(NamedTuple):
    """One of several series that share a map. Its dynamics hold its own covariates and calendar."""

    name: str
    length: int
    dynamics: Dynamics
    timeline: Timeline = Timeline()


@dataclass(frozen=True)
class Fitted:
    """A state-space model, its checked data, and S posterior draws of its parameters.

    The draws lie chain after chain. `orbits`, if kept, has a row for each draw, from the dynamics'
    `first_step` to y_n. A time-varying parameter or covariate has shape (S, n) in `paths`, and its
    mean over time in `draws`.
    """

    dynamics: Dynamics
    data: np.ndarray
    draws: Draws
    chains: int = 1
    orbits: Floats | None = None
    paths: Draws = field(default_factory=dict)
    #: The data's name, and when they were taken.
    column: str | None = None
    timeline: Timeline = Timeline()
    #: If the data are the block means of a waveform, the way back to its samples.
    thinning: Thinning | None = None
    #: The sites that share the draws, if any. Their data, orbits and paths lie end to end.
    sites: tuple[Site, ...] = ()

    @classmethod
    def from_posterior(
        cls, dynamics: Dynamics, data: np.ndarray, posterior: xr.Dataset, sigma: Any
    ) -> "Fitted":
        """Read a trace. A parameter that it lacks is fixed, at `sigma` or the reading's setting."""
        chains, count = posterior.sizes["chain"], posterior.sizes["chain"] * posterior.sizes["draw"]
        fixed = {"sigma": sigma, **dynamics.reading.parameters}

        def flat(name: str) -> Floats:
            if name not in posterior:
                return np.full(count, fixed[name], dtype=float)
            values = posterior[name].transpose("chain", "draw", ...).values
            return values.reshape(count, *values.shape[2:])

        draws = {name: flat(name) for name in [*dynamics.parameters, *fixed]}
        orbits = flat(dynamics.state) if dynamics.state in posterior else None
        complete = orbits is not None and orbits.shape[-1] == len(data) + dynamics.lags
        return cls(dynamics, data, draws, chains, orbits if complete else None)

    def __len__(self) -> int:
        return len(self.draws["sigma"])

    @property
    def clock(self) -> Clock | None:
        """When the data were taken, if that is known."""
        return self.timeline.clock

    @property
    def given(self) -> Given:
        """What the transition reads, which its baselines must be given too."""
        read = {name: x[0] for name, x in self.paths.items() if name in self.dynamics.parameters}
        return Given(self.dynamics.lags, read, [site.length for site in self.sites])

    @property
    def nouns(self) -> list[str]:
        """What each variable's data are."""
        return [reading.noun for reading in each_reading(self.dynamics.reading)]

    @property
    def lengths(self) -> list[int]:
        """The number of steps at each site."""
        return [site.length for site in self.sites] or [len(self.data)]

    @property
    def transitions(self) -> Integers:
        """The positions, from 0, of the data that have all their lags within their site."""
        return np.flatnonzero(after(self.dynamics.lags, self.lengths))

    @property
    def by_variable(self) -> list["Fitted"]:
        """A fit of each variable by itself; if there is only one, this fit."""
        return self.dynamics.by_variable(self)

    @property
    def by_site(self) -> list["Fitted"]:
        """A fit of each site by itself; with no sites, this fit."""
        fits = []
        for site, stop in zip(self.sites, np.cumsum(self.lengths), strict=False):
            steps = slice(stop - site.length, stop)
            orbits = None if self.orbits is None else self.orbits[:, steps]
            fit = replace(self.over(steps), data=self.data[steps], orbits=orbits, sites=())
            fits.append(replace(fit, dynamics=site.dynamics, timeline=site.timeline))
        return fits or [self]

    def head(self, count: int) -> "Fitted":
        """The same draws with the first `count` data, less any site that is cut to no step."""
        lengths = np.diff(np.minimum(np.cumsum(self.lengths), count), prepend=0).tolist()
        cut = (site._replace(length=n) for site, n in zip(self.sites, lengths, strict=False))
        sites = tuple(site for site in cut if site.length > self.dynamics.lags)
        count = sum(site.length for site in sites) or count
        return replace(self.over(slice(count)), data=self.data[:count], sites=sites)

    def at_step(self, position: int) -> Draws:
        """The draws, with each path's value at one position, from 0, in the place of its mean."""
        return {**self.draws, **{name: x[:, position] for name, x in self.paths.items()}}

    def fingerprint(self) -> list[float]:
        """Probe values of f, the noise, the reading and the paths, to tell models apart."""
        thinned, dynamics = self.thinned(3), self.dynamics
        domains = [fit.dynamics.domain for fit in thinned.by_variable]
        states = dynamics.join(
            [np.interp([[0.41], [0.58]], (0, 1), x) + np.zeros(len(thinned)) for x in domains]
        )
        past = [states[:: 1 if lag % 2 else -1] for lag in range(dynamics.lags)]
        now = thinned.at_step(-1)
        numbers = [
            dynamics.step(now, past),
            *(now[k] for k in ("sigma", "nu", *dynamics.reading.parameters) if k in now),
            # Unequal weights, so that a path that is shifted or reversed has another sum.
            *(x @ np.sqrt(1 + np.arange(x.shape[1])) for _, x in sorted(thinned.paths.items())),
        ]
        return np.nan_to_num(np.concatenate(numbers, axis=None)).tolist()

    def take(self, chosen: Any) -> "Fitted":
        """The draws at the index `chosen`, as one chain."""
        draws = {name: values[chosen] for name, values in self.draws.items()}
        orbits = None if self.orbits is None else self.orbits[chosen]
        paths = {name: values[chosen] for name, values in self.paths.items()}
        return replace(self, draws=draws, chains=1, orbits=orbits, paths=paths)

    def over(self, positions: Any) -> "Fitted":
        """The same draws, with the `paths` cut down to `positions`, which count from 0."""
        return replace(self, paths={name: x[:, positions] for name, x in self.paths.items()})

    def thinned(self, most: int) -> "Fitted":
        """At most `most` of the draws, evenly spaced."""
        return self.take(np.linspace(0, len(self) - 1, min(most, len(self))).astype(int))

    def at(self, **values: Any) -> "Fitted":
        """One draw for each of the given parameter values, with the rest at their medians."""
        count = max(map(np.size, values.values()), default=1)
        given = {name: np.median(x, axis=0) for name, x in self.draws.items()} | values
        shapes = {name: (count, *x.shape[1:]) for name, x in self.draws.items()}
        draws = {name: np.broadcast_to(x, shapes[name]) for name, x in given.items()}
        return Fitted(self.dynamics, self.data, draws)

    @functools.cached_property
    def points(self) -> list[Parameters]:
        """Each draw's parameters, as a reading takes them."""
        theta_names, reading_names = (
            self.dynamics.parameters,
            list(self.dynamics.reading.parameters),
        )
        columns = [self.draws[name].reshape(len(self), -1) for name in theta_names]
        thetas = np.hstack([np.empty((len(self), 0)), *columns], dtype=float)
        settings = (
            self.paths[k] if k in self.paths else self.draws[k].tolist()
            for k in ["sigma", *reading_names]
        )
        others = zip(*settings, strict=True)
        return [
            Parameters(theta.copy(), sigma, dict(zip(reading_names, values, strict=True)))
            for theta, (sigma, *values) in zip(thetas, others, strict=True)
        ]

    @property
    def has_states(self) -> bool:
        """Whether `states` is available, from stored orbits or by drawing afresh."""
        return self.orbits is not None or self.dynamics.draws_states

    def states(self, steps: range, rng: np.random.Generator, repeats: int = 1) -> Floats:
        """Posterior draws of the states at consecutive steps, shape (S · repeats, len(steps))."""
        if self.orbits is None:
            return self.dynamics.draw_states(self, steps, repeats, rng)
        first = steps.start - self.dynamics.first_step
        return np.repeat(self.orbits[:, first : first + len(steps)], repeats, axis=0)

    def last_states(self, rng: np.random.Generator, repeats: int = 1) -> Floats:
        """The states that the next step reads, the oldest first, shape (S · repeats, lags)."""
        stop = len(self.data) + 1
        return self.states(range(stop - self.dynamics.lags, stop), rng, repeats)

    def run(
        self, starts: Floats, steps: int, rng: np.random.Generator, shared: bool = False
    ) -> Floats:
        """Simulate an orbit for each draw, in the working coordinate, shape (lags + steps, S).

        `starts` has shape (S, lags). An orbit may escape. If `shared`, all draws take the same
        normal variates.
        """
        lags = self.dynamics.lags
        shared = shared and "nu" not in self.draws
        noise = self.dynamics.noise(self.draws, (lags + steps, 1 if shared else len(self)), rng)
        y = noise * self.draws["sigma"]
        y[:lags] = np.swapaxes(starts, 0, 1) if np.ndim(starts) > 1 else starts
        if not self.paths:
            self.dynamics.iterate(self.draws, y)
            return y
        for i in range(steps):
            now = self.at_step(i)
            y[lags + i] = noise[lags + i] * now["sigma"]
            self.dynamics.iterate(now, y[i : i + lags + 1])
        return y

    def read(self, working: Floats, rng: np.random.Generator) -> np.ndarray:
        """Draw data of shape (S, steps) from the observation model, at states (steps, S)."""
        pairs = zip(self.points, self.dynamics.to_states(working).swapaxes(0, 1), strict=True)
        return np.array([self.dynamics.reading.draw(at, states, rng) for at, states in pairs])

    def labelled(
        self, values: np.ndarray, dimension: str, labels: Any, seen: int | None = None
    ) -> xr.DataArray:
        """Label values of shape (S, len(labels)) by chain, draw and `dimension`.

        If the labels count the steps after `seen` data, any clock adds the coordinate `time`.
        """
        coords = {"chain": range(self.chains), "draw": range(len(self) // self.chains)}
        variables = {"variable": list(self.dynamics.variables)} if values.ndim > 2 else {}
        by_chain = values.reshape(self.chains, -1, *values.shape[1:])
        drawn = xr.DataArray(by_chain, coords | {dimension: labels} | variables)
        if seen is None or (times := times_at(self.clock, np.add(labels, seen - 1))) is None:
            return drawn
        return drawn.assign_coords(time=(dimension, *time_coordinate(times)))

    def across_sites(self, parts: list[Any]) -> Any:
        """Join one labelled array or dataset for each site along a new dimension, `site`."""
        if not self.sites:
            return parts[0]
        if len({part["time"].dtype.kind if "time" in part.coords else None for part in parts}) > 1:
            parts = [part.drop_vars("time", errors="ignore") for part in parts]
        names = xr.DataArray([site.name for site in self.sites], dims="site")
        joined = xr.concat(parts, names, coords="different", compat="equals", join="outer")
        return joined.transpose("chain", "draw", "site", ...)


def check_orbits(length: int, draws: int) -> None:
    """Refuse to hold a number for each datum and draw if that would take over 4 GB."""
    if length * draws > MOST_NUMBERS:
        raise ValueError(
            f"{draws:,} draws of {length:,} steps are over {MOST_NUMBERS:,} numbers, the most that "
            "pmsym holds. Use fewer draws or steps, or do not keep the orbit."
        )
