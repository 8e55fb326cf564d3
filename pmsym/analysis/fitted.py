"""One sequence with draws of its parameters, whether from `estimate` or from a user's model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import xarray as xr

from pmsym._common.arguments import NEGLIGIBLE_SIGMA
from pmsym._common.parallel import thread_map
from pmsym._common.typing import Floats
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.readings import Parameters
from pmsym.system import System

Answer = TypeVar("Answer")
MOST_NUMBERS = 500_000_000


@dataclass(frozen=True)
class Fitted:
    """A system, its checked data, and by chain and draw its parameters and any orbits."""

    system: System
    data: np.ndarray
    vectors: Floats
    orbits: Floats | None = None

    def thinned(self, most: int) -> "Fitted":
        """Give at most so many of the draws, evenly spread, as one chain."""
        count = self.vectors[..., 0].size
        chosen = np.unravel_index(
            np.linspace(0, count - 1, min(most, count)).astype(int), self.shape
        )
        orbits = None if self.orbits is None else self.orbits[chosen][None]
        return replace(self, vectors=self.vectors[chosen][None], orbits=orbits)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of chains, and of draws in each."""
        return self.vectors.shape[:2]

    @property
    def points(self) -> list[Parameters]:
        """The parameters of each draw, chain after chain."""
        return [self.system.split(x) for x in self.vectors.reshape(-1, self.vectors.shape[-1])]

    def each(
        self,
        function: Callable[[Parameters, np.random.Generator], Answer],
        rng: np.random.Generator,
    ) -> list[Answer]:
        """Apply a function to each draw in parallel, each with a generator of its own."""
        jobs = list(zip(points := self.points, rng.spawn(len(points)), strict=True))
        return thread_map(lambda job: function(*job), jobs)

    def labelled(self, values: np.ndarray, dimension: str, first: int) -> xr.DataArray:
        """Lay a line for each draw out by chain and draw, along a dimension from `first`."""
        coords = {"chain": range(self.shape[0]), "draw": range(self.shape[1])}
        coords[dimension] = range(first, first + values.shape[-1])
        return xr.DataArray(values.reshape(*self.shape, -1), coords)


def draw_near(
    likelihood: NoisyLikelihood,
    at: Parameters,
    count: int,
    rng: np.random.Generator,
    length: int | None = None,
) -> Floats:
    """Draw orbits, with a little more noise if rounding has left a draw of θ just impossible."""
    sigma = max(at.sigma, NEGLIGIBLE_SIGMA * likelihood.map.scale)
    for _ in range(3):
        try:
            return likelihood.draw_orbits(at._replace(sigma=sigma), count, rng, length)
        except ValueError:
            sigma *= 3
    raise ValueError(
        "A draw of the parameters cannot give the data. Check that the trace comes from this "
        "model, with the data that it now holds."
    )


def draw_states(fitted: Fitted, rng: np.random.Generator, length: int | None = None) -> Floats:
    """Draw the orbit y_0, …, y_n, or its first `length` states, once for each draw."""
    # Data more than a few hundred steps on say nothing more of a state.
    data = fitted.data if length is None else fitted.data[: length + 256]
    likelihood = NoisyLikelihood(fitted.system, data, SAMPLING)
    return np.array(fitted.each(lambda at, own: draw_near(likelihood, at, 1, own, length)[0], rng))


def check_orbits(length: int, draws: int) -> None:
    """Refuse to hold a number for each datum and draw if that would take over 4 GB."""
    if length * draws > MOST_NUMBERS:
        raise ValueError(
            f"{draws:,} draws of {length:,} steps are over {MOST_NUMBERS:,} numbers, the most that "
            "pmsym holds. Use fewer draws or steps, or do not keep the orbit."
        )
