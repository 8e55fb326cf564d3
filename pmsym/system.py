"""A state-space model in three parts: the first state, the map and the reading."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmsym._typing import Floats, Integers
from pmsym.maps import Map, Quadratic
from pmsym.readings import Parameters, Partition, Symbols
from pmsym.sites import Cells, Sites


class System:
    """A map, its reading, and what is known of the initial condition.

    Parameters
    ----------
    map
        By default the quadratic map.
    partition
        By default the cuts are the map's turning points.
    first_symbol
        The cell of y_0, where it is known.
    clip
        Whether the outer cells end with the domain.
    **faults
        The parameters of `Symbols`.
    """

    def __init__(
        self,
        map: Map | None = None,
        partition: Partition | None = None,
        first_symbol: int | None = None,
        clip: bool = False,
        **faults: Any,
    ) -> None:
        if map is not None and not isinstance(map, Map):
            raise ValueError(f"map must be a map object, such as pmsym.Logistic(), not {map!r}.")
        self.map, self.partition, self.clip = map or Quadratic(), partition, clip
        self.reading = reading = Symbols(self.map, partition, **faults)
        self.cuts, self.moving, self.alphabet = reading.cuts, reading.moving, reading.alphabet
        self.cuts_at, self.symbols_of = reading.cuts_at, reading.cells_of
        ranges = {**self.map.parameters, "sigma": (0.0, self.map.scale), **reading.ranges}
        #: The name of each parameter in a vector of them all, and their lower and upper ends.
        self.names, self.bounds = list(ranges), np.array(list(ranges.values())).T.copy()
        if first_symbol is not None and first_symbol not in range(self.alphabet):
            raise ValueError(
                f"first_symbol must be one of 0 to {self.alphabet - 1}, not {first_symbol!r}."
            )
        self.first_symbol = None if first_symbol is None else int(first_symbol)

    @property
    def mirrored(self) -> bool:
        """Whether y_0 is taken right of the turning point, since its mirror image fits as well."""
        return self.map.even and self.first_symbol is None

    @functools.cached_property
    def start(self) -> tuple[float, float]:
        """The interval on which y_0 is uniform."""
        lower, upper = self.map.domain
        if self.mirrored:
            return self.map.turning_points[0], upper
        if self.first_symbol is None or self.moving:
            return lower, upper
        ends = [lower, *self.cuts.tolist(), upper]
        return ends[self.first_symbol], ends[self.first_symbol + 1]

    def at(self, theta: Any, sigma: Any, given: Mapping[str, Any] | None = None) -> Parameters:
        """Give the parameters, with the reading's own settings for those that are not `given`."""
        own = {name: (given or {}).get(name, x) for name, x in self.reading.parameters.items()}
        return Parameters(np.array(theta, dtype=float), sigma, own)

    def split(self, vector: Floats) -> Parameters:
        """Give the parameters in a vector that follows `names`."""
        named = dict(zip(self.names, vector.tolist(), strict=True))
        return self.at([named[name] for name in self.map.parameters], named["sigma"], named)

    def require_generating(self) -> None:
        """Refuse a one-dimensional system whose symbols do not name the branch of each step."""
        if self.partition is None or self.map.order > 1:
            return
        if self.map.moving:
            raise ValueError(
                f"The turning points of the {self.map.name} map move with its parameters, so no "
                "fixed cuts can contain them. Leave the partition out."
            )
        missed = [point for point in self.map.turning_points if point not in self.cuts]
        if missed:
            raise ValueError(
                f"The cuts {self.cuts.tolist()} miss the turning point {missed[0]:g}, so a symbol "
                "does not say which branch the orbit took, and many orbits spell one sequence. "
                "Add a cut there; if a threshold is only slightly off, leave the cuts out and "
                "allow for wrong symbols with flip_rate='auto' (--flip-rate auto)."
            )

    def cells(self, symbols: Integers) -> Cells:
        """Give the cells of the initial values and of each symbol."""
        self.require_generating()
        outer = self.map.domain if self.clip else (-np.inf, np.inf)
        ends = np.array([outer[0], *self.cuts, outer[1]])
        lower = np.array([*ends[:-1], self.start[0], self.map.domain[0]])
        upper = np.array([*ends[1:], self.start[1], self.map.domain[1]])
        lap = np.searchsorted(self.map.turning_points, lower, side="right")
        lap[lap != np.searchsorted(self.map.turning_points, upper, side="left")] = -1
        if self.moving:
            lower[:-2], upper[:-2] = outer
            lap[-2] = -1 if self.first_symbol is None else self.first_symbol
        before = [self.alphabet + 1] * (self.map.order - 1) + [self.alphabet]
        return Cells(np.concatenate([before, symbols], dtype=np.int8), lower, upper, lap)

    def sites(
        self, symbols: Integers, sigma: float | Floats, window: Floats | None = None
    ) -> Sites:
        """Write out each site's cell, narrowed to `window`, and the noise of the step into it."""
        cells = self.cells(symbols)
        lower, upper = cells.lower[cells.index], cells.upper[cells.index]
        if window is not None:
            lower, upper = np.maximum(lower, window[0]), np.minimum(upper, window[1])
        noise = np.pad(np.broadcast_to(sigma, len(symbols)), (self.map.order, 0), mode="edge")
        return Sites(lower, upper, cells.lap[cells.index], noise.astype(float))
