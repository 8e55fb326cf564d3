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

#: How many draws of the robust posterior serve for forecasts and exponents. Each runs a filter.
_QUOTED_DRAWS = 400
#: The attributes that files of earlier formats may lack. `to_dict` omits those that are None.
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
        Several `variables` have a column each, and several `sites` lie end to end.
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
        The reading, unless the data are symbols, and the table of any `init_dist`. For several
        variables, ``reading["hare"]`` is that of one.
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
        `median`, `lower` and `upper`. Several `sites` or `variables` stand under those keys.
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
        probability that it `matters`, with a covariate's `effect`; any `season` or `waveform`; and
        the two `noises`, as shares of the series' sd. Several `variables` each have those, and
        there are then their `links` and `pairs`.
    sites
        If several sites were pooled, the number of steps and the clock of each, by name.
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
    sites: dict[str, tuple[int, Clock | None]] = field(default_factory=dict)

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
    def variables(self) -> tuple[str, ...]:
        """The names of the variables, if there are several."""
        return tuple((self.settings.get("reading") or {}).get("variables", ()))

    @property
    def nouns(self) -> list[str]:
        """The `noun` of each variable."""
        readings = (self.settings.get("reading") or {}).get("variables", {})
        return [reading["noun"] for reading in readings.values()] or [self.noun]

    @property
    def links(self) -> pd.DataFrame:
        """Which variable drives which, for a map that was learned from several.

        Returns
        -------
        pandas.DataFrame
            A row for each (`cause`, `effect`): the `probability` that the effect's map reads the
            cause's past; the `lag` at which it does so most; and there the `effect` of one more
            unit of the cause, on average over the states and if there is a link, with its 95%
            interval from `lower` to `upper`.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> rain, noise = np.random.default_rng(0).normal(size=(2, 40))
        >>> table = pd.DataFrame({"rain": rain[1:], "crop": 2 * rain[:-1] + noise[1:]})
        >>> result = pmsym.estimate(table, 1, map=pmsym.LearnedMap(lags=1))
        >>> result.links["probability"].round().to_dict()
        {('rain', 'crop'): 1.0, ('crop', 'rain'): 0.0}
        """
        if not (links := (self.learned or {}).get("links")):
            raise ValueError(
                "Links are found by a learned map of several variables. Give pmsym.estimate a "
                "table with a column for each, and map=pmsym.LearnedMap()."
            )
        table = pd.DataFrame(links).set_index(["cause", "affected"])
        return table[["probability", "lag", "effect", "lower", "upper"]].rename_axis(
            ["cause", "effect"]
        )

    @property
    def fitted(self) -> Fitted:
        """The dynamics and the data, with the draws of every parameter."""
        return self._with_timeline(self.kind.fitted(self))

    def _with_timeline(self, fitted: Fitted) -> Fitted:
        """The same fit, with the data's name and time index."""
        if fitted.thinning:
            thinning = replace(fitted.thinning, clock=self.clock)
            timeline = Timeline(thinning.step_clock)
            return replace(fitted, column=self.column, timeline=timeline, thinning=thinning)
        if fitted.sites:
            sites = (x._replace(timeline=Timeline(self.sites[x.name][1])) for x in fitted.sites)
            return replace(fitted, column=self.column, sites=tuple(sites))
        timeline = Timeline(self.clock)
        # Data with gaps have fewer labels than steps, and a clock that serves instead.
        if self.labels is not None and len(self.labels) == len(self.data):
            timeline = Timeline(self.clock, self.labels, np.arange(len(self.data)))
        return replace(fitted, column=self.column, timeline=timeline)

    @property
    def faulty(self) -> Fitted | None:
        """`fitted` for the robust posterior; None unless its draws include the faults' sizes."""
        if self.robust_draws is None or "sigma" not in self.robust_draws:
            return None
        drawn = self.robust_draws
        names = (*Symbols.noises, "cut_error")
        dynamics = KnownMap(self.system.but(**{k: "auto" for k in names if drawn[k].any()}))
        return self._with_timeline(Fitted.from_posterior(dynamics, self.fitted.data, drawn, None))

    @property
    def quoted(self) -> Fitted:
        """Whichever of `fitted` and `faulty` the report quotes, with as many draws as the trace."""
        fitted = self.fitted
        if not robust_leads(self.to_dict()) or (faulty := self.faulty) is None:
            return fitted
        thinned = faulty.thinned(_QUOTED_DRAWS)
        repeated = thinned.take(np.arange(len(fitted)) * len(thinned) // len(fitted))
        return replace(repeated, chains=fitted.chains)

    def with_model(self, model: Any) -> "Result":
        """A copy of an assessed result with its PyMC model attached. Another model is refused."""
        return replace(self, attached=self.kind.attach(self, model))

    def forecast(
        self,
        steps: int,
        random_seed: Seed = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        model: Any = None,
    ) -> xr.Dataset:
        """Draw the next states and data, as `pmsym.forecast` does.

        Parameters
        ----------
        steps, covariates
            As for `pmsym.forecast`.
        random_seed
            By default the fit's seed, so that the draws repeat.
        model
            The PyMC model, which the result of a `StateSpace` needs if it was loaded from a file.

        Returns
        -------
        xarray.Dataset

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
        """The report that ``pmsym fit --json`` prints.

        Returns
        -------
        dict
            It holds only plain Python values.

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
        if return_map := self.return_map:
            report["series"] = {
                key: getattr(return_map, key) for key in ("threshold", "orientation", "scatter")
            }
        return report

    def _description(self) -> dict[str, Any]:
        clock = self.clock
        text = describe(self.data, self.noun, self.variables or self.column, clock, len(self.sites))
        first, last = clock.labels([0, len(self.data) - 1]) if clock else (None, None)
        clock = next((own for _, own in self.sites.values()), clock)
        step, unit = (clock and clock.duration) or (None, None)
        description: dict[str, Any] = {
            "description": text,
            "column": self.column,
            "missing": int(np.sum(self.data != self.data)),
            "first": first,
            "last": last,
            "step": step,
            "unit": unit,
        }
        if self.variables:
            description["variables"] = dict(zip(self.variables, self.nouns, strict=True))
        if self.sites:
            description["sites"] = {name: length for name, (length, _) in self.sites.items()}
        return description

    def summary(self) -> Text:
        """The report and its table, with as many digits as the uncertainty supports.

        Returns
        -------
        str
            A notebook shows it as a table.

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

        Parameters
        ----------
        path
            The file to write.

        Raises
        ------
        OSError
            If the file cannot be written whole. Any earlier file stays as it was.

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
