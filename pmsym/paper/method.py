"""The paper's three stages in a chain, ending in `pymc.sample`. Reports call it the orbit route."""

import functools
import logging

import numpy as np

from pmsym._common import Notice, resolvable_noise
from pmsym.analysis.summaries import Summary
from pmsym.options import Options
from pmsym.paper.backward_map import run_backward
from pmsym.paper.candidates import Budget
from pmsym.paper.polish import Polish, default_sigma, run_polish
from pmsym.paper.zoom import run_zoom
from pmsym.routes.base import Posterior, Route
from pmsym.routes.observations import Observations
from pmsym.samplers.marginal.density import PriorCube
from pmsym.samplers.marginal.search import Plan, find_modes, tabulate


class PaperRoute(Route):
    """The route for perfect symbols of any map, at a fixed, positive σ."""

    name = "orbit"
    sampled = uses_pymc = True

    def __init__(self, observed: Observations, options: Options) -> None:
        super().__init__(observed, options)
        sigma = default_sigma(observed) if options.sigma is None else options.sigma
        self.sigma = float(resolvable_noise(sigma, 1, observed.map.scale))
        self.defaults = (500, 150) if observed.map.order > 1 else self.defaults
        self._refuse_long()
        if options.epsilon is not None:
            if not 0 < options.epsilon < np.inf:
                raise ValueError(f"epsilon must be positive, not {options.epsilon}. Leave it out.")
            observed.require_exact("epsilon")

    def fit(self, staging: np.random.Generator, rng: np.random.Generator) -> Posterior:
        observed, options = self.observed, self.options
        levels, backward = [], None
        if options.levels and observed.exact:
            logging.getLogger("pmsym").info("Zooming in on the parameter")
            budget = Budget.of(observed.map)
            zoomed = run_zoom(
                observed, options.levels, budget, staging, keep_orbit=self.keeps_orbit
            )
            levels = zoomed.levels
            backward = run_backward(observed, zoomed.theta, budget, staging)
        logging.getLogger("pmsym").info("Drawing from the posterior")
        settings = Polish(self.sigma, options.epsilon, self.keeps_orbit)
        groups, notices = run_polish(observed, backward, settings, self.sampler, rng)
        return Posterior(groups, self.log_evidence, None, notices, levels=levels, backward=backward)

    @functools.cached_property
    def log_evidence(self) -> float | None:
        """The log evidence, with the orbit integrated out; None for a map of higher order."""
        observed = self.observed
        if observed.map.order > 1:
            return None
        # Noise smears the share √(σ/sd) of the posterior that is piled at its edge.
        if observed.exact and self.sigma < 1e-3 * observed.exact.moments()[1]:
            return observed.exact_evidence
        density = PriorCube(observed.system, observed.data, self.sigma)
        if observed.scalar:
            return table.log_integral if (table := tabulate(density)) else None
        modes = find_modes(density, Plan(ess=200), np.random.default_rng(0))
        return modes.sample.log_evidence if modes and modes.settled else None

    def is_noiseless(self, summaries: dict[str, Summary]) -> bool:
        return all(self.sigma < summaries[name]["sd"] / 10 for name in self.observed.names)

    def check(self, summaries: dict[str, Summary]) -> list[Notice]:
        """Warn if a fixed σ, larger than the data call for, has moved the answer."""
        observed, sigma = self.observed, self.sigma
        if self.is_noiseless(summaries):
            return []
        if observed.map.order > 1:
            message = (
                f"The fit assumes noise of sigma = {sigma:g}, since a map of higher order cannot "
                "be sampled without. If the data have less, the answer is biased, by up to about "
                "sigma. Fit again with half the sigma to see by how much."
            )
            return [Notice(code="sigma-bias", message=message)]
        if not observed.exact:
            return []
        summary = summaries[observed.names[0]]
        shift = summary["mean"] - observed.exact.moments()[0]
        if abs(shift) < summary["sd"] / 2:
            return []
        # Where the data favour this much noise by 20 to 1, the shift is no bias.
        if (self.log_evidence or 0.0) > (observed.exact_evidence or 0.0) + 3:
            return []
        message = (
            f"sigma = {sigma:g} moves {observed.names[0]} by {shift:+.1e} from the noise-free "
            "answer. If the data have less noise than that, this is bias: leave sigma out, or use "
            "--sigma auto."
        )
        return [Notice(code="sigma-bias", message=message)]
