"""All that forecasts, exponents, hidden states, checks and plots may ask of a model.

A model is y_i = f(y_{i−1}, …, y_{i−lags}) + σ·ε_i, with a datum read from each state. A subclass
gives f as `step`, its `jacobian`, and the `reading`. Its last states come from the draws of its
orbit, unless it can draw them afresh. The other methods have defaults, which a subclass may
replace with something quicker or wider.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pmsym._common import Booleans, Floats
from pmsym.maps.base import Coordinate
from pmsym.readings import Reading

if TYPE_CHECKING:
    from pmsym.analysis.fitted import Fitted

#: Each parameter's draws, along the first axis: the step's, `sigma`, and the reading's.
Draws = Mapping[str, Floats]


class Dynamics(Coordinate, ABC):
    """How states follow one another, and how they are read. Steps take the working coordinate."""

    #: What reports call the model, and its state.
    name: str
    state = "y"
    #: The step's parameters, each with its range if it has one. A parameter may be an array.
    parameters: Mapping[str, tuple[float, float] | None]
    #: How many past states a step reads.
    lags = 1
    #: The law of a datum given its state.
    reading: Reading
    #: Where the states belong, and beyond where an orbit has escaped.
    domain: tuple[float, float] = (-np.inf, np.inf)
    limits: tuple[float, float] = (-1e100, 1e100)
    #: Whether `draw_states` serves.
    draws_states = False
    #: How many draws a long run takes side by side. They share their normals, which are dear.
    lanes = 50
    #: How many steps a long run takes.
    long_steps = 60_000
    #: Whether the step was learned from the data. It is then known only where states fell, and
    #: has too many parameters for a few draws to cover.
    learned = False

    @property
    def first_step(self) -> int:
        """The step of an orbit's first state. The first datum is read at step 1."""
        return 1 - self.lags

    @abstractmethod
    def step(self, draws: Draws, past: Sequence[Floats]) -> Floats:
        """Give the next state's mean.

        `past` holds the last states, the newest first, each with a last axis over the draws.
        """

    @abstractmethod
    def jacobian(self, draws: Draws, past: Sequence[Floats]) -> Sequence[Floats]:
        """Give the derivative of `step` by each of the last states. They need only broadcast."""

    def iterate(self, draws: Draws, y: Floats) -> None:
        """Turn each draw's column, of first states and then each step's noise, into its orbit."""
        with np.errstate(all="ignore"):
            for i in range(self.lags, len(y)):
                y[i] += self.step(draws, [y[i - lag] for lag in range(1, self.lags + 1)])

    def has_stayed(self, working: Floats) -> Booleans:
        """Tell which states have not escaped."""
        return (self.limits[0] < working) & (working < self.limits[1])

    def starts(self, fitted: "Fitted", rng: np.random.Generator) -> Floats:
        """Give each draw a line with the first states of a new run."""
        return self.to_working(
            fitted.states(range(self.first_step, self.first_step + self.lags), rng)
        )

    def noise_share(self, draws: Draws, data: np.ndarray) -> Floats | float:
        """Give both noises together as a share of the states' sd, if the map was learned."""
        return 0.0

    def future(self, fitted: "Fitted", steps: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Give each draw a line with the coming values of whichever `paths` have a default."""
        return {}

    def draw_states(
        self, fitted: "Fitted", steps: range, repeats: int, rng: np.random.Generator
    ) -> Floats:
        """Do `Fitted.states` for a fit that holds no orbit."""
        raise ValueError(
            f"The states of the {self.name} map come from the draws of its orbit, and there are "
            "none. Fit with keep_orbit=True, or keep the orbit in the trace."
        )

    def log_likelihood_terms(self, fitted: "Fitted") -> Floats:
        """Give each draw a term for each datum that is not missing, with the states left out."""
        raise ValueError(
            f"The states of the {self.name} map cannot be integrated out, so its data have no "
            "terms of their own. Compare its forecasts instead."
        )

    def foretell(
        self, fitted: "Fitted", start: int, repeats: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Give each draw a term for each datum from `start` on, given all the data before it.

        The terms are log probabilities. With them come draws of the states that the step to each
        datum reads, in the working coordinate: by draw, datum, repeat and lag, the oldest first.
        """
        raise ValueError(
            f"The states of the {self.name} map cannot be followed from datum to datum, so it has "
            "no backtest. Fit a one-dimensional map."
        )

    def entropy_rates(
        self, fitted: "Fitted", exponents: Floats, rng: np.random.Generator
    ) -> Floats | None:
        """Give draws of the bits in a symbol, if they can be had; `exponents` has each draw's."""
        return None
