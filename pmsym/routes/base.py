"""The interface of a route: one way to compute a known map's posterior, as `estimate` runs it."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats, Notice
from pmsym._compat.traces import Groups, Trace
from pmsym.analysis.summaries import Summary
from pmsym.likelihood.quadrature import Quadrature
from pmsym.options import Options
from pmsym.readings.priors import Prior
from pmsym.routes.observations import Observations
from pmsym.routes.sampling import SamplerSettings

#: The most data that a route with noise takes.
LONGEST_NOISY = 100_000


@dataclass(frozen=True)
class Posterior:
    """A trace's groups, with the evidence, warnings and stages that a route produced."""

    groups: Groups
    log_evidence: float | None
    #: θ's density, where that was tabulated and the draws are independent.
    quadrature: Quadrature | None = None
    notices: list[Notice] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    wrong_probability: Floats | None = None
    levels: list[Trace] = field(default_factory=list)
    backward: xr.Dataset | None = None


class Route(ABC):
    """One way to the posterior. The constructor refuses data and options that it cannot serve."""

    name: str
    #: The noise that it assumes, or "auto".
    sigma: Any
    #: Whether the draws come from MCMC.
    sampled = False
    #: Whether it runs `pymc.sample`.
    uses_pymc = False
    #: The number of draws in a chain, and of tuning draws, unless they are given.
    defaults = (1000, 500)
    #: The most data whose orbit is drawn, unless that is asked for.
    longest_kept = 5000

    def __init__(self, observed: Observations, options: Options) -> None:
        self.observed, self.options = observed, options

    @functools.cached_property
    def sampler(self) -> SamplerSettings:
        """The sampler's settings: the user's, or else the route's `defaults`."""
        options = self.options
        draws = self.defaults[0] if options.draws is None else options.draws
        tune = self.defaults[1] if options.tune is None else options.tune
        return SamplerSettings(draws, tune, options.chains, options.progressbar)

    @property
    def exact(self) -> Quadrature | None:
        """The noise-free posterior, where it gives this route's best fit and admissible range."""
        return self.observed.exact

    @property
    def priors(self) -> Mapping[str, Prior]:
        """The priors that the route chose, beside those of the map."""
        return {}

    @property
    def keeps_orbit(self) -> bool:
        """Whether the trace is to hold the orbit's draws."""
        asked = self.options.keep_orbit
        return len(self.observed.data) <= self.longest_kept if asked is None else asked

    def ignored(self) -> list[Notice]:
        """Warn of each option that was given and has no effect on this route."""
        causes = {
            "tune has no effect, since the draws are independent and need no tuning.": (
                self.options.tune is not None and not self.sampled
            ),
            "levels has no effect, since this fit needs no zoom.": (
                self.options.levels not in (0, 3) and not (self.uses_pymc and self.exact)
            ),
            "clip has no effect, since an orbit without noise never leaves the domain.": (
                self.observed.system.clip and self.sigma == 0
            ),
        }
        return [Notice(code="no-effect", message=text) for text, holds in causes.items() if holds]

    @abstractmethod
    def fit(self, staging: np.random.Generator, rng: np.random.Generator) -> Posterior:
        """Draw from the posterior with `rng`, after any search for a start with `staging`."""

    def is_noiseless(self, summaries: dict[str, Summary]) -> bool:
        """Whether the fit takes the symbols to be those of an exact orbit."""
        return False

    def check(self, summaries: dict[str, Summary]) -> list[Notice]:
        """The warnings that are particular to this route."""
        return []

    def _refuse_epsilon(self) -> None:
        if self.options.epsilon is not None:
            raise ValueError(
                "epsilon narrows the cells of a sampled orbit, so it needs a fixed, positive sigma "
                "and no wrong or missing symbols. Leave it out."
            )

    def _refuse_long(self) -> None:
        if (n := len(self.observed.data)) > LONGEST_NOISY:
            raise ValueError(
                f"With noise, faults or a reading, pmsym fits at most {LONGEST_NOISY:,} data, and "
                f"these are {n:,}. Fit a part of them or, for perfect symbols, use sigma=0 "
                "(--sigma 0)."
            )
