"""A problem as its chains see it: standardised data, and the priors of their maps and noises."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pmsym._common import Floats
from pmsym.learned import priors, waveform
from pmsym.learned.posterior import (
    default_noise_prior,
    map_prior,
    resolved,
    standard_series,
    standardised,
)
from pmsym.learned.problem import Problem
from pmsym.learned.scale import Scale
from pmsym.learned.state import Posterior
from pmsym.readings import Reading


class Standardised(NamedTuple):
    """A problem on the scale of the chains."""

    #: Each variable's scale, and each input's centre and spread.
    scales: list[Scale]
    centres: Floats
    spreads: Floats
    posterior: Posterior

    @classmethod
    def of(cls, problem: Problem, readings: Sequence[Reading], sigma: Any) -> "Standardised":
        """Standardise the data by each variable's reading, and set the priors."""
        table, lags = problem.series.table, problem.lags
        scales = list(map(Scale.of, readings, table.T))
        paths, centres, spreads = standardised(problem.paths(), len(table), lags, scales)
        sites = [site.table for site in problem.series.by_site]
        series = standard_series(
            [list(map(Scale.observations, scales, site.T)) for site in sites], lags, paths
        )
        # A flow is smooth, so the map of its delay embedding has no cusp.
        shape = (0.0, waveform.INDUCING_POINTS) if problem.thinning else (priors.CUSPED, None)
        noise_prior = default_noise_prior(scales, table, sigma)
        posterior = Posterior(series, map_prior(series, problem.groups, *shape), noise_prior)
        return cls(scales, centres, spreads, resolved(posterior, problem.thinning is not None))
