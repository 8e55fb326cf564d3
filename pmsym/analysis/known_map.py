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

#: A state is smoothed over so many data before and after it. Others act through the parameters.
_BEFORE, _AFTER = 256, 128
#: The number of draws, and of simulated symbols for each, where the entropy rate needs the filter.
_FILTERED_DRAWS, _FILTERED_STEPS = 24, 3000
#: An orbit is drawn this many steps past the states that are wanted, which sharpens those.
_SMOOTHED = 64
#: The bins of the histogram of the stationary density.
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
        """A `Fitted` from parameter vectors, and any orbits, each of shape (chains, draws, ·)."""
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
        """Draw from the prior; or with several lags, where many starts escape, the posterior."""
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

        # A rejected proposal repeats a draw, and one pass of the filter serves all the repeats.
        vectors = np.column_stack(list(fitted.draws.values()))
        run_starts = np.flatnonzero(np.append(True, (vectors[1:] != vectors[:-1]).any(axis=1)))
        runs = zip(
            fitted.take(run_starts).points, np.diff(run_starts, append=len(vectors)), strict=True
        )

        def draw(run: tuple[Parameters, int], rng_of_run: np.random.Generator) -> Floats:
            at, count = run[0], run[1] * repeats
            return draw_near(likelihood, at, count, rng_of_run, wanted.stop + _SMOOTHED)[:, wanted]

        return np.concatenate(seeded_map(draw, list(runs), rng))

    def log_likelihood_terms(self, fitted: Fitted) -> Floats:
        """The chain rule's terms taken backwards, as the filter runs.

        Datum i's term is log P(z_i, …, z_n) − log P(z_{i+1}, …, z_n). Each of those needs a
        distribution for its first state, and takes a histogram of the stationary density. Whatever
        the histogram's error, the terms sum to the log-likelihood.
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

        # A rejected proposal repeats a draw, which need be filtered only once.
        vectors = np.column_stack(list(fitted.draws.values()))
        _, distinct, places = np.unique(vectors, axis=0, return_index=True, return_inverse=True)
        return np.array(thread_map(terms, fitted.take(distinct).points))[places.ravel()]

    def predict_one_step(
        self, fitted: Fitted, start: int, repeats: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Filter the window before each datum. One of zero density is missing to later ones."""
        if not self.draws_states:
            return super().predict_one_step(fitted, start, repeats, rng)
        data, is_symbolic = fitted.data, isinstance(self.reading, Symbols)
        missing, later = self.reading.missing(data), range(start, len(data))

        def predict(at: Parameters, rng: np.random.Generator) -> tuple[Floats, Floats]:
            windows = Windows(self.system, data, at, SAMPLING)
            terms, states = np.zeros(len(later)), np.empty((len(later), repeats, 1))
            for k, i in enumerate(later):
                past = windows.likelihood(windows.first(i), i)
                states[k] = draw_near(past, at, repeats, rng)[:, -1:]
                terms[k] = 0.0 if missing[i] else windows.log_predictive(i)
                if terms[k] == -np.inf:
                    terms[k] = (
                        -np.inf if is_symbolic else windows.tail_log_density(i, data[i], i + 1)
                    )
                    windows.data[i] = MISSING if is_symbolic else np.nan
            return terms, self.to_working(states)

        terms, states = zip(*seeded_map(predict, fitted.points, rng), strict=True)
        return np.array(terms), np.array(states)

    def _histogram(self, fitted: Fitted) -> Floats:
        """The stationary density: a histogram's lower end, its bins' width, and each density."""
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
        noiseless = fitted.draws["sigma"].max() < 1e-6 * self.map.scale
        rates = exponents  # Pesin's identity.
        if not (noiseless and self.reading.generating and not self.reading.faulty):
            thinned = fitted.thinned(_FILTERED_DRAWS)
            singles = [thinned.take([k]) for k in range(len(thinned))]
            rates, short_exponents = np.transpose(
                seeded_map(self._entropy_and_exponent, singles, rng)
            )
            # In chaos the exponent is a control variate: a short orbit errs alike in both.
            long_exponents = draw_exponents(thinned, rng)
            rates = rates + np.where(long_exponents > 0.1, long_exponents - short_exponents, 0.0)
        return np.clip(rates / math.log(2), 0, math.log2(self.reading.alphabet))

    def _entropy_and_exponent(self, draw: Fitted, rng: np.random.Generator) -> Floats:
        """−log P per symbol for data simulated from one draw, and their orbit's exponent."""
        (at,) = draw.points
        restarted = self.system.restarted()
        totals, count = np.zeros(2), 0
        for segment in long_run(draw, _FILTERED_STEPS, rng):
            states = segment.states[segment.first : segment.ends[0]]
            likelihood = NoisyLikelihood(restarted, draw.read(states, rng)[0], SAMPLING)
            # The first symbols also pay for not knowing the phase, which is no part of the rate.
            head = min(len(states) // 4, 50)
            log_loss = (likelihood.prefix(head).at(at) if head else 0.0) - likelihood.at(at)
            if np.isfinite(log_loss):
                totals += log_loss, segment.log_growth(head)[0]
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
