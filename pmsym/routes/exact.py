"""The exact route: no noise, θ by quadrature, and independent draws."""

import numpy as np

from pmsym._common import Floats, Notice, seeded_map
from pmsym._compat.traces import independent_groups
from pmsym.analysis.known_map import draw_near
from pmsym.analysis.summaries import Summary
from pmsym.likelihood.exact.shadowing import run_backwards
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.options import Options
from pmsym.routes.base import Posterior, Route
from pmsym.routes.observations import Observations
from pmsym.system.sites import choose_pivot


class ExactRoute(Route):
    """For perfect symbols of a one-parameter map. `reason` says why it was chosen unasked."""

    name, sigma = "exact", 0.0

    def __init__(self, observed: Observations, options: Options, reason: str | None = None) -> None:
        super().__init__(observed, options)
        self.density = observed.require_exact("sigma=0")
        self.reason = reason
        self._refuse_epsilon()

    def fit(self, staging: np.random.Generator, rng: np.random.Generator) -> Posterior:
        observed = self.observed
        thetas = self.density.quantile(rng.random(self.sampler.chains * self.sampler.draws))
        y0 = observed.likelihood.draw_initial(thetas, rng)
        draws = {observed.names[0]: thetas, observed.initial: y0}
        if self.keeps_orbit:
            draws[observed.map.state] = _draw_orbits(observed, thetas, y0, rng)
        message = (
            f"{(self.reason or '').capitalize()}, so this is the exact noise-free posterior "
            "(sigma = 0), by quadrature and without MCMC."
        )
        notices = [Notice(code="exact-route", message=message)] if self.reason else []
        groups = independent_groups(draws, self.sampler.chains, {"symbols": observed.data})
        return Posterior(groups, observed.exact_evidence, self.density, notices)

    def is_noiseless(self, summaries: dict[str, Summary]) -> bool:
        return summaries[self.observed.names[0]]["sd"] > 0


def _draw_orbits(
    observed: Observations, thetas: Floats, y0: Floats, rng: np.random.Generator
) -> Floats:
    """Draw an exact orbit for each θ, shape (draws, n + 1).

    In chaos a float y_0 fixes only the first few dozen states. So the *pivot*, the state that is
    most sensitive to y_0, is drawn by the backward filter, and the others follow from it in both
    directions.
    """
    orbits = observed.likelihood.draw_orbits(thetas, y0)
    map, restarted = observed.map, observed.system.restarted()

    def redraw(k: int, orbit_rng: np.random.Generator) -> None:
        theta, orbit = thetas[[k]], orbits[k]
        pivot, log_growth = choose_pivot(map, theta, orbit)
        if log_growth < 25:
            return
        first = max(pivot - 48, 0)
        likelihood = NoisyLikelihood(restarted, observed.data[first : pivot + 128], SAMPLING)
        y = np.where(np.arange(len(orbit)) > pivot, 0.0, orbit)
        y[pivot] = draw_near(likelihood, restarted.at(theta, 0.0), 1, orbit_rng)[0, pivot - first]
        map.iterate(theta, y[pivot:])
        no_preimage = run_backwards(map.compiled, theta, y[: pivot + 1]).any()
        if not no_preimage and np.array_equal(
            observed.system.symbols_of(theta, y[1:]), observed.data
        ):
            orbit[:] = y

    seeded_map(redraw, range(len(thetas)), rng)
    return orbits
