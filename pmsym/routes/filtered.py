"""The filter route: any noise, faults, cuts or reading, with the orbit integrated out."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmsym._common import NEGLIGIBLE_SIGMA, Floats, Notice, checked_range, noise_levels
from pmsym._compat.traces import diagnostics, independent_groups
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.known_map import KnownMap
from pmsym.analysis.summaries import Summary, converged
from pmsym.likelihood.exact import require_first_order
from pmsym.likelihood.quadrature import ImpossibleError
from pmsym.options import Options
from pmsym.readings import Symbols
from pmsym.readings.base import is_auto, is_variable
from pmsym.readings.priors import LogUniform, Prior
from pmsym.routes.base import Posterior, Route
from pmsym.routes.observations import Observations
from pmsym.routes.sampling import DOUBLINGS, SamplerSettings
from pmsym.routes.statistics import draw_initial
from pmsym.samplers.marginal.adaptive import sample_posterior
from pmsym.samplers.marginal.density import PriorCube
from pmsym.samplers.marginal.independence import Run
from pmsym.samplers.marginal.search import Modes, Plan, find_modes, tabulate

_log = logging.getLogger("pmsym")


class FilterRoute(Route):
    """Serves any one-dimensional system: by quadrature if θ is the only unknown, else by MCMC."""

    name = "filter"
    exact = None
    longest_kept = 200

    def __init__(self, observed: Observations, options: Options) -> None:
        super().__init__(observed, options)
        system, sigma = observed.system, options.sigma
        require_first_order(system)
        self._refuse_long()
        self._refuse_epsilon()
        for name in [name for name, x in system.reading.parameters.items() if is_variable(x)]:
            raise ValueError(
                f"estimate takes a number or 'auto' for {name}. For a prior, use a model."
            )
        if sigma is None:
            sigma = 0.0 if isinstance(system.reading, Symbols) else "auto"
        if not is_auto(sigma):
            sigma = max(float(noise_levels(sigma)), NEGLIGIBLE_SIGMA * observed.map.scale)
        self.sigma, self.density = sigma, PriorCube(system, observed.data, sigma)
        if options.ranges:
            self.density = PriorCube(system, observed.data, sigma, self._ranged(options.ranges))
        self.sampled = self.density.size > 1
        self.defaults = (500, 100) if self.sampled else self.defaults

    @property
    def priors(self) -> Mapping[str, Prior]:
        return self.density.priors

    def _ranged(self, ranges: Any) -> dict[str, Prior]:
        """The priors of the same shapes with the user's ends."""
        system, priors = self.observed.system, {}
        inferred = [name for name in self.priors if name not in self.observed.names]
        if not isinstance(ranges, Mapping) or not set(ranges) <= set(inferred):
            raise ValueError(
                f"ranges (--range) takes (lower, upper) by name, for what is 'auto': here "
                f"{', '.join(inferred) or 'nothing'}. It cannot be {ranges!r}."
            )
        for name, ends in ranges.items():
            prior = type(self.priors[name])(*checked_range(f"The range of {name}", ends))
            least, most = system.bounds[:, system.names.index(name)]
            positive = isinstance(prior, LogUniform)
            if prior.lower < least or prior.upper > most or (positive and not prior.lower):
                raise ValueError(
                    f"The range of {name} must lie between {least:g} and {most:g}"
                    f"{', and not begin at 0' * positive}, so it cannot be {ends!r}."
                )
            priors[name] = prior
        return priors

    def fit(self, staging: np.random.Generator, rng: np.random.Generator) -> Posterior:
        observed, system, density = self.observed, self.observed.system, self.density
        sampler, quadrature, stats = self.sampler, None, {}
        notices: list[Notice] = []
        if self.sampled:
            _log.info("Searching for the posterior's peaks")
            if not (modes := find_modes(density, Plan(ess=40 * density.size + 40), staging)):
                raise ImpossibleError
            run, notices = _sample(modes, sampler, rng)
            us, stats = run.xs, {"accepted": (("chain", "draw"), run.accepted)}
            evidence = np.logaddexp.reduce(run.log_weights) - np.log(len(run.log_weights))
        else:
            (prior,) = density.priors.values()
            if not (quadrature := tabulate(density, ends=[prior.lower, prior.upper])):
                raise ImpossibleError
            us = prior.cdf(quadrature.quantile(rng.random((sampler.chains, sampler.draws, 1))))
            evidence = quadrature.log_integral - np.log(prior.upper - prior.lower)

        fitted = KnownMap(system).fitted(observed.data, density.vectors(us))
        draws = {name: fitted.draws[name] for name in density.priors}
        if "sigma" in draws:
            draws["log_sigma"] = np.log(draws["sigma"])
        if self.keeps_orbit:
            draws[observed.map.state] = fitted.states(range(len(observed.data) + 1), rng)
        if system.y0 is None:
            orbits = draws.get(observed.map.state)
            draws[observed.initial] = draw_initial(fitted, rng) if orbits is None else orbits[:, 0]
        groups = independent_groups(draws, sampler.chains, {system.reading.noun: observed.data})
        if stats:
            groups["sample_stats"] = groups["posterior"][["chain", "draw"]].assign(stats)

        notes, wrong = [], None
        if observed.missing:
            notes.append(f"Missing {system.reading.noun}, integrated out: {observed.missing:,}.")
        if any(map(system.reading.parameters.get, Symbols.noises)):
            notes.append(_wrong_note(wrong := _wrong_probabilities(fitted, system.symbols, rng)))
        if others := list(density.priors.items())[len(observed.names) :]:
            notes.append(f"Priors: {'; '.join(f'{name} {prior}' for name, prior in others)}.")
        return Posterior(groups, float(evidence), quadrature, notices, notes, wrong)

    def check(self, summaries: dict[str, Summary]) -> list[Notice]:
        """Warn if an inferred σ reaches the least that its prior allows."""
        prior = self.density.priors.get("sigma")
        if prior is None or prior.cdf(summaries["sigma"]["lower"]) > 0.1:
            return []
        message = (
            f"sigma reaches down to {prior.lower:g}, the least that is inferred, so its interval "
            "is only an upper limit: the data may have no dynamic noise."
        )
        return [Notice(code="sigma-at-floor", message=message)]


