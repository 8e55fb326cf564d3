"""The result of a fit."""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmsym._common import Floats, Integers, Notice, Seed
from pmsym._compat.traces import Groups, Trace, make_trace
from pmsym.analysis import forecasts
from pmsym.analysis.dynamics import Dynamics
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.known_map import KnownMap
from pmsym.files.clock import Clock, describe, times_at
from pmsym.learned.map import LearnedMap
from pmsym.maps import Map
from pmsym.readings import Reading, Symbols
from pmsym.results.kinds import Kind, kind_of
from pmsym.results.table import Text
from pmsym.results.verdict import robust_leads
from pmsym.signals.return_maps import ReturnMap
from pmsym.system import System
from pmsym.system.initial import Initial
from pmsym.timeseries.alignment import Timeline

#: How many draws of the answer that allows for faults are asked questions. Each costs a filter.
_QUOTED_DRAWS = 400
#: What earlier formats may lack, and a report leaves out where it is None.
OPTIONAL = (
    "robust",
    "check",
    "baseline",
    "outliers",
    "derived",
    "outlook",
    "log_evidence",
    "learned",
)


@dataclass(eq=False, repr=False)
class Result:
    """A checked posterior with its report, from `pmsym.estimate`, `pmsym.assess` or `pmsym.load`.

    Attributes
    ----------
    symbols
        The symbols that were fitted; with a reading, the values or counts, which are also `data`.
    map
        The map; None for a `StateSpace`, and for a `CustomMap` loaded from a file.
    parameters
        For each parameter and any initial condition: `mode`, `mean`, `sd`, `median`, `lower`,
        `upper`, `ess` and `r_hat`, with None for what does not apply.
    admissible
        The range of θ that has an exact orbit, where that applies.
    warnings
        Each with a `code` and a `message`.
    notes
        What a reader of the table should know besides.
    settings
        What the fit used, defaults filled in.
    seed
        The seed that repeats the fit.
    groups
        The groups of `idata`, as xarray datasets.
    levels
        The trace of each level of the zoom.
    backward
        What `pmsym.backward_map` gave.
    wrong_probability
        With a flip rate, the probability that each symbol is wrong.
    return_map
        If the symbols came from a series, how.
    reading, initial
        The reading, unless the data are symbols, and the table of any `init_dist`.
    robust
        The answer that allows for faults, if it was made: `parameters`, with summaries as above;
        `explanations`, the probability of `none` and of each fault; each fault's size in `sizes`;
        `evidence_against_perfect`, a Bayes factor; and `n`, the number of symbols used.
    robust_draws
        Draws from that answer.
    check
        Whether the check of fit `passed`, and its `p_value`.
    derived
        What `pmsym.derive` gives.
    outlook
        The forecast's `horizon`, and for the next five data their `probabilities`, or their
        `median`, `lower` and `upper`.
    log_evidence
        The log marginal likelihood under the fit's priors; None for a map of higher order.
    map_fingerprint
        In a result that was loaded, what its file knows the map by.
    baseline
        The best model with no nonlinear dynamics: its `name` and `log_evidence`; the map's `lead`
        over that, by the `score` that is fair to it; and the `winner`, which is "map", "baseline"
        or "neither".
    outliers
        If the model cannot explain some data: their `positions`, from 1; the `parameters`,
        `derived` and `baseline` of a fit without them; and whether the `verdict_changes`.
    column, clock, labels
        If the data were a pandas Series: its name, what gives `times`, and its index in the order
        of time.
    learned
        For a `LearnedMap`: the `verdict`, which is "chaotic", "not chaotic" or "cannot tell"; the
        `reading`; the probability that the map is `curved`; for each of its `inputs`, the
        probability that it `matters`; and the two `noises`, as shares of the series' sd.
    system_draws
        For an assessed `CensoredOrbit`, `Itinerary` or `Measured`: θ, σ and the reading's
        parameters at each draw, whatever variables they were computed from.
    attached
        For an assessed model, its dynamics with the draws. No file holds these.

    Examples
    --------
    >>> import pmsym
    >>> result = pmsym.estimate(pmsym.simulate(-1.8, 0.3, 500).symbols, 1, sigma=0)
    >>> round(result.parameters["theta"]["mean"], 1)
    -1.8
    """

    symbols: Integers | Floats
    map: Map | LearnedMap | Dynamics | None
    parameters: dict[str, dict[str, Any]]
    admissible: tuple[float, float] | None
    warnings: list[Notice]
    notes: list[str]
    settings: dict[str, Any]
    seed: int
    groups: Groups
    levels: list[Trace] = field(default_factory=list)
    backward: xr.Dataset | None = None
    wrong_probability: Floats | None = None
    return_map: ReturnMap | None = None
    reading: Reading | None = None
    initial: Initial | None = None
    robust: dict[str, Any] | None = None
    robust_draws: xr.Dataset | None = None
    check: dict[str, Any] | None = None
    derived: dict[str, Any] | None = None
    outlook: dict[str, Any] | None = None
    log_evidence: float | None = None
    map_fingerprint: dict[str, Any] | None = None
    baseline: dict[str, Any] | None = None
    outliers: dict[str, Any] | None = None
    column: str | None = None
    clock: Clock | None = None
    learned: dict[str, Any] | None = None
    labels: pd.Index | None = None
    system_draws: xr.Dataset | None = None
    attached: Fitted | None = None

    @functools.cached_property
    def idata(self) -> Trace:
        """The posterior's trace."""
        return make_trace(self.groups)

    @property
    def kind(self) -> Kind:
        """What depends on whether the map was known, learned or declared by the user."""
        return kind_of(self.settings)

    @property
    def system(self) -> System:
        """The known map, its reading and its first state."""
        return self.kind.system(self)

    @property
    def data(self) -> np.ndarray:
        """The same as `symbols`, by a name that suits values and counts too."""
        return self.symbols

    @property
    def times(self) -> pd.Index | None:
        """When each datum was taken, if the data came with a regular clock."""
        return times_at(self.clock, range(len(self.data)))

    @property
    def noun(self) -> str:
        """What the data are: "symbols", "values" or "counts"."""
        return (self.settings.get("reading") or {"noun": "symbols"})["noun"]

    @property
    def fitted(self) -> Fitted:
        """The dynamics and the data, with the draws of every parameter."""
        return self._dated(self.kind.fitted(self))

    def _dated(self, fitted: Fitted) -> Fitted:
        timeline = Timeline(self.clock)
        # Data with gaps have fewer labels than steps, and a clock that serves instead.
        if self.labels is not None and len(self.labels) == len(self.data):
            timeline = Timeline(self.clock, self.labels, np.arange(len(self.data)))
        return replace(fitted, column=self.column, timeline=timeline)

    @property
    def faulty(self) -> Fitted | None:
        """The same for the answer that allows for faults, if its draws hold their sizes."""
        if self.robust_draws is None or "sigma" not in self.robust_draws:
            return None
        drawn, names = self.robust_draws, (*Symbols.noises, "cut_error")
        dynamics = KnownMap(self.system.but(**{k: "auto" for k in names if drawn[k].any()}))
        return self._dated(Fitted.from_posterior(dynamics, self.fitted.data, drawn, None))

    @property
    def quoted(self) -> Fitted:
        """Whichever of those two the report says to quote, with as many draws as the trace."""
        fitted = self.fitted
        if not robust_leads(self.to_dict()) or (faulty := self.faulty) is None:
            return fitted
        few = faulty.thinned(_QUOTED_DRAWS)
        repeated = few.take(np.arange(len(fitted)) * len(few) // len(fitted))
        return replace(repeated, chains=fitted.chains)

    def with_model(self, model: Any) -> "Result":
        """A copy of an assessed result that has its PyMC model's function, or a refusal."""
        return replace(self, attached=self.kind.attach(self, model))

    def forecast(
        self,
        steps: int,
        random_seed: Seed = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        model: Any = None,
    ) -> xr.Dataset:
        """Return draws of the next `steps` states and data, as `pmsym.forecast` does.

        By default the fit's own seed is used, so that the draws repeat. The result of a
        `StateSpace` that was loaded from a file needs its `model`.

        Examples
        --------
        >>> result = pmsym.estimate("1010111010", 1, sigma=0)
        >>> round(result.forecast(5)["symbols"].sel(step=1).mean().item(), 1)
        1.0
        """
        rng = np.random.default_rng(self.seed if random_seed is None else random_seed)
        quoted = (self if model is None else self.with_model(model)).quoted
        return forecasts.forecast(quoted, steps, rng, self.outlook, covariates)

    @property
    def wrong_symbols(self) -> list[int]:
        """The positions, from 1, of the symbols that are more likely wrong than right."""
        if self.wrong_probability is None:
            return []
        return (np.flatnonzero(self.wrong_probability > 0.5) + 1).tolist()

    def to_dict(self) -> dict[str, Any]:
        """Give what ``pmsym fit --json`` prints.

        Returns a dict of plain Python values.

        Examples
        --------
        >>> pmsym.estimate("1010111010", 1, sigma=0, draws=50).to_dict()["n"]
        10
        """
        report = {
            "n": len(self.symbols),
            "map": self.settings["map"],
            "admissible": self.admissible and list(self.admissible),
            "parameters": self.parameters,
            "warnings": self.warnings,
        }
        report |= {key: item for key in OPTIONAL if (item := getattr(self, key)) is not None}
        report["data"] = self._description()
        if self.wrong_probability is not None:
            report["wrong_symbols"] = self.wrong_symbols
        if found := self.return_map:
            report["series"] = {
                key: getattr(found, key) for key in ("threshold", "orientation", "scatter")
            }
        return report

    def _description(self) -> dict[str, Any]:
        text, clock = describe(self.data, self.noun, self.column, self.clock), self.clock
        first, last = clock.labels([0, len(self.data) - 1]) if clock else (None, None)
        step, unit = (clock and clock.duration) or (None, None)
        return {
            "description": text,
            "column": self.column,
            "missing": int(np.sum(self.data != self.data)),
            **{"first": first, "last": last, "step": step, "unit": unit},
        }

    def summary(self) -> Text:
        """Give the table, with as many digits as the uncertainty supports.

        Returns a string, which a notebook shows as a table.

        Examples
        --------
        >>> pmsym.estimate("1010111010", 1, sigma=0, draws=50).summary().splitlines()[0]
        '10 symbols, quadratic map'
        """
        return self.kind.summarise(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one NetCDF file, which ArviZ and xarray can open too.

        Returns nothing. If the file cannot be written whole, an `OSError` says why, and any
        earlier file stays as it was.

        Examples
        --------
        >>> import pathlib, tempfile, pmsym
        >>> result = pmsym.estimate("1011010111", 1, sigma=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(path := pathlib.Path(folder, "fit.nc"))
        ...     print([file.name for file in path.parent.iterdir()])
        ['fit.nc']
        """
        from pmsym.results.saving import save

        save(self, path)
