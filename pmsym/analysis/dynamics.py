"""The state-space model as forecasts, exponents, checks and plots see it.

    y_i = f(y_{i−1}, …, y_{i−lags}) + σ·ε_i     the transition
    z_i ~ p(z | y_i)                            the observation model, or reading

A subclass gives f as `step`, its `jacobian`, and the `reading`. Its last states come from the draws
of its orbit, unless it can draw them afresh. The other methods have defaults, which a subclass may
replace with something quicker or wider. In the shapes, S is the number of posterior draws.

If the state is a vector of D variables, as in `joint`, then every array of states, of data or of σ
has one more axis at its end, of length D. The shapes leave that out.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pmsym._common import Booleans, Floats
from pmsym.analysis.seasons import Calendar
from pmsym.maps.base import Coordinate
from pmsym.readings import Reading

if TYPE_CHECKING:
    from pmsym.analysis.fitted import Fitted

#: Each parameter's draws, of shape (S, ...): the transition's, `sigma`, and the reading's.
Draws = Mapping[str, Floats]


class Dynamics(Coordinate, ABC):
    """A transition and an observation model. The transition acts in the working coordinate."""

    #: What reports call the model, and its state.
    name: str
    state = "y"
    #: The transition's parameters, each with its range if it has one. One may be an array.
    parameters: Mapping[str, tuple[float, float] | None]
    #: How many past states a step reads.
    lags = 1
    #: The names of the variables, if the state is a vector.
    variables: tuple[str, ...] = ()
    #: The observation model.
    reading: Reading
    #: Where the states belong, and the limits beyond which an orbit has escaped.
    domain: tuple[float, float] = (-np.inf, np.inf)
    limits: tuple[float, float] = (-1e100, 1e100)
    #: Whether the states can be integrated out, so that each datum has a predictive density.
    filters = False
    #: What each of the `log_likelihood_terms` is conditional on.
    conditioned_on = "earlier data"
    #: Whether `draw_states` can draw the states afresh.
    draws_states = False
    #: How many draws are simulated side by side in a long run. They share their normal variates.
    lanes = 50
    #: How many steps a long run takes.
    long_steps = 60_000
    #: How often it starts again after an escape, before it makes do with a short burn-in.
    attempts = 20
    #: Whether f is known only where states fell, so that a free run says nothing of it.
    nonparametric = False
    #: Any season and trend that f reads, besides covariates of the user's own.
    calendar = Calendar()
    #: Whether f is linear in the states, so that a linear baseline may well do as well.
    linear = False
    #: A backtest tempers the importance weights of its draws to keep this effective sample size.
    least_ess = 1.0

    @property
    def first_step(self) -> int:
        """The step of an orbit's first state. The first datum is read at step 1."""
        return 1 - self.lags

    @abstractmethod
    def step(self, draws: Draws, past: Sequence[Floats]) -> Floats:
        """The next state's mean f, shape (..., S).

        `past` holds the last `lags` states, the newest first, each of shape (..., S).
        """

    @abstractmethod
    def jacobian(self, draws: Draws, past: Sequence[Floats]) -> Sequence[Floats]:
        """∂f/∂y_{i−k} for k = 1, …, lags. Each need only broadcast to the shape of `step`."""

    def split(self, states: np.ndarray) -> list[np.ndarray]:
        """The states or the data of each variable."""
        return list(np.moveaxis(states, -1, 0)) if self.variables else [states]

    def join(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of `split`."""
        return np.stack(np.broadcast_arrays(*parts), axis=-1) if self.variables else parts[0]

    def by_variable(self, fitted: "Fitted") -> list["Fitted"]:
        """A fit of each variable by itself, for which the others' states are covariates."""
        return [fitted]

    def noise(self, draws: Draws, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Draw process noise for σ = 1, normal or Student's t. `shape` ends with S, or with 1."""
        nu = draws.get("nu")
        return rng.standard_normal(shape) if nu is None else rng.standard_t(nu, shape)

    def iterate(self, draws: Draws, y: Floats) -> None:
        """Simulate in place. `y`, of shape (lags + steps, S), holds first states and then noise."""
        with np.errstate(all="ignore"):
            for i in range(self.lags, len(y)):
                y[i] += self.step(draws, [y[i - lag] for lag in range(1, self.lags + 1)])

    def has_stayed(self, working: Floats) -> Booleans:
        """Which states have not escaped."""
        return (self.limits[0] < working) & (working < self.limits[1])

    def is_in_domain(self, working: Floats) -> Booleans:
        """Which states are where they belong."""
        return (self.domain[0] <= working) & (working <= self.domain[1])

    def starts(self, fitted: "Fitted", rng: np.random.Generator) -> Floats:
        """The first states of a new run for each draw, shape (S, lags)."""
        first = range(self.first_step, self.first_step + self.lags)
        return self.to_working(fitted.states(first, rng))

    def noise_share(self, draws: Draws, data: np.ndarray) -> Floats | float:
        """The dynamic and the observation noise together, as a share of the states' sd."""
        return 0.0

    def jumps(self, draws: Draws) -> Booleans | bool:
        """Which draws of f are discontinuous, and so nonlinear even if their slope is constant."""
        return False

    def future(self, fitted: "Fitted", steps: int, rng: np.random.Generator) -> dict[str, Floats]:
        """What is known of the coming values of the `paths`, each of shape (1 or S, ≤ steps)."""
        return {}

    def paths_from(self, fitted: "Fitted", name: str, future: Floats) -> dict[str, Floats]:
        """The coming `paths` that follow from the future of what the user calls `name`."""
        return {name: future}

    def backtest_size(self, count: int) -> tuple[int, int]:
        """How many draws a backtest of `count` data takes, and how many states for each."""
        return 64, 8

    def draw_states(
        self, fitted: "Fitted", steps: range, repeats: int, rng: np.random.Generator
    ) -> Floats:
        """`Fitted.states` for a fit that holds no orbit."""
        raise ValueError(
            f"The states of the {self.name} map come from the draws of its orbit, and there are "
            "none. Fit with keep_orbit=True, or keep the orbit in the trace."
        )

    def log_likelihood_terms(self, fitted: "Fitted") -> Floats:
        """The chain rule's terms of log p(z | parameters), shape (S, data that are not missing)."""
        raise ValueError(
            f"The states of the {self.name} map cannot be integrated out, so its data have no "
            "terms of their own. Compare its forecasts instead."
        )

    def predict_one_step(
        self, fitted: "Fitted", start: int, repeats: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """log p(z_i | z_1, …, z_{i−1}, parameters) for each of the m data from `start` on.

        The terms have shape (S, m). With them come filtered draws of the states that the step to
        each datum reads, of shape (S, m, repeats, lags), the oldest first.
        """
        raise ValueError(
            f"The states of the {self.name} map cannot be followed from datum to datum, so it has "
            "no backtest. Fit a one-dimensional map."
        )

    def entropy_rates(
        self, fitted: "Fitted", exponents: Floats, rng: np.random.Generator
    ) -> Floats | None:
        """Draws of the entropy rate in bits a symbol, if there is one, given each exponent."""
        return None
