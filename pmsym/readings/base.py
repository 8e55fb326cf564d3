"""The observation model, or *reading*: the law p(z | y) of a datum z given the state y.

A reading states that law in three forms, each for the code that needs it:

| form | method | used by |
|---|---|---|
| a compiled function | `weights` | the backward filter, for a known map |
| NumPy | `log_density` | particle filters, and the search for outliers |
| PyTensor | `logp` | NUTS, for a `StateSpace` |
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pmsym._common import Booleans, Floats, one_number
from pmsym.maps import Map
from pmsym.readings.priors import Prior
from pmsym.readings.weights import Weights


class Parameters(NamedTuple):
    """One point in parameter space: the map's θ, the process noise σ, and the reading's."""

    theta: Floats
    sigma: Any
    reading: dict[str, float]


class Located(NamedTuple):
    """A normal approximation to each datum's likelihood of its state; each of shape (..., n)."""

    centre: Any
    variance: Any

    @classmethod
    def from_ratio(cls, centre: Any, log_variance: Any, log: bool, xp: Any) -> "Located":
        """The approximation for positive states whose logarithm has `log_variance`."""
        return cls(xp.log(centre), log_variance) if log else cls(centre, log_variance * centre**2)


class _Unstated(float):
    """A default that the user did not choose."""


#: The default of a parameter that turns the state into the data's unit.
SAME_UNIT = _Unstated(1.0)


