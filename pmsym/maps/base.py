"""The interface of a parametric family of maps, and a base class for compiling one."""

import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmsym._common import Booleans, Floats
from pmsym._compat.jit import callback, kernel
from pmsym.maps import stepping
from pmsym.maps.compiled import SIGNATURES, Addressed, CompiledMap, bind, branch_end


class Coordinate:
    """The *working* coordinate of a state, in which the noise adds: itself, or its logarithm."""

    logarithmic = False

    def to_working(self, states: Any) -> Any:
        """Transform states to the working coordinate."""
        return np.log(np.maximum(states, 1e-300)) if self.logarithmic else states

    def to_states(self, working: Any) -> Any:
        """The inverse of `to_working`."""
        return np.exp(np.minimum(working, 700.0)) if self.logarithmic else working


class Map(Coordinate, ABC):
    """A family of maps y_i = f(θ, y_{i−1}) + c_2(θ)·y_{i−2} + … + c_d(θ)·y_{i−d}.

    Attributes
    ----------
    name
        What reports call the map.
    parameters
        Each parameter's name and range. The likelihood is zero outside the ranges, and
        `pmsym.estimate` puts uniform priors on them.
    domain
        The interval on which the initial condition has its uniform prior.
    turning_points
        Where f turns or jumps, from left to right; at a typical θ if they are `moving`.
    state
        The letter of the state in reports.
    even
        Whether f is symmetric about its one turning point, which hides the side of y_0.
    affine
        Whether the map is affine in θ, which makes θ's conditional a truncated normal.
    symbolic
        Whether calling the map works on PyTensor variables too.
    logarithmic
        Whether the noise multiplies the state. The map then works in the state's logarithm, to
        which `domain`, `turning_points` and `values` refer.
    full_shift
        For a family whose kneading sequences are known to be monotone, the end of the range at
        which every sequence is admissible. Such a map has a `squared_offset`.

    Examples
    --------
    >>> logistic = pmsym.Logistic()
    >>> isinstance(logistic, pmsym.Map), logistic.parameters, logistic([4.0], 0.25)
    (True, {'r': (0.0, 4.0)}, 0.75)
    """

    name: str
    parameters: dict[str, tuple[float, float]]
    domain: tuple[float, float]
    turning_points: tuple[float, ...]
    state = "y"
    moving = False
    even = False
    affine = True
    symbolic = True
    full_shift: float | None = None

    @abstractmethod
    def __call__(self, theta: Any, y: Any) -> Any:
        """f(θ, y), where `theta` is a vector with one entry for each parameter."""

    @property
    @abstractmethod
    def compiled(self) -> CompiledMap:
        """f in the form that numba kernels take."""

    def squared_offset(self, theta: Any, level: Any) -> Any:
        """(y − c)² such that f(θ, y) = `level`, where c is the turning point."""
        raise NotImplementedError

    @property
    def arguments(self) -> dict[str, Any] | None:
        """The constructor's arguments as JSON, or None if they cannot be saved."""
        return {}

    @functools.cached_property
    def lags(self) -> Floats:
        """The matrix L with (c_2, …, c_d) = L·θ, shape (d − 1, parameters)."""
        return np.empty((0, len(self.parameters)))

    @functools.cached_property
    def order(self) -> int:
        """The number d of past values that the map reads."""
        return 1 + len(self.lags)

    @functools.cached_property
    def bounds(self) -> Floats:
        """The parameters' lower and upper bounds, shape (2, parameters)."""
        return np.array(list(self.parameters.values()), dtype=float).T.copy()

    @property
    def scale(self) -> float:
        """Half the domain's width: the unit of every default noise level."""
        return 0.5 * (self.domain[1] - self.domain[0])

    @property
    def noisiest(self) -> float:
        """The greatest σ that a fit considers unless it is told otherwise."""
        return 0.2 * self.scale

    @property
    def limits(self) -> tuple[float, float]:
        """The interval round the domain beyond which a noisy orbit counts as escaped."""
        lower, upper = self.domain
        return 2 * lower - upper, 2 * upper - lower

    def check_start(self, y0: ArrayLike) -> Floats:
        """Validate the initial values, and broadcast them to shape (d,)."""
        start = np.asarray(y0, dtype=float).ravel()
        ends = self.to_states(np.array(self.limits if self.logarithmic else self.domain))
        if len(start) not in (1, self.order) or not np.all((ends[0] <= start) & (start <= ends[1])):
            count = "one number" if self.order == 1 else f"one number or {self.order} numbers"
            raise ValueError(
                f"y0 must be {count} in the map's domain, from {ends[0]:g} to {ends[1]:g}, not "
                f"{np.asarray(y0).tolist()}."
            )
        return np.broadcast_to(start, self.order)

    def allows(self, thetas: Floats) -> Booleans:
        """Whether each parameter vector, along the last axis, lies within the bounds."""
        return np.all((thetas >= self.bounds[0]) & (thetas <= self.bounds[1]), axis=-1)

    def vectors(self, theta: ArrayLike) -> Floats:
        """`theta` with shape (..., parameters). For a single parameter the last axis is added."""
        values = np.asarray(theta, dtype=float)
        if len(self.parameters) == 1:
            return values[..., None]
        if values.shape[-1:] != (len(self.parameters),):
            raise ValueError(
                f"The {self.name} map has the parameters {', '.join(self.parameters)}, but theta "
                f"has shape {values.shape}. Give them in that order, along the last axis."
            )
        return values

    def values(self, theta: Floats, y: Floats, *, sloped: bool = False) -> Floats:
        """f(θ, y), or ∂f/∂y if `sloped`, for an array of states in the working coordinate.

        This serves whether or not f is `symbolic`. If `theta` has shape (k, parameters), then `y`
        has shape (..., k).
        """
        thetas = np.array(theta, float, order="C", ndmin=2)
        result = np.array(y, float, order="C")
        stepping.apply(self.compiled, thetas, result.reshape(-1, len(thetas)), sloped)
        return result

    def iterate(self, theta: Floats, y: Floats) -> None:
        """Turn d initial values, followed by the noise of n steps, into an orbit, in place.

        `y` has shape (d + n,), or (d + n, k) if `theta` has shape (k, parameters).
        """
        thetas = np.array(theta, float, order="C", ndmin=2)
        stepping.iterate(self.compiled, thetas, self.lags @ thetas.T, y.reshape(len(y), -1))

    def turning_points_at(self, theta: Floats) -> Floats:
        """The turning points at one θ; NaN where the map has too few or too many."""
        if not self.moving:
            return np.array(self.turning_points)
        return _turning_points(self.compiled, np.array(theta, dtype=float))

    def __repr__(self) -> str:
        arguments = self.arguments if self.arguments is not None else {"name": self.name}
        listed = ", ".join(f"{key}={item!r}" for key, item in arguments.items())
        return f"{type(self).__name__}({listed})"


