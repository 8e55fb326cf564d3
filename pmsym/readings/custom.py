"""An observation model made from two plain Python functions, with its density compiled by numba."""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numba
import numpy as np
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from pmsym._common import Floats, checked_name, checked_range
from pmsym._compat.functions import check_compiled, frozen, jitted, spread
from pmsym._compat.jit import callback
from pmsym.maps import Map
from pmsym.readings.base import Parameters, Reading, is_auto, is_unknown
from pmsym.readings.priors import Prior, Uniform
from pmsym.readings.weights import SIGNATURE, Weights


class CustomReading(Reading):
    """Your own observation model: the distribution of a datum given the state.

    Parameters
    ----------
    log_density
        ``log_density(*parameters, y, z)``: the log density or probability of the datum z at the
        state y, on plain numbers, as for `pmsym.CustomMap`. It should be smooth in y.
    draw
        ``draw(*parameters, y, rng)``: a datum for each state in the array y, from a NumPy
        generator.
    parameters
        Each parameter's setting, in the order of the functions' arguments: a number, a PyMC
        variable, or for `pmsym.estimate` a range (lower, upper) on which it is uniform.
    name
        What reports call the reading; by default the name of `log_density`.

    Examples
    --------
    >>> import math
    >>> def cauchy(width, y, z):
    ...     return -math.log(math.pi * width * (1 + ((z - y) / width) ** 2))
    >>> def draw(width, y, rng):
    ...     return y + width * rng.standard_cauchy(len(y))
    >>> reading = pmsym.readings.CustomReading(cauchy, draw, {"width": 0.05})
    >>> values = pmsym.simulate(-1.8, 0.3, 50, 0.01, 1, reading=reading).data
    >>> pmsym.log_likelihood([-1.8, -1.6], values, 0.01, reading=reading).argmax().item()
    0
    """

    def __init__(
        self,
        log_density: Callable[..., float],
        draw: Callable[..., Any],
        parameters: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        self.name = name or getattr(log_density, "__name__", "custom").strip("<>")
        self._code = cloudpickle.dumps((frozen(log_density), frozen(draw)))
        self.ranges, settings = {}, dict(parameters or {})
        for key, setting in settings.items():
            self.ranges[checked_name(key)] = -np.inf, np.inf
            if isinstance(setting, tuple | list):
                self.ranges[key] = checked_range(f"The range of {key}", setting)
                settings[key] = "auto"
            elif isinstance(setting, str):
                raise ValueError(f"To infer {key}, give its range (lower, upper), not {setting!r}.")
        self._set(**settings)
        try:
            check_compiled(self.name, self._compiled.plain, self._trials())
        except (NumbaError, UnsupportedBytecodeError, TypeError) as error:
            raise ValueError(
                f"The function {self.name} cannot be compiled. It must take the numbers "
                f"({', '.join([*self.ranges, 'y', 'z'])}) and return one number, using only "
                "arithmetic, if, and functions of math or NumPy."
            ) from error

    @property
    def _compiled(self) -> "_Compiled":
        return _compile(self._code, len(self.ranges))

    def _trials(self) -> list[tuple[float, ...]]:
        """Test arguments for the density, of several sizes since map and data are not yet known."""
        row = []
        for name, setting in self.parameters.items():
            middle = sum(self.ranges[name]) / 2 if is_auto(setting) else 0.4
            row.append(middle if is_unknown(setting) else float(np.ravel(setting)[0]))
        sizes = [-0.6, 0.0, 0.3, 0.8, 1.0, 3.0, 20.0]
        return [(*row, y, z) for y, z in itertools.product(sizes, sizes)]

    def log_density(self, at: Parameters, data: Floats, states: Floats) -> Floats:
        rows = np.stack(np.broadcast_arrays(*at.reading.values(), states, data), -1, dtype=float)
        flat = rows.reshape(-1, rows.shape[-1])
        return self._compiled.log_densities(flat).reshape(rows.shape[:-1])

    def weights(self, at: Parameters, data: Floats, map: Map) -> Weights:
        weigh, find_peaks = self._compiled.weigh, self._compiled.find_peaks
        row = np.array([*at.reading.values(), 0.0])
        centre, width = np.empty((2, len(data)))
        find_peaks(row, data, map.to_states(np.linspace(*map.domain, 33)), centre, width)
        everywhere = np.full(len(data), np.inf)
        return Weights(weigh.address, row, data, -everywhere, everywhere, centre, width)

    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> np.ndarray:
        data = np.asarray(self._compiled.draw(*at.reading.values(), states, rng))
        if data.shape != states.shape:
            raise ValueError(
                f"The draw of the {self.name} reading gave shape {data.shape} for {len(states)} "
                "states. It must give one datum for each state."
            )
        return data

    def __repr__(self) -> str:
        code = hashlib.sha256(self._code).hexdigest()[:8]
        return f"CustomReading({self.name} {code}, {self.parameters}, {self.ranges})"

    def prior(self, name: str, data: Floats, map: Map) -> Prior:
        return Uniform(*self.ranges[name])


class _Compiled(NamedTuple):
    """The functions of a `CustomReading`."""

    #: The weight function, as `Weights.address` describes it.
    weigh: Any
    #: Finds the centre and the width of each datum's density.
    find_peaks: Any
    #: The log density for each row of (*parameters, y, z).
    log_densities: Any
    #: The user's log density and sampler, not compiled.
    plain: Any
    draw: Any


@functools.cache
def _compile(code: bytes, count: int) -> _Compiled:
    """Compile the pickled functions of a reading with `count` parameters."""
    log_density, draw = cloudpickle.loads(code)
    function, arguments = jitted(log_density), spread(count)

    @numba.njit(error_model="numpy")
    def log_weight(row: Any, y: float, z: float) -> float:
        value = function(*(arguments(row) + (y, z))) * 1.0
        return value if value == value else -math.inf

    def weigh(row: Any, datum: float, states: Any, masses: Any, size: int) -> None:
        for j in range(size):
            masses[j] *= math.exp(log_weight(row, states[j], datum))

    @numba.njit(error_model="numpy")
    def log_densities(rows: Floats) -> Floats:
        return np.array([log_weight(entries, entries[-2], entries[-1]) for entries in rows])

    @numba.njit(error_model="numpy", nogil=True)
    def find_peaks(row: Floats, data: Floats, grid: Floats, centre: Floats, width: Floats) -> None:
        """Climb to each weight's peak in ever shorter steps, until a step changes it little."""
        size = grid[-1] - grid[0]
        for i in range(len(data)):
            z, best, step = data[i], data[i], size
            for y in grid:
                best = y if log_weight(row, y, z) > log_weight(row, best, z) else best
            while z == z and step > 1e-6 * size:
                peak = log_weight(row, best, z)
                left, right = log_weight(row, best - step, z), log_weight(row, best + step, z)
                if not peak - min(left, right) > 0.5:
                    break
                if max(left, right) > peak:
                    best += step if right > left else -step
                step *= 0.7
            centre[i], width[i] = best, 0.7 * step

    return _Compiled(
        callback(weigh, False, SIGNATURE), find_peaks, log_densities, log_density, draw
    )
