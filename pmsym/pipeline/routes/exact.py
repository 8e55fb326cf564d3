"""The exact route: no noise, θ by quadrature, and independent draws."""

import numpy as np

from pmsym._notices import Notice
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.routes.base import Posterior, Request, Route
from pmsym.pipeline.sampling import Effort
from pmsym.results.entries import Entry
from pmsym.results.traces import independent_groups


class ExactRoute(Route):
    """Serves perfect symbols of a map with one parameter. `reason` says why, if nobody asked."""

    name, sigma = "exact", 0.0

    def __init__(self, data: Observations, request: Request, reason: str | None = None) -> None:
        super().__init__(data, request)
        self.density, self.reason = data.require_exact("sigma=0"), reason
        self._refuse_epsilon()

    def fit(
        self, effort: Effort, staging: np.random.Generator, rng: np.random.Generator
    ) -> Posterior:
        data, thetas = self.data, self.density.quantile(rng.random(effort.chains * effort.draws))
        y0 = data.likelihood.draw_initial(thetas, rng)
        draws = {data.names[0]: thetas, data.initial: y0}
        if self.keeps_orbit:
            draws[data.map.state] = data.likelihood.draw_orbits(thetas, y0)
        message = (
            f"{(self.reason or '').capitalize()}, so this is the exact noise-free posterior "
            "(sigma = 0), by quadrature and without MCMC."
        )
        notices = [Notice(code="exact-route", message=message)] if self.reason else []
        groups = independent_groups(draws, effort.chains, {"symbols": data.symbols})
        return Posterior(groups, self.density, notices, log_evidence=data.exact_evidence)

    def is_noiseless(self, theta: Entry) -> bool:
        return theta["sd"] > 0