def _sample(
    modes: Modes, sampler: SamplerSettings, rng: np.random.Generator
) -> tuple[Run, list[Notice]]:
    """Run independence chains over the modes. Returns the run, and the warnings that are due."""
    run, notices = sample_posterior(
        modes.sample,
        rng,
        chains=sampler.chains,
        draws=sampler.draws,
        tune=sampler.tune,
        most_runs=2**DOUBLINGS,
        has_converged=lambda draws: converged(*diagnostics(draws)),
    )
    return run, modes.notices + notices


def _wrong_note(wrong: Floats) -> str:
    likely = (np.flatnonzero(wrong > 0.5) + 1).tolist()
    listed = (", ".join(map(str, likely[:20])) or "none") + ", and more" * (len(likely) > 20)
    return (
        f"Wrong symbols: about {wrong.sum():.0f}. Those more likely wrong than right, counted from "
        f"1: {listed}."
    )


def _wrong_probabilities(fitted: Fitted, reading: Symbols, rng: np.random.Generator) -> Floats:
    """The probability that each symbol differs from the cell of its state."""
    few, n = fitted.thinned(16), len(fitted.data)
    orbits = few.states(range(1, n + 1), rng, repeats=int(np.clip(40_000 // n, 4, 40)))
    pairs = zip(few.points, np.split(orbits, len(few)), strict=True)
    return np.mean([reading.wrong(at, y, few.data).mean(axis=0) for at, y in pairs], axis=0)
