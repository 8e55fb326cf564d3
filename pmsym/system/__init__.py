"""A state-space model with a scalar state, in its three parts.

y_0 ~ p(y_0)                     the initial distribution, `Initial`
y_i = g(θ, y_{i−1}) + σ·ε_i      the transition, a `Map` with normal noise
z_i ~ p(z_i | y_i)               the observation model, which pmsym calls the `Reading`
"""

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
    """A map, its observation model, and what is known of the initial condition.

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
        self.map = map or Quadratic()
        self.partition = partition
        self.clip = clip
        if reading is None:
            reading = Symbols(self.map, partition, **faults)
        elif not isinstance(reading, Reading):
            raise ValueError(
                f"reading must be an object such as pmsym.readings.Normal(0.1), not {reading!r}."
            )
        else:
            symbol_options = {"partition": partition, "first_symbol": first_symbol}
            symbol_options |= {name: x for name, x in faults.items() if is_unknown(x) or x}
            for name, setting in symbol_options.items():
                if setting is not None:
                    raise ValueError(
                        f"{name} applies to symbols, not to {reading.noun}. Leave it out."
                    )
        self.reading = reading
        for name, setting in reading.parameters.items():
            if not is_unknown(setting) and np.size(setting) > 1:
                raise ValueError(
                    f"{name} must be one number here. For one a datum, use StateSpace."
                )
        for name in reading.parameters:
            if name in self.map.parameters:
                raise ValueError(f"The map and the reading both have a {name!r}. Rename the map's.")
        ranges = {**self.map.parameters, "sigma": (0.0, np.inf), **reading.ranges}
        #: The names of all the parameters: the map's, then σ, then the reading's.
        self.names = list(ranges)
        #: Their lower and upper bounds, shape (2, len(names)).
        self.bounds = np.array(list(ranges.values())).T.copy()
        if first_symbol is not None and first_symbol not in range(self.alphabet):
            raise ValueError(
                f"first_symbol must be one of 0 to {self.alphabet - 1}, not {first_symbol!r}."
            )
        self.first_symbol = None if first_symbol is None else int(first_symbol)
        self.y0 = None if y0 is None else one_number("y0", y0)
        #: The initial distribution if `y0` or `init_dist` stated one, and else None.
        self.stated = self._stated_initial(init_dist)

    def _stated_initial(self, init_dist: Any) -> Initial | None:
        if self.y0 is None and init_dist is None:
            return None
        map = self.map
        n_given = sum(x is not None for x in (self.y0, init_dist, self.first_symbol))
        if n_given > 1 or map.order > 1:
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
        """The reading, for code that needs symbols. Any other reading raises ValueError."""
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
        """The cuts at one θ."""
        return self.symbols.cuts_at(theta)

    def symbols_of(self, theta: Floats, y: Floats) -> Integers:
        """The symbol of each state, without faults."""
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
        branches = len(self.map.turning_points) + 1
        one_symbol_a_branch = reading.generating and reading.alphabet == branches
        return not one_symbol_a_branch or len(self.map.parameters) > 1

    @property
    def mirrored(self) -> bool:
        """Whether y_0 is taken right of the turning point, since its mirror image fits as well."""
        return self.map.even and self.first_symbol is None and not self.stated

    @functools.cached_property
    def start(self) -> tuple[float, float]:
        """The support of the prior of y_0, in the working coordinate."""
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
        for name, setting in self.reading.parameters.items():
            if is_unknown(setting):
                raise ValueError(
                    f"{purpose} needs a number for {name}. To infer it, use estimate, or a "
                    "variable in Itinerary or Measured."
                )

    def detached(self) -> "System":
        """A copy that holds no PyMC variable, with "auto" in the place of each."""
        system, reading = copy.copy(self), copy.copy(self.reading)
        settings = reading.parameters.items()
        reading.parameters = {name: "auto" if is_unknown(x) else x for name, x in settings}
        system.reading = reading
        if any(name.startswith("cut") for name in reading.parameters):
            system.partition = "auto"
        return system

    def restarted(self) -> "System":
        """The system for a later window of the data, whose first state may be anywhere."""
        system = copy.copy(self)
        system.first_symbol = system.y0 = None
        system.stated = system.initial = Initial.uniform(*self.map.domain)
        system.start = self.map.domain
        return system

    def but(self, **changes: Any) -> "System":
        """A system of symbols like this, with some arguments changed. Faults are not kept."""
        arguments: dict[str, Any] = {
            "partition": self.partition,
            "first_symbol": self.first_symbol,
            "clip": self.clip,
            "y0": self.y0,
            "init_dist": self.stated if self.y0 is None else None,
        }
        return System(self.map, **(arguments | changes))

    def at(self, theta: Any, sigma: Any, given: Mapping[str, Any] | None = None) -> Parameters:
        """A point in parameter space. The reading keeps its settings for those not `given`."""
        given = given or {}
        reading = {name: given.get(name, x) for name, x in self.reading.parameters.items()}
        return Parameters(np.array(theta, dtype=float), sigma, reading)

    def split(self, vector: Floats) -> Parameters:
        """The point in parameter space for a vector in the order of `names`."""
        named = dict(zip(self.names, vector.tolist(), strict=True))
        return self.at([named[name] for name in self.map.parameters], named["sigma"], named)

    def cells(self, symbols: Integers) -> Cells:
        """The cell of each site: of the d initial values, and then of each symbol."""
        # The table has a row for each symbol, then one for y_0, and one for the states before it.
        initial, earlier = self.alphabet, self.alphabet + 1
        outer = self.map.domain if self.clip else (-np.inf, np.inf)
        ends = np.array([outer[0], *self.cuts, outer[1]])
        lower = np.array([*ends[:-1], self.start[0], self.map.domain[0]])
        upper = np.array([*ends[1:], self.start[1], self.map.domain[1]])
        branch = np.searchsorted(self.map.turning_points, lower, side="right")
        branch[branch != np.searchsorted(self.map.turning_points, upper, side="left")] = -1
        if self.map.moving:
            branch[:] = -1
        if self.moving:
            # The cuts are not known here, so only its branch confines a state.
            branch[:initial] = range(self.alphabet)
            lower[:initial], upper[:initial] = outer
            branch[initial] = -1 if self.first_symbol is None else self.first_symbol
        if self.y0 is not None:
            upper[initial] = np.nextafter(lower[initial], np.inf)
            branch[initial] = -1
        before = [earlier] * (self.map.order - 1) + [initial]
        return Cells(np.concatenate([before, symbols], dtype=np.int8), lower, upper, branch)

    def sites(
        self, symbols: Integers, sigma: float | Floats, window: Floats | None = None
    ) -> Sites:
        """Each site's cell, intersected with `window`, and the σ of the step into it."""
        cells = self.cells(symbols)
        lower, upper = cells.lower[cells.index], cells.upper[cells.index]
        if window is not None:
            lower, upper = np.maximum(lower, window[0]), np.minimum(upper, window[1])
        noise = np.pad(np.broadcast_to(sigma, len(symbols)), (self.map.order, 0), mode="edge")
        return Sites(lower, upper, cells.branch[cells.index], noise.astype(float))
