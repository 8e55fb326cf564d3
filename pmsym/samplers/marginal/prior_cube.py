"""A fit's posterior with the orbit integrated out, on the unit cube of its priors' quantiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pmsym._common.typing import Floats
from pmsym.likelihood.filter import SAMPLING, Tolerance
from pmsym.readings.base import is_auto
from pmsym.readings.priors import LogUniform, Prior, Uniform
from pmsym.samplers.factors import MarginalFactor
from pmsym.samplers.marginal.density import Density
from pmsym.system import System


class PriorCube(Density):
    """The likelihood as a function of the quantiles of all that is unknown, θ first.

    Its integral over the unit cube is the evidence.

    Parameters
    ----------
    system, data
        The data as the system's reading has checked them.
    sigma
        A number, or "auto".
    priors
        Any that are to replace the usual ones.
    tolerance
        The backward filter's.
    """

    def __init__(
        self,
        system: System,
        data: np.ndarray,
        sigma: Any,
        priors: Mapping[str, Prior] | None = None,
        tolerance: Tolerance = SAMPLING,
    ) -> None:
        map, reading = system.map, system.reading
        self.system, self.data = system, data
        self.priors: dict[str, Prior] = {k: Uniform(*ends) for k, ends in map.parameters.items()}
        if is_auto(sigma):
            self.priors["sigma"] = LogUniform(reading.least_sigma * map.scale, map.noisiest)
        for name in [name for name, setting in reading.parameters.items() if is_auto(setting)]:
            self.priors[name] = (priors or {}).get(name) or reading.prior(name, data, map)
        self.priors |= priors or {}
        settings = {"sigma": sigma, **reading.parameters}
        self._fixed = [0.0 if name in self.priors else settings[name] for name in system.names]
        self._places = [system.names.index(name) for name in self.priors]
        factor = MarginalFactor("the data", system, data, None, tolerance)
        super().__init__([factor], self._prior, np.outer([0.0, 1.0], np.ones(len(self.priors))))

    def _prior(self, u: Floats) -> tuple[float, list[Floats]]:
        return 0.0, [self.vectors(u)]

    def vectors(self, us: Floats) -> Floats:
        """Give all the system's parameters at some quantiles, along the last axis."""
        vectors = np.tile(self._fixed, (*us.shape[:-1], 1))
        for k, prior in enumerate(self.priors.values()):
            vectors[..., self._places[k]] = prior.quantile(us[..., k])
        return vectors

    def points(self, quantiles: Floats) -> Floats:
        """Move three points in four to where the reading expects its own parameters."""
        points, starts = quantiles.copy(), self.system.reading.guesses(self.data, self.system.map)
        for k, point in enumerate(points if starts else []):
            for place, (name, prior) in enumerate(self.priors.items()):
                if k % 4 and name in (start := starts[k % len(starts)]):
                    point[place] = np.clip(prior.cdf(start[name]), 0.01, 0.99)
        return points
