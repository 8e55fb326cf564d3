"""Data with their system, and their noise-free likelihood and posterior, each computed once."""

import functools
from typing import Any

import numpy as np

from pmsym.files.arrays import public_symbols
from pmsym.likelihood.exact import ExactLikelihood
from pmsym.likelihood.exact.admissible import NoOrbitError, admissible_ends
from pmsym.likelihood.quadrature import Quadrature
from pmsym.readings import Symbols
from pmsym.signals.return_maps import ReturnMap
from pmsym.system import System
from pmsym.timeseries import TimeSeries


class Observations:
    """One sequence to fit, or what `pmsym.return_map` gave. `source` names it in an error."""

    def __init__(self, data: Any, system: System, source: str | None = None) -> None:
        self.system, self.map = system, system.map
        series, reading = TimeSeries.of(data), system.reading
        cut = isinstance(data, ReturnMap) and isinstance(reading, Symbols)
        values = data.symbols if cut else series.values
        #: The data as the kernels take them, with −1 for a missing symbol.
        self.data = reading.check(values, source) if source else reading.check(values)
        self._series = series
        self.missing = int(system.reading.missing(self.data).sum())
        #: Whether the map is one-dimensional with one parameter, so that θ can be tabulated.
        self.scalar = self.map.order == 1 and len(self.map.parameters) == 1
        self.names = list(self.map.parameters)
        self.initial = f"{self.map.state}0"
        self._failure: NoOrbitError | None = None

    @functools.cached_property
    def likelihood(self) -> ExactLikelihood:
        """The noise-free likelihood."""
        return ExactLikelihood(self.system, self.data)

    @functools.cached_property
    def exact(self) -> Quadrature | None:
        """The noise-free posterior of θ, if there is one."""
        if not self.scalar or self.missing or not self.system.perfect:
            return None
        try:
            return Quadrature(self.likelihood, *admissible_ends(self.likelihood))
        except NoOrbitError as error:
            self._failure = error
            return None

    @property
    def exact_evidence(self) -> float | None:
        """The log evidence with no noise, if there is an `exact` posterior."""
        if self.exact is None:
            return None
        return float(self.exact.log_integral - np.log(np.ptp(self.map.bounds)))

    def require_exact(self, purpose: str) -> Quadrature:
        """`exact`, or an error that says why `purpose` cannot do without it."""
        if self.exact is None:
            raise self._failure or ValueError(
                f"{purpose} needs a one-dimensional map with one parameter, cuts at its turning "
                "points, and no missing symbols. Use estimate with its default settings."
            )
        return self.exact

    @functools.cached_property
    def series(self) -> TimeSeries:
        """The data as users get them, with NaN where one is missing."""
        symbols = self.data.dtype == np.int8
        return self._series.with_values(public_symbols(self.data) if symbols else self.data)