class Reading(ABC):
    """The observation model: the law p(z | y) of a datum z given the state y.

    A subclass gives `weights`, `log_density`, `draw` and `prior`. If it changes the law of another
    reading, it inherits none of that reading's forms of the density, which would be of the old law.

    Attributes
    ----------
    name
        What reports call the reading.
    noun
        What they call its data.
    parameters
        Each parameter's setting, by name: a number, "auto", or a PyMC variable. For
        `pmsym.StateSpace` it may have a value for each datum.
    ranges
        Each parameter's range.
    noises
        The parameters that only set the size of the observation noise.
    discrete
        Whether the data are whole numbers.
    least_sigma
        The lower end of the prior of sigma="auto", for a map of unit scale: a noise that such data
        cannot tell from none.

    Examples
    --------
    >>> reading = pmsym.readings.Normal(sd="auto", gain=2)
    >>> isinstance(reading, pmsym.readings.Reading), reading.parameters
    (True, {'sd': 'auto', 'offset': 0.0, 'gain': 2.0})
    """

    name: str
    noun = "values"
    parameters: dict[str, Any]
    ranges: dict[str, tuple[float, float]]
    noises: tuple[str, ...] = ()
    discrete = False
    least_sigma = 1e-5
    #: The parameter that gives the data's unit, if it was left at its default of 1.
    unstated_unit: str | None = None

    def __init_subclass__(cls) -> None:
        """Withdraw the inherited forms of the density that a subclass's would contradict."""
        defined = vars(cls).keys()
        if super(cls, cls).log_density is Reading.log_density:  # type: ignore[misc]
            return
        withdrawn: dict[str, Any] = {}
        if defined & {"weights", "log_density", "logp", "typical"}:
            withdrawn |= {"logp": Reading.logp, "locate": Reading.locate}
        if defined & {"weights", "log_density", "logp"}:
            withdrawn |= {"weights": _no_weights, "log_density": Reading.log_density}
        for name in withdrawn.keys() - defined:
            setattr(cls, name, withdrawn[name])

    def _set(self, **settings: Any) -> None:
        """Store the parameters' settings, and refuse a number not strictly inside its range."""
        self.parameters = {}
        for name, setting in settings.items():
            if isinstance(setting, _Unstated):
                self.unstated_unit = name
            if not is_unknown(setting):
                lower, upper = self.ranges[name]
                per_datum = np.size(setting) > 1
                setting = setting if per_datum else one_number(name, setting)
                values = np.ravel(np.asarray(setting, dtype=float))
                outside = ~((lower < values) & (values < upper))
                if outside.any():
                    k = outside.argmax()
                    wanted = "positive and finite" if lower == 0 else "finite"
                    place = f", as entry {k + 1} is" if per_datum else ""
                    raise ValueError(
                        f"{name} must be {wanted}, or 'auto', not {values[k]:g}{place}."
                    )
            self.parameters[name] = setting

    def error_rate(self, at: Parameters) -> float:
        """The probability of a misread datum. If it is positive, no orbit is ruled out."""
        return 0.0

    def check(self, data: Any, source: str = "the data") -> np.ndarray:
        """The data as a float array with NaN for missing ones, or an error that names `source`."""
        if isinstance(data, str | os.PathLike):
            raise ValueError(f"{source} must be numbers. Read a file with pmsym.read_series.")
        try:
            masked = np.ma.isMaskedArray(data)
            values = np.array(data.astype(float).filled(np.nan) if masked else data, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{source} must be numbers, with NaN where one is missing.") from None
        values = values.ravel() if values.ndim == 2 and 1 in values.shape else values
        if values.ndim != 1 or np.isnan(values).all():
            raise ValueError(
                f"{source} must be one sequence with at least one value, but it has shape "
                f"{values.shape} and {np.sum(values == values)} values. Choose one column."
            )
        bad = np.isinf(values) | (~self.possible(values) & ~np.isnan(values))
        if bad.any():
            raise ValueError(
                f"Value {bad.argmax() + 1} of {source}, {values[bad.argmax()]:g}, is not one that "
                f"a {self.name} reading can give{self.support}. Correct it, put NaN, or use "
                "another reading."
            )
        return values

    #: Completes "is not one that this reading can give".
    support = ""

    def possible(self, data: Floats) -> Booleans:
        """Which data lie in the observation model's support."""
        return np.isfinite(data)

    def missing(self, data: np.ndarray) -> Booleans:
        """Which of the checked data are missing."""
        return np.isnan(data)

    @abstractmethod
    def weights(self, at: Parameters, data: np.ndarray, map: Map) -> Weights:
        """p(z | y) for each of the checked data, in the compiled form that the filter takes."""

    @property
    def has_log_density(self) -> bool:
        """Whether the subclass defines `log_density`, which is optional."""
        return type(self).log_density is not Reading.log_density

    def log_density(self, at: Parameters, data: Floats, states: Floats) -> Floats:
        """log p(z | y) for arrays that broadcast, however far out in the tail."""
        raise NotImplementedError(f"The {self.name} reading has no log_density method.")

    def logp(self, at: Mapping[str, Any], data: Any, states: Any) -> Any:
        """log p(z | y) as a PyTensor graph of shape (n,). `at` has each parameter's variable.

        By default this is `log_density` itself, with its gradient by central differences. NUTS
        accepts or rejects by the density, so an error in the gradient could cost only speed.
        """
        from pmsym._compat.elementwise import Elementwise

        if not self.has_log_density:
            raise ValueError(
                f"A StateSpace needs the density of the {self.name} reading, and "
                f"{type(self).__name__} does not define it. Give the class a log_density method."
            )
        return Elementwise(self._log_density_of)(data, states, *at.values())

    def _log_density_of(self, data: Floats, states: Floats, *settings: Floats) -> Floats:
        at: Any = dict(zip(self.parameters, settings, strict=True))
        return self.log_density(Parameters(np.empty(0), 0.0, at), data, states)

    def locate(self, at: Mapping[str, Any], data: Any, log: bool, xp: Any) -> Located | None:
        """A normal approximation to each datum's likelihood of its state, or of its `log`.

        `xp` is NumPy or `pytensor.tensor`, whichever the arguments are of. The approximation guides
        samplers and filters, and is no part of the density. With none, a grid is searched.
        """
        return None

    @abstractmethod
    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> np.ndarray:
        """Draw a datum for each state."""

    @abstractmethod
    def prior(self, name: str, data: np.ndarray, map: Map) -> Prior:
        """The prior of the parameter `name`, when it is "auto"."""

    def typical(self, at: Parameters, states: Floats) -> Floats:
        """The typical datum of each state, for plots; by default a simulated median."""
        rng = np.random.default_rng(0)
        drawn = [self.draw(at, states.ravel(), rng) for _ in range(200)]
        return np.median(drawn, axis=0).reshape(states.shape)

    def guesses(self, data: np.ndarray, map: Map) -> list[dict[str, float]]:
        """Starting values of the parameters for the search for modes."""
        return []

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={setting!r}" for name, setting in self.parameters.items())
        return f"{type(self).__name__}({listed})"


def _no_weights(reading: Reading, *arguments: Any) -> Weights:
    raise ValueError(
        f"{type(reading).__name__} changes its parent's density but not the compiled weights, "
        "which a known map needs. Give it a weights method, or use a CustomReading."
    )


def is_unknown(setting: Any) -> bool:
    """Whether a parameter is inferred: "auto", or a PyTensor variable."""
    return is_auto(setting) or is_variable(setting)


def is_auto(setting: Any) -> bool:
    """Whether a parameter is "auto"."""
    return isinstance(setting, str) and setting == "auto"


def is_variable(setting: Any) -> bool:
    """Whether a parameter is a PyTensor variable, tested without importing PyTensor."""
    return hasattr(setting, "owner")


def log_of_states(states: Any) -> Any:
    """The logarithm of a PyTensor variable of states, which may be an exponential already.

    A state that is not positive counts as nearly 0, which keeps the gradient finite.
    """
    import pytensor.tensor as pt

    if states.owner is not None and states.owner.op == pt.exp:
        return states.owner.inputs[0]
    return pt.log(pt.maximum(states, 1e-300))
