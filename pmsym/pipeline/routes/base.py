"""What `estimate` asks of a route."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pmsym._notices import Notice
from pmsym._typing import Floats
from pmsym.likelihood.quadrature import Quadrature
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.sampling import Effort
from pmsym.pipeline.statistics import Entry
from pmsym.results.traces import Groups, Trace

#: The most data that a route with noise takes.
LONGEST_NOISY = 100_000


@dataclass(frozen=True)
class Request:
    """The arguments of `estimate` that a route reads."""

    sigma: Any
    levels: int
    epsilon: float | None
    keep_orbit: bool


@dataclass(frozen=True)
class Posterior:
    """A trace, and what else a route found on the way to it."""

    groups: Groups
    #: θ's density, where that was tabulated and the draws are independent.
    quadrature: Quadrature | None = None
    notices: list[Notice] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    levels: list[Trace] = field(default_factory=list)
    backward: xr.Dataset | None = None
    wrong_probability: Floats | None = None


class Route(ABC):
    """One way to the posterior. Making it refuses what it cannot serve.

    Attributes
    ----------
    sigma
        The noise that it assumes, or "auto".
    costly
        Whether a draw takes so long that fewer are made by default.
    """

    name: str
    sigma: Any
    costly = False

    def __init__(self, data: Observations, request: Request) -> None:
        self.data, self.request = data, request

    @property
    def exact(self) -> Quadrature | None:
        """The noise-free posterior, where it gives this route's best fit and admissible range."""
        return self.data.exact

    @abstractmethod
    def fit(
        self, effort: Effort, staging: np.random.Generator, rng: np.random.Generator
    ) -> Posterior:
        """Draw from the posterior with `rng`, after any search for a start with `staging`."""

    def is_noiseless(self, theta: Entry) -> bool:
        """Tell whether the fit takes the symbols to be those of an exact orbit."""
        return False

    def check(self, entries: dict[str, Entry]) -> list[Notice]:
        """Give the warnings that only this route has."""
        return []

    def _refuse_epsilon(self) -> None:
        if self.request.epsilon is not None:
            raise ValueError(
                "epsilon narrows the cells of a sampled orbit, so it needs a fixed, positive sigma "
                "and no wrong or missing symbols. Leave it out."
            )

    def _refuse_long(self) -> None:
        if (n := len(self.data.symbols)) > LONGEST_NOISY:
            raise ValueError(
                f"With noise, or wrong or missing symbols, pmsym fits at most {LONGEST_NOISY:,} "
                f"symbols, and these are {n:,}. Fit a part of them, or use sigma=0 (--sigma 0)."
            )
