"""Partitions, and a map together with the partition through which it is seen."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmsym._typing import Floats, Integers
from pmsym.maps.base import Map
from pmsym.maps.parabolas import Quadratic


@dataclass(frozen=True)
class Partition:
    """Cells between cuts, with the symbols 0, 1, 2, … from left to right.

    A value on a cut belongs to the cell on its right.
    """

    cuts: Sequence[float]

    def __post_init__(self) -> None:
        cuts = np.atleast_1d(np.asarray(self.cuts, dtype=float))
        ordered = cuts.ndim == 1 and np.isfinite(cuts).all() and (np.diff(cuts) > 0).all()
        if not ordered or not 0 < len(cuts) < 100:
            raise ValueError(f"cuts must be 1 to 99 finite, increasing numbers, not {self.cuts}.")
        object.__setattr__(self, "cuts", tuple(cuts.tolist()))


class Cells(NamedTuple):
    """The cell of each site of an orbit: site i has the entry ``index[i]`` of the other fields.

    `lap` is −1 for a cell that covers several laps.
    """

    index: Integers  # type: ignore[assignment]
    lower: Floats
    upper: Floats
    lap: Integers


class Sites(NamedTuple):
    """The cell and the noise of each site, written out for the samplers."""

    lower: Floats
    upper: Floats
    lap: Integers
    sigma: Floats


class System:
    """A map, its partition, and what is known of the initial condition.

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
    """

    def __init__(
        self,
        map: Map | None = None,
        partition: Partition | None = None,
        first_symbol: int | None = None,
        clip: bool = False,
    ) -> None:
        if map is not None and not isinstance(map, Map):
            raise ValueError(f"map must be a map object, such as pmsym.Logistic(), not {map!r}.")
        if partition is not None and not isinstance(partition, Partition):
            raise ValueError(f"partition must be pmsym.Partition(cuts=[...]), not {partition!r}.")
        self.map = map or Quadratic()
        self.partition = partition
        self.clip = clip
        self.cuts = np.array(partition.cuts if partition else self.map.turning_points)
        self.moving = self.map.moving and partition is None
        self.alphabet = len(self.cuts) + 1
        lower, upper = self.map.domain
        if self.cuts[0] <= lower or self.cuts[-1] >= upper:
            raise ValueError(
                f"The cuts {self.cuts.tolist()} must lie inside the domain of the "
                f"{self.map.name} map, {self.map.domain}. Give them in the map's units."
            )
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

    def cuts_at(self, theta: Floats) -> Floats:
        """Give the cuts at one θ."""
        return self.map.turning_points_at(theta) if self.moving else self.cuts

    def symbols_of(self, theta: Floats, y: Floats) -> Integers:
        """Give the symbol of each state."""
        return np.searchsorted(self.cuts_at(theta), y, side="right").astype(np.int8)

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
