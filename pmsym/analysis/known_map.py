"""A known map as `Dynamics`: compiled, and with its states drawn by the backward filter."""

import math
from collections.abc import Sequence

import numpy as np

from pmsym._common import NEGLIGIBLE_SIGMA, Floats, seeded_map, thread_map
from pmsym.analysis.dynamics import Draws, Dynamics
from pmsym.analysis.exponents import draw_exponents, long_run
from pmsym.analysis.fitted import Fitted
from pmsym.files.arrays import MISSING
from pmsym.likelihood import is_exact
from pmsym.likelihood.exact import ExactLikelihood
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.likelihood.filter.windows import Windows
from pmsym.readings import Parameters, Symbols
from pmsym.system import System
from pmsym.system.simulation import draw_start

#: A state is drawn given so many data before it, and after. Others act through the parameters.
_BEFORE, _AFTER = 256, 128
#: Where the entropy rate takes the backward filter: the draws, and the symbols for each.
_FILTERED_DRAWS, _FILTERED_STEPS = 24, 3000
#: An orbit is drawn this many steps past the states that are wanted, which sharpens those.
_SMOOTHED = 64
_BINS = 400
_IMPOSSIBLE_DRAW = (
    "A draw of the parameters cannot give the data. Check that the trace comes from this model, "
    "with the data that it now holds."
)


