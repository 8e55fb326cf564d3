"""The orbit route: the paper's three stages, ending in `pymc.sample`."""

import functools
import logging

import numpy as np

from pmsym._common.arguments import resolvable_noise
from pmsym._common.notices import Notice
from pmsym.analysis.summaries import Entry
from pmsym.pipeline.integration import Integrand
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.routes.base import Posterior, Request, Route
from pmsym.pipeline.sampling import Effort
from pmsym.pipeline.stages.backward_map import run_backward
from pmsym.pipeline.stages.candidates import Budget
from pmsym.pipeline.stages.polish import default_sigma, run_polish
from pmsym.pipeline.stages.zoom import ZOOM_SIGMA, run_zoom


class OrbitRoute(Route):
    """Serves perfect symbols of any map, at a fixed, positive σ."""

    name = "orbit"
    sampled = True

    def __init__(self, data: Observations, request: Request) -> None:
        super().__init__(data, request)
        sigma = default_sigma(data) if request.sigma is None else request.sigma
        self.sigma = float(resolvable_noise(sigma, 1, data.map.scale))
        self.defaults = (500, 150) if data.map.order > 1 else self.defaults
        self._refuse_long()
        if request.epsilon is not None:
            if not 0 < request.epsilon < np.inf:
                raise ValueError(f"epsilon must be positive, not {request.epsilon}. Leave it out.")
            data.require_exact("epsilon")

    def fit(
        self, effort: Effort, staging: np.random.Generator, rng: np.random.Generator
    ) -> Posterior:
        data, request, levels, backward = self.data, self.request, [], None
        if request.levels and data.exact:
            logging.getLogger("pmsym").info("Zooming in on the parameter")
            budget = Budget(ZOOM_SIGMA * data.map.scale)
            zoomed = run_zoom(data, request.levels, budget, staging)
            levels, backward = zoomed.levels, run_backward(data, zoomed.theta, budget, staging)
        groups, notices = run_polish(
            data, backward, self.sigma, request.epsilon, self.keeps_orbit, effort, rng
        )
        return Posterior(
            groups, None, notices, [], levels, backward, log_evidence=self.log_evidence
        )

    @functools.cached_property
    def log_evidence(self) -> float | None:
        """The evidence, with the orbit integrated out, which takes a one-dimensional map."""
        data = self.data
        if data.map.order > 1:
            return None
        # Noise smears the share √(σ/sd) of the posterior that is piled at its edge.
        if data.exact and self.sigma < 1e-3 * data.exact.moments()[1]:
            return data.exact_evidence
        integrand = Integrand(data.system, data.symbols, self.sigma)
        if data.scalar:
            return float(integrand.tabulate().log_integral - np.log(np.ptp(data.map.bounds)))
        rng = np.random.default_rng(0)
        sample = integrand.search(rng).sample
        return sample.log_evidence if sample.settle(200, 20, rng) else None

    def is_noiseless(self, theta: Entry) -> bool:
        return self.sigma < theta["sd"] / 10

    def check(self, entries: dict[str, Entry]) -> list[Notice]:
        """Warn if a fixed σ, larger than the data call for, has moved the answer."""
        data, sigma, entry = self.data, self.sigma, entries[self.data.names[0]]
        if self.is_noiseless(entry):
            return []
        if data.map.order > 1:
            message = (
                f"The fit assumes noise of sigma = {sigma:g}, since a map of higher order cannot "
                "be sampled without. If the data have less, the answer is biased, by up to about "
                "sigma. Fit again with half the sigma to see by how much."
            )
            return [Notice(code="sigma-bias", message=message)]
        if not data.exact:
            return []
        shift = entry["mean"] - data.exact.moments()[0]
        if abs(shift) < entry["sd"] / 2:
            return []
        # Where the data favour this much noise by 20 to 1, the shift is no bias.
        if (self.log_evidence or 0.0) > (data.exact_evidence or 0.0) + 3:
            return []
        message = (
            f"sigma = {sigma:g} moves {data.names[0]} by {shift:+.1e} from the noise-free "
            "answer. If the data have less noise than that, this is bias: leave sigma out, or use "
            "--sigma auto."
        )
        return [Notice(code="sigma-bias", message=message)]
