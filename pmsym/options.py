"""The options of a fit, as one frozen object."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from pmsym._common import whole_number
from pmsym.learned.map import LearnedMap
from pmsym.maps import Map
from pmsym.readings import Partition, Reading
from pmsym.system import System


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The keyword arguments of `pmsym.estimate`, which documents them."""

    sigma: Any = None
    flip_rate: float | Literal["auto"] = 0.0
    readout_noise: float | Literal["auto"] = 0.0
    reading: Reading | None = None
    ranges: Mapping[str, tuple[float, float]] | None = None
    robust: bool | None = None
    map: Map | LearnedMap | None = None
    covariates: Any = None
    partition: Partition | Literal["auto"] | None = None
    first_symbol: int | None = None
    y0: float | None = None
    init_dist: Any = None
    clip: bool = False
    levels: int = 3
    epsilon: float | None = None
    draws: int | None = None
    tune: int | None = None
    chains: int = 4
    cores: int | None = None
    keep_orbit: bool | None = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", whole_number("levels", self.levels, 0))
        if self.cores is not None:
            whole_number("cores", self.cores, 1)

    @functools.cached_property
    def system(self) -> System:
        """The known map, with its observation model and its first state."""
        return System(
            self.map,  # type: ignore[arg-type]
            self.partition,
            self.first_symbol,
            self.clip,
            reading=self.reading,
            y0=self.y0,
            init_dist=self.init_dist,
            flip_rate=self.flip_rate,
            readout_noise=self.readout_noise,
        )

    def stated(self, other_than: Iterable[str]) -> list[str]:
        """The names of the other options that are not at their defaults."""

        def is_default(given: Any, default: Any) -> bool:
            return given is default or bool(np.isscalar(given) and given == default)

        others = [field for field in fields(self) if field.name not in other_than]
        return [x.name for x in others if not is_default(getattr(self, x.name), x.default)]
