"""The coarsest reading: which cell of a partition the state fell in."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsym._checks import flip_probability
from pmsym._typing import Floats, Integers
from pmsym.maps import Map
from pmsym.readings.base import Parameters, Reading, is_auto, is_variable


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


class Symbols(Reading):
    """The state's cell, which with probability `flip_rate` is misread as any one of the others.

    With no partition the cuts are the map's turning points, which may be `moving` with θ.
    """

    ranges = {"flip_rate": (0.0, 0.5)}

    def __init__(self, map: Map, partition: Partition | None, flip_rate: Any = 0.0) -> None:
        if partition is not None and not isinstance(partition, Partition):
            raise ValueError(f"partition must be pmsym.Partition(cuts=[...]), not {partition!r}.")
        self.map, self.partition = map, partition
        self.cuts = np.array(partition.cuts if partition else map.turning_points)
        self.moving = map.moving and partition is None
        self.alphabet = len(self.cuts) + 1
        if self.cuts[0] <= map.domain[0] or self.cuts[-1] >= map.domain[1]:
            raise ValueError(
                f"The cuts {self.cuts.tolist()} must lie inside the domain of the "
                f"{map.name} map, {map.domain}. Give them in the map's units."
            )
        unknown = is_auto(flip_rate) or is_variable(flip_rate)
        self.parameters = {"flip_rate": flip_rate if unknown else flip_probability(flip_rate)}
        #: Whether a symbol can differ from the state's cell.
        self.faulty = unknown or flip_rate > 0

    def cuts_at(self, theta: Floats) -> Floats:
        """Give the cuts at one θ."""
        return self.map.turning_points_at(theta) if self.moving else self.cuts

    def cells_of(self, theta: Floats, states: Floats) -> Integers:
        """Give the cell of each state."""
        return np.searchsorted(self.cuts_at(theta), states, side="right").astype(np.int8)

    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> Integers:
        symbols, count = self.cells_of(at.theta, states), len(states)
        if rate := at.reading["flip_rate"]:
            shift = rng.integers(1, self.alphabet, count) * (rng.random(count) < rate)
            symbols = (symbols + shift) % self.alphabet
        return symbols