class KnownMap(Dynamics):
    """The dynamics of a `System`."""

    lanes = 10
    conditioned_on = "later data"

    def __init__(self, system: System) -> None:
        self.system, self.map, self.reading = system, system.map, system.reading
        self.name, self.state, self.parameters = self.map.name, self.map.state, self.map.parameters
        self.lags, self.domain, self.limits = self.map.order, self.map.domain, self.map.limits
        self.filters = self.draws_states = self.lags == 1
        self.logarithmic = self.map.logarithmic

    def fitted(self, data: np.ndarray, vectors: Floats, orbits: Floats | None = None) -> Fitted:
        """Join data to vectors of all the parameters, and any orbits, laid out by chain."""
        draws = dict(zip(self.system.names, vectors.reshape(-1, vectors.shape[-1]).T, strict=True))
        flat = None if orbits is None else orbits.reshape(-1, orbits.shape[-1])
        return Fitted(self, data, draws, len(vectors), flat)

    def _thetas(self, draws: Draws) -> Floats:
        return np.column_stack([draws[name] for name in self.parameters])

    def step(self, draws: Draws, past: Sequence[Floats]) -> Floats:
        older = zip(self.map.lags @ self._thetas(draws).T, past[1:], strict=True)
        return sum((c * y for c, y in older), self.map.values(self._thetas(draws), past[0]))

    def jacobian(self, draws: Draws, past: Sequence[Floats]) -> Sequence[Floats]:
        older = self.map.lags @ self._thetas(draws).T
        return [self.map.values(self._thetas(draws), past[0], sloped=True), *older]

    def iterate(self, draws: Draws, y: Floats) -> None:
        self.map.iterate(self._thetas(draws), y)

    def starts(self, fitted: Fitted, rng: np.random.Generator) -> Floats:
        """Draw from the prior; with lags from the posterior, since many other orbits escape."""
        if self.lags > 1 and fitted.has_states:
            return super().starts(fitted, rng)
        return np.array([draw_start(self.system, rng) for _ in range(len(fitted))])

    def draw_states(
        self, fitted: Fitted, steps: range, repeats: int, rng: np.random.Generator
    ) -> Floats:
        if not self.draws_states:
            return super().draw_states(fitted, steps, repeats, rng)
        known = np.flatnonzero(~self.reading.missing(fitted.data))
        before, after = np.searchsorted(known, [steps.start, steps.stop]) + [-_BEFORE, _AFTER]
        first = int(known[before]) if before > 0 else 0
        data = fitted.data[first : known[after] if after < len(known) else None]
        system = self.system.restarted() if first else self.system
        likelihood = NoisyLikelihood(system, data, SAMPLING)
        wanted = slice(steps.start - first, steps.stop - first)

        # A chain that stays put repeats its draws, and one pass of the filter serves them all.
        vectors = np.column_stack(list(fitted.draws.values()))
        moves = np.flatnonzero(np.append(True, (vectors[1:] != vectors[:-1]).any(axis=1)))
        stays = zip(fitted.take(moves).points, np.diff(moves, append=len(vectors)), strict=True)

        def draw(stay: tuple[Parameters, int], own: np.random.Generator) -> Floats:
            at, count = stay[0], stay[1] * repeats
            return draw_near(likelihood, at, count, own, wanted.stop + _SMOOTHED)[:, wanted]

        return np.concatenate(seeded_map(draw, list(stays), rng))

    def log_likelihood_terms(self, fitted: Fitted) -> Floats:
        """Take the chain rule backwards, as the filter runs.

        Datum i's term is log P(z_i, …, z_n) less log P(z_{i+1}, …, z_n). Each of those needs a law
        for its first state, and takes a histogram of the long run. Whatever the histogram's error,
        the terms sum to the log-likelihood.
        """
        if not self.draws_states:
            return super().log_likelihood_terms(fitted)
        system, data = self.system, fitted.data
        likelihood, reference = NoisyLikelihood(system, data), self._histogram(fitted.thinned(100))
        known = np.flatnonzero(~self.reading.missing(data))

        def terms(at: Parameters) -> Floats:
            total, suffixes = likelihood.suffixes(at, reference)
            if total == -np.inf:
                raise ValueError(_IMPOSSIBLE_DRAW)
            suffixes = np.append(suffixes[known], 0.0)
            exact = is_exact(system, data, at.sigma)
            suffixes[0] = ExactLikelihood(system, data)(at.theta)[0] if exact else likelihood.at(at)
            return -np.diff(suffixes)

        # A chain that stays put repeats its draws.
        vectors = np.column_stack(list(fitted.draws.values()))
        _, distinct, places = np.unique(vectors, axis=0, return_index=True, return_inverse=True)
        return np.array(thread_map(terms, fitted.take(distinct).points))[places.ravel()]

    def predict_one_step(
        self, fitted: Fitted, start: int, repeats: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Filter the stretch before each datum. One that is out of reach then counts as missing."""
        if not self.draws_states:
            return super().predict_one_step(fitted, start, repeats, rng)
        data, symbols = fitted.data, isinstance(self.reading, Symbols)
        missing, later = self.reading.missing(data), range(start, len(data))

        def follow(at: Parameters, rng: np.random.Generator) -> tuple[Floats, Floats]:
            own = Windows(self.system, data, at, SAMPLING)
            terms, states = np.zeros(len(later)), np.empty((len(later), repeats, 1))
            for k, i in enumerate(later):
                states[k] = draw_near(own.likelihood(own.first(i), i), at, repeats, rng)[:, -1:]
                terms[k] = 0.0 if missing[i] else own.log_predictive(i)
                if terms[k] == -np.inf:
                    terms[k] = -np.inf if symbols else own.tail_log_density(i, data[i], i + 1)
                    own.data[i] = MISSING if symbols else np.nan
            return terms, self.to_working(states)

        terms, states = zip(*seeded_map(follow, fitted.points, rng), strict=True)
        return np.array(terms), np.array(states)

    def _histogram(self, fitted: Fitted) -> Floats:
        rng = np.random.default_rng(0)
        y = fitted.run(self.starts(fitted, rng), 200_000 // len(fitted), rng)[1:]
        y = np.append(y[self.has_stayed(y)], np.linspace(*self.domain, 2000))
        counts, edges = np.histogram(y, _BINS)
        width = edges[1] - edges[0]
        return np.array([edges[0], width, *((counts + 1) / (counts + 1).sum() / width)])

    def entropy_rates(
        self, fitted: Fitted, exponents: Floats, rng: np.random.Generator
    ) -> Floats | None:
        if not isinstance(self.reading, Symbols) or self.lags > 1:
            return None
        faint = fitted.draws["sigma"].max() < 1e-6 * self.map.scale
        rates = exponents  # Pesin's identity.
        if not (faint and self.reading.generating and not self.reading.faulty):
            few = fitted.thinned(_FILTERED_DRAWS)
            singles = [few.take([k]) for k in range(len(few))]
            rates, short = np.transpose(seeded_map(self._surprise, singles, rng))
            # In chaos a short orbit's luck moves both alike, so a long one's exponent corrects it.
            long = draw_exponents(few, rng)
            rates = rates + np.where(long > 0.1, long - short, 0.0)
        return np.clip(rates / math.log(2), 0, math.log2(self.reading.alphabet))

    def _surprise(self, one: Fitted, rng: np.random.Generator) -> Floats:
        """Give the surprise of one draw's simulated symbols, and their own orbit's exponent."""
        totals, count, later, (at,) = np.zeros(2), 0, self.system.restarted(), one.points
        for stretch in long_run(one, _FILTERED_STEPS, rng):
            states = stretch.states[stretch.first : stretch.ends[0]]
            likelihood = NoisyLikelihood(later, one.read(states, rng)[0], SAMPLING)
            # The first symbols also pay for not knowing the phase, which is no part of the rate.
            head = min(len(states) // 4, 50)
            cost = (likelihood.prefix(head).at(at) if head else 0.0) - likelihood.at(at)
            if np.isfinite(cost):
                totals += cost, stretch.log_growth(head)[0]
                count += len(states) - head
        return totals / (count or np.nan)


def draw_near(
    likelihood: NoisyLikelihood,
    at: Parameters,
    count: int,
    rng: np.random.Generator,
    length: int | None = None,
) -> Floats:
    """Draw orbits, with a little more noise if rounding has left a draw of θ just impossible."""
    sigma = max(at.sigma, NEGLIGIBLE_SIGMA * likelihood.map.scale)
    for _ in range(3):
        try:
            return likelihood.draw_orbits(at._replace(sigma=sigma), count, rng, length)
        except ValueError:
            sigma *= 3
    raise ValueError(_IMPOSSIBLE_DRAW)