class AddressedMap(Map):
    """A map defined by scalar functions ``f(row, y, branch)``, which kernels call by address.

    A subclass lists them in `functions`, under "value", "slope" and, if it has them, "inverse",
    "prepare", "nearby" and "lanes". `pmsym.maps.compiled.Addressed` gives the layout of a row.
    """

    constants: Sequence[float] = ()
    cacheable = True

    @abstractmethod
    def functions(self) -> Mapping[str, Callable[..., Any]]:
        """The functions to compile, by their names in `Addressed`."""

    def _compile(self) -> tuple[Addressed, object]:
        """Compile the functions. Returns their addresses, and the objects to keep alive."""
        compile_ = _shared_callback if self.cacheable else callback
        compiled = {
            role: compile_(f, self.cacheable, SIGNATURES[role])
            for role, f in self.functions().items()
        }
        ends = [self.limits[0], *self.turning_points, self.limits[1]]
        template = np.array([*self.constants, *self.bounds[0], *ends], dtype=float)
        addresses = [compiled[role].address if role in compiled else 0 for role in SIGNATURES]
        theta_offset, ends_offset = len(self.constants), len(template) - len(ends)
        fields = [*addresses, template.ctypes.data, theta_offset, ends_offset, len(ends) - 1]
        return Addressed._make(fields), (compiled, template)

    @property
    def compiled(self) -> CompiledMap:
        if "_compiled" not in vars(self):
            # A second table would replace the first while a kernel still reads it.
            with _COMPILING:
                if "_compiled" not in vars(self):
                    self._compiled = self._compile()
        return self._compiled[0]

    def __getstate__(self) -> dict[str, Any]:
        # Addresses mean nothing in another process.
        return {key: item for key, item in vars(self).items() if key != "_compiled"}


_COMPILING = threading.RLock()
_shared_callback = functools.cache(callback)


def trial_parameters(bounds: Floats) -> Floats:
    """A fixed Latin hypercube of parameters to test a map at, shape (25, parameters)."""
    fractions = np.random.default_rng(0).permuted(
        np.tile(np.linspace(0.02, 0.98, 25)[:, None], bounds.shape[1]), axis=0
    )
    return bounds[0] + fractions * (bounds[1] - bounds[0])


def is_even(map: Map) -> bool:
    """Whether a map is symmetric about a turning point in the middle of its domain."""
    centre = 0.5 * sum(map.domain)
    centred = np.array_equal(np.round(map.turning_points, 14), [round(centre, 14)])
    if map.moving or map.logarithmic or not centred:
        return False
    offsets = np.linspace(0, map.scale, 33)
    pairs = [
        (map.values(theta, centre - offsets), map.values(theta, centre + offsets))
        for theta in trial_parameters(map.bounds)
    ]
    return all(np.allclose(*pair, rtol=0, atol=1e-12 * map.scale) for pair in pairs)


@kernel
def _turning_points(g: CompiledMap, theta: Floats) -> Floats:
    f = bind(g, theta)
    points = np.empty(g.branches - 1)
    for j in range(len(points)):
        points[j] = branch_end(f, j + 1)
    return points
