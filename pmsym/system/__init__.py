"""A state-space model in three parts: the first state, the map and the reading."""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmsym._common import Floats, Integers, one_number
from pmsym.maps import Map, Quadratic
from pmsym.readings import Parameters, Reading, Symbols
from pmsym.readings.base import is_unknown
from pmsym.system.initial import Initial
from pmsym.system.sites import Cells, Sites


class System:
    """A map, its reading, and what is known of the initial condition.

    The arguments are those of `pmsym.CensoredOrbit`. By default the `reading` is `Symbols`, made
    from the partition and from `faults`.
    """

    def __init__(
        self,
        map: Map | None = None,
        partition: Any = None,
        first_symbol: int | None = None,
        clip: bool = False,
        *,
        reading: Reading | None = None,
        y0: float | None = None,
        init_dist: Any = None,
        **faults: Any,
    ) -> None:
        if map is not None and not isinstance(map, Map):
            raise ValueError(
                f"map must be a map object, such as pmsym.Logistic(), not {map!r}. A LearnedMap "
                "serves only estimate, estimate_many and backtest, and through its prior a model."
            )
        self.map, self.partition, self.clip = map or Quadratic(), partition, clip
        if reading is None:
            reading = Symbols(self.map, partition, **faults)
        elif not isinstance(reading, Reading):
            raise ValueError(
                f"reading must be an object such as pmsym.readings.Normal(0.1), not {reading!r}."
            )
        else:
            given = {"partition": partition, "first_symbol": first_symbol}
            given |= {name: x for name, x in faults.items() if is_unknown(x) or x}
            for name in [name for name, setting in given.items() if setting is not None]:
                raise ValueError(f"{name} applies to symbols, not to {reading.noun}. Leave it out.")
        self.reading = reading
        for name in [
            k for k, x in reading.parameters.items() if not is_unknown(x) and np.size(x) > 1
        ]:
            raise ValueError(f"{name} must be one number here. For one a datum, use StateSpace.")
        for name in set(self.map.parameters) & set(reading.parameters):
            raise ValueError(f"The map and the reading both have a {name!r}. Rename the map's.")
        ranges = {**self.map.parameters, "sigma": (0.0, np.inf), **reading.ranges}
        #: The name of each parameter in a vector of them all, and their lower and upper ends.
        self.names, self.bounds = list(ranges), np.array(list(ranges.values())).T.copy()
        if first_symbol is not None and first_symbol not in range(self.alphabet):
            raise ValueError(
                f"first_symbol must be one of 0 to {self.alphabet - 1}, not {first_symbol!r}."
            )
        self.first_symbol = None if first_symbol is None else int(first_symbol)
        self.y0 = None if y0 is None else one_number("y0", y0)
        #: The first state's law, if it was stated.
        self.stated = self._stated_initial(init_dist)

    def _stated_initial(self, init_dist: Any) -> Initial | None:
        map, count = self.map, sum(x is not None for x in (self.y0, init_dist, self.first_symbol))
        if self.y0 is None and init_dist is None:
            return None
        if count > 1 or map.order > 1:
            raise ValueError(
                "Give only one of y0, init_dist and first_symbol, and the first two only for a "
                "one-dimensional map."
            )
        if self.y0 is None:
            return init_dist if isinstance(init_dist, Initial) else Initial.tabulate(init_dist, map)
        map.check_start(self.y0)
        return Initial.uniform(*map.to_working(np.full(2, self.y0)).tolist())

    @property
    def symbols(self) -> Symbols:
        """The reading, where it must give symbols."""
        if not isinstance(self.reading, Symbols):
            raise ValueError(f"This needs symbols, and the data are {self.reading.noun}.")
        return self.reading

    @property
    def alphabet(self) -> int:
        """The number of different symbols."""
        return self.symbols.alphabet

    @property
    def cuts(self) -> Floats:
        """The cuts; at a typical θ if they are `moving`."""
        return self.symbols.cuts

    @property
    def moving(self) -> bool:
        """Whether the cuts are turning points that move with θ."""
        return isinstance(self.reading, Symbols) and self.reading.moving

    def cuts_at(self, theta: Floats) -> Floats:
        """Give the cuts at one θ."""
        return self.symbols.cuts_at(theta)

    def symbols_of(self, theta: Floats, y: Floats) -> Integers:
        """Give the cell of each state."""
        return np.searchsorted(self.cuts_at(theta), y, side="right").astype(np.int8)

    @property
    def perfect(self) -> bool:
        """Whether the data are faultless symbols that name each step's inverse branch.

        With a uniform first state, that is the paper's setting: the orbit can be pulled back
        exactly, and sampled along with θ.
        """
        reading = self.reading
        if not isinstance(reading, Symbols) or reading.faulty or self.stated:
            return False
        return not self.map.logarithmic and (reading.generating or self.map.order > 1)

    @property
    def multimodal(self) -> bool:
        """Whether the likelihood may be zero, or jagged, on both sides of a peak in θ."""
        reading = self.reading
        if not isinstance(reading, Symbols) or self.stated or "cut_error" in reading.parameters:
            return True
        natural = reading.generating and reading.alphabet == len(self.map.turning_points) + 1
        return not natural or len(self.map.parameters) > 1

    @property
    def mirrored(self) -> bool:
        """Whether y_0 is taken right of the turning point, since its mirror image fits as well."""
        return self.map.even and self.first_symbol is None and not self.stated

    @functools.cached_property
    def start(self) -> tuple[float, float]:
        """The interval on which y_0 lies."""
        lower, upper = self.map.domain
        if self.stated:
            return self.stated.lower, self.stated.upper
        if self.mirrored:
            return self.map.turning_points[0], upper
        if self.first_symbol is None or self.first_is_datum:
            return lower, upper
        ends = [lower, *self.map.to_working(self.cuts).tolist(), upper]
        return ends[self.first_symbol], ends[self.first_symbol + 1]

    @property
    def first_is_datum(self) -> bool:
        """Whether y_0's symbol is known but its cell is not fixed, so that it is evidence too."""
        return self.first_symbol is not None and (self.moving or len(self.reading.parameters) > 2)

    @functools.cached_property
    def initial(self) -> Initial:
        """The prior of y_0."""
        return self.stated or Initial.uniform(*self.start)

    def require_known(self, purpose: str) -> None:
        """Refuse a reading with a parameter that is not a number."""
        for name in [name for name, x in self.reading.parameters.items() if is_unknown(x)]:
            raise ValueError(
                f"{purpose} needs a number for {name}. To infer it, use estimate, or a variable in "
                "Itinerary or Measured."
            )

    def detached(self) -> "System":
        """Give a copy that holds no PyMC variable, with "auto" in the place of each."""
        system, reading = copy.copy(self), copy.copy(self.reading)
        settings = reading.parameters.items()
        reading.parameters = {name: "auto" if is_unknown(x) else x for name, x in settings}
        system.reading = reading
        if any(name.startswith("cut") for name in reading.parameters):
            system.partition = "auto"
        return system

    def restarted(self) -> "System":
        """Give the system for a later stretch of the data, whose first state may be anywhere."""
        system = copy.copy(self)
        system.first_symbol = system.y0 = None
        system.stated = system.initial = Initial.uniform(*self.map.domain)
        system.start = self.map.domain
        return system

    def but(self, **changes: Any) -> "System":
        """Give the same system of symbols, with other arguments where they are given."""
        own = {name: getattr(self, name) for name in ("partition", "first_symbol", "clip", "y0")}
        own["init_dist"] = self.stated if self.y0 is None else None
        return System(self.map, **{**own, **changes})

    def at(self, theta: Any, sigma: Any, given: Mapping[str, Any] | None = None) -> Parameters:
        """Give the parameters, with the reading's own settings for those that are not `given`."""
        own = {name: (given or {}).get(name, x) for name, x in self.reading.parameters.items()}
        return Parameters(np.array(theta, dtype=float), sigma, own)

    def split(self, vector: Floats) -> Parameters:
        """Give the parameters in a vector that follows `names`."""
        named = dict(zip(self.names, vector.tolist(), strict=True))
        return self.at([named[name] for name in self.map.parameters], named["sigma"], named)

    def cells(self, symbols: Integers) -> Cells:
        """Give the cells of the initial values and of each symbol."""
        outer = self.map.domain if self.clip else (-np.inf, np.inf)
        ends = np.array([outer[0], *self.cuts, outer[1]])
        lower = np.array([*ends[:-1], self.start[0], self.map.domain[0]])
        upper = np.array([*ends[1:], self.start[1], self.map.domain[1]])
        branch = np.searchsorted(self.map.turning_points, lower, side="right")
        branch[branch != np.searchsorted(self.map.turning_points, upper, side="left")] = -1
        if self.map.moving:
            branch[:] = -1
        if self.moving:
            branch[:-2] = range(self.alphabet)
            lower[:-2], upper[:-2] = outer
            branch[-2] = -1 if self.first_symbol is None else self.first_symbol
        if self.y0 is not None:
            upper[-2], branch[-2] = np.nextafter(lower[-2], np.inf), -1
        before = [self.alphabet + 1] * (self.map.order - 1) + [self.alphabet]
        return Cells(np.concatenate([before, symbols], dtype=np.int8), lower, upper, branch)

    def sites(
        self, symbols: Integers, sigma: float | Floats, window: Floats | None = None
    ) -> Sites:
        """Write out each site's cell, narrowed to `window`, and the noise of the step into it."""
        cells = self.cells(symbols)
        lower, upper = cells.lower[cells.index], cells.upper[cells.index]
        if window is not None:
            lower, upper = np.maximum(lower, window[0]), np.minimum(upper, window[1])
        noise = np.pad(np.broadcast_to(sigma, len(symbols)), (self.map.order, 0), mode="edge")
        return Sites(lower, upper, cells.branch[cells.index], noise.astype(float))
