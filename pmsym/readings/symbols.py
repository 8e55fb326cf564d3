"""The observation model for symbols: which cell of a partition the state fell in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pmsym._common import Booleans, Floats, Integers, one_number
from pmsym.files.arrays import MISSING, as_symbols
from pmsym.maps import Map
from pmsym.readings.base import Parameters, Reading, is_auto, is_unknown, is_variable
from pmsym.readings.priors import LogUniform, MostlySmall, Prior, Uniform
from pmsym.readings.weights import Weights, shared_callback

#: Readout noise is taken never to reach further than this many sd.
_TAIL = 12.0


@dataclass(frozen=True)
class Partition:
    """Cells between cuts, with the symbols 0, 1, 2, … from left to right.

    A value on a cut belongs to the cell on its right. For `pmsym.Itinerary`, a cut may be a PyMC
    variable.

    Examples
    --------
    >>> pmsym.simulate(-1.8, 0.3, 6, partition=pmsym.Partition(cuts=[-0.3, 0.5])).symbols.tolist()
    [2, 1, 2, 0, 2, 1]
    """

    cuts: Sequence[Any]

    def __post_init__(self) -> None:
        given = self.cuts if isinstance(self.cuts, list | tuple) else [self.cuts]
        if any(map(is_unknown, given)):
            cuts = tuple(cut if is_unknown(cut) else one_number("A cut", cut) for cut in given)
        else:
            values = np.atleast_1d(np.asarray(self.cuts, dtype=float))
            ordered = values.ndim == 1 and np.isfinite(values).all() and (np.diff(values) > 0).all()
            cuts = tuple(values.tolist()) if ordered else ()
        if not 0 < len(cuts) < 100:
            raise ValueError(f"cuts must be 1 to 99 finite, increasing numbers, not {self.cuts}.")
        object.__setattr__(self, "cuts", cuts)


class Symbols(Reading):
    """The cell in which the state lies, after normal `readout_noise` has been added to it.

    With probability `flip_rate` that is then misread as any one of the other cells. With no
    partition the cuts are the map's turning points, which may be `moving` with θ. A cut that is
    not a number is the parameter `cut`, or `cut0`, `cut1`, … among several. `cut_error` is added
    to every cut.
    """

    name = noun = "symbols"
    noises = ("flip_rate", "readout_noise")
    discrete = True
    least_sigma = 1e-7

    def __init__(
        self,
        map: Map,
        partition: Any = None,
        flip_rate: Any = 0.0,
        readout_noise: Any = 0.0,
        cut_error: Any = None,
    ) -> None:
        if is_variable(partition):
            partition = Partition([partition])
        if not (partition is None or is_auto(partition) or isinstance(partition, Partition)):
            raise ValueError(f"partition must be pmsym.Partition(cuts=[...]), not {partition!r}.")
        ends, turning_points = (
            map.to_states(np.array(x)) for x in (map.domain, map.turning_points)
        )
        cuts = (
            ["auto"]
            if is_auto(partition)
            else partition.cuts
            if partition
            else turning_points.tolist()
        )
        if not cuts:
            raise ValueError(
                f"The {map.name} map has no turning point to cut it at. Give partition= (--cuts), "
                "or a reading."
            )
        self.map, self.alphabet = map, len(cuts) + 1
        #: The cuts as a saved file holds them.
        self.stated_cuts = ["auto" if is_unknown(cut) else cut for cut in cuts]
        self.moving = map.moving and partition is None
        #: The cuts; the middle of the domain for one that is a parameter.
        self.cuts = np.array([ends.mean() if is_unknown(cut) else cut for cut in cuts])
        if self.cuts.min() <= ends[0] or self.cuts.max() >= ends[1]:
            raise ValueError(
                f"The cuts {self.cuts.tolist()} must lie inside the domain of the "
                f"{map.name} map, {tuple(ends.tolist())}. Give them in the map's units."
            )
        is_probability = isinstance(flip_rate, Real) and 0 <= float(flip_rate) < 0.5
        if not (is_probability or is_unknown(flip_rate)):
            raise ValueError(
                f"flip_rate is a probability from 0 to below 0.5 (0.01 for 1%), not {flip_rate!r}."
            )
        if not is_unknown(readout_noise):
            readout_noise = one_number("readout_noise", readout_noise)
            if not 0 <= readout_noise < np.inf:
                raise ValueError(
                    f"readout_noise is a standard deviation, so it cannot be {readout_noise:g}. "
                    "Give a finite number that is not negative."
                )
        self._free = {
            f"cut{k}" if len(cuts) > 1 else "cut": k
            for k, cut in enumerate(cuts)
            if is_unknown(cut)
        }
        self.parameters = {
            "flip_rate": flip_rate if is_unknown(flip_rate) else float(flip_rate),
            "readout_noise": readout_noise,
            **{name: cuts[k] for name, k in self._free.items()},
            **({} if cut_error is None else {"cut_error": cut_error}),
        }
        self.ranges = dict.fromkeys(self.parameters, (-np.inf, np.inf))
        self.ranges |= dict.fromkeys(self._free, (float(ends[0]), float(ends[1])))
        self.ranges |= {"flip_rate": (0.0, 0.5), "readout_noise": (0.0, np.inf)}
        #: Whether a symbol can be anything but the state's cell between known cuts.
        self.faulty = any(is_unknown(x) or x != 0 for x in self.parameters.values())
        #: Whether each symbol names the branch, and so the inverse branch, of its state.
        self.generating = partition is None or (
            not map.moving and not self._free and set(turning_points) <= set(self.cuts)
        )

    def cuts_at(self, theta: Floats, values: dict[str, float] | None = None) -> Floats:
        """The cuts at one θ, and at the `values` of the reading's parameters."""
        cuts = self.map.to_states(self.map.turning_points_at(theta)) if self.moving else self.cuts
        if values and len(values) > 2:
            cuts = cuts.copy()
            cuts[list(self._free.values())] = [values[name] for name in self._free]
            cuts += values.get("cut_error", 0.0)
        return cuts

    def error_rate(self, at: Parameters) -> float:
        """The probability of a wrong symbol, for a state half the map's scale from a cut."""
        distance = 0.5 * self.map.scale / (at.reading["readout_noise"] + 1e-300)
        return at.reading["flip_rate"] + 0.5 * math.erfc(distance / math.sqrt(2))

    def check(self, data: Any, source: str = "symbols") -> Integers:
        return as_symbols(data, self.alphabet, source)

    def possible(self, data: np.ndarray) -> Booleans:
        return (data >= 0) & (data < self.alphabet) & (data == np.round(data))

    def missing(self, data: np.ndarray) -> Booleans:
        return data == MISSING

    def weights(self, at: Parameters, data: Integers, map: Map) -> Weights:
        cuts = self.cuts_at(at.theta, at.reading)
        flip_rate, readout_sd = at.reading["flip_rate"], at.reading["readout_noise"]
        ends = np.array([-np.inf, *cuts, np.inf])
        margin = np.inf if flip_rate else _TAIL * readout_sd
        lower, upper = ends[:-1] - margin, ends[1:] + margin
        if not (ends[1:] >= ends[:-1]).all():
            lower = upper = ends * np.nan
        # Without a fault, the weight is 1 all over the range, as it is for a missing symbol.
        values = np.where((data == MISSING) | (flip_rate == readout_sd == 0), np.nan, data)
        flat = np.full(len(data), np.inf)
        row = np.array([flip_rate, flip_rate / len(cuts), readout_sd, *ends])
        address = shared_callback(_weigh).address
        return Weights(
            address, row, values, lower.take(data), upper.take(data), flat, flat, cuts, readout_sd
        )

    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> Integers:
        flip_rate, readout_sd = at.reading["flip_rate"], at.reading["readout_noise"]
        count = len(states)
        noisy = states + readout_sd * rng.standard_normal(count) if readout_sd else states
        symbols = np.searchsorted(self.cuts_at(at.theta, at.reading), noisy, side="right")
        if flip_rate:
            shift = rng.integers(1, self.alphabet, count) * (rng.random(count) < flip_rate)
            symbols = (symbols + shift) % self.alphabet
        return symbols.astype(np.int8)

    def wrong(self, at: Parameters, orbits: Floats, data: Integers) -> Booleans:
        """Which symbols differ from the cell of their state, shape (orbits, n)."""
        cells = np.searchsorted(self.cuts_at(at.theta, at.reading), orbits, side="right")
        return (cells != data) & (data != MISSING)

    def prior(self, name: str, data: Integers, map: Map) -> Prior:
        if name == "readout_noise":
            return LogUniform(1e-3 * map.scale, 0.5 * map.scale)
        return MostlySmall(0.0, 0.5) if name == "flip_rate" else Uniform(*self.ranges[name])


def _weigh(row: Any, datum: float, states: Any, masses: Any, count: int) -> None:
    """Multiply each mass by P(symbol | state).

    `row` holds the flip rate, the probability of each wrong symbol, the readout sd, and the cells'
    ends.
    """
    p_wrong, readout_sd = row[1], row[2]
    lower, upper = row[3 + int(datum)], row[4 + int(datum)]
    contrast = 1.0 - row[0] - p_wrong
    for j in range(count):
        below, above = states[j] - lower, upper - states[j]
        p_inside = 1.0 if below >= 0.0 and above > 0.0 else 0.0
        if -_TAIL * readout_sd < min(below, above) < 8.0 * readout_sd:
            near, far = min(below, above), max(below, above)
            p_inside = 0.5 * math.erfc(-near / (math.sqrt(2.0) * readout_sd))
            if far < _TAIL * readout_sd - min(near, 0.0):
                p_inside -= 0.5 * math.erfc(far / (math.sqrt(2.0) * readout_sd))
        masses[j] *= p_wrong + contrast * p_inside
