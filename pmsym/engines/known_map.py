"""The engine of a known map: the choice of a route, the robust answer, and the map's own checks."""

import logging
import os
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pmsym._common import FLOAT_SIGMA, Notice, noise_levels
from pmsym.analysis.fitted import check_orbits
from pmsym.checks.baseline import by_evidence
from pmsym.checks.bounds import bound_notices
from pmsym.checks.fit import check_fit
from pmsym.checks.outliers import OutlierSearch, describe_refit, outcome_text, outlier_notice
from pmsym.checks.shape import check_shape
from pmsym.checks.symbols import halves_disagree, swap_notices
from pmsym.checks.units import refuse_far_data, unit_notices
from pmsym.engines import robust
from pmsym.engines.base import Fit, MapEngine, Streams
from pmsym.engines.notes import write_notes
from pmsym.files.reader import read_all
from pmsym.likelihood.exact import require_first_order
from pmsym.likelihood.quadrature import ImpossibleError
from pmsym.maps.base import trial_parameters
from pmsym.options import Options
from pmsym.paper.method import PaperRoute
from pmsym.paper.polish import default_sigma
from pmsym.readings import Symbols
from pmsym.readings.base import is_auto
from pmsym.results.result import Result
from pmsym.results.saving import describe_system
from pmsym.results.verdict import TRY_LEARNING, next_step, quoted_evidence, robust_leads
from pmsym.routes.base import Route
from pmsym.routes.exact import ExactRoute
from pmsym.routes.filtered import FilterRoute
from pmsym.routes.observations import Observations
from pmsym.routes.statistics import describe, draws_of
from pmsym.signals.return_maps import ReturnMap
from pmsym.timeseries.series import Lengths, TimeSeries

#: Beyond this many symbols the default is the exact route.
LONG = 10_000
_log = logging.getLogger("pmsym")


def choose_route(observed: Observations, options: Options) -> Route:
    """The route that serves some data and options."""
    if is_auto(options.sigma) or not observed.system.perfect or observed.missing:
        return FilterRoute(observed, options)
    if options.ranges:
        raise ValueError("ranges (--range) is for what is 'auto', and nothing is. Leave it out.")
    if options.sigma is not None:
        noiseless = ExactRoute if observed.scalar else FilterRoute
        return (PaperRoute if noise_levels(options.sigma) else noiseless)(observed, options)
    if observed.scalar and not observed.exact:
        # No exact orbit spells the symbols, so that answer cannot be the default.
        return FilterRoute(observed, replace(options, sigma="auto"))
    if observed.scalar and options.epsilon is None:
        if len(observed.data) > LONG:
            return ExactRoute(observed, options, "the sequence is long")
        if default_sigma(observed) <= FLOAT_SIGMA * observed.map.scale:
            return ExactRoute(observed, options, "the posterior is too narrow for any noise")
    return PaperRoute(observed, options)


class KnownMapEngine(MapEngine):
    """Fits the parameters of a built-in or custom map, under uniform priors."""

    #: The route that the last fit took.
    route: Route

    def __init__(self, data: Any, options: Options, source: str | None = None) -> None:
        self.check_options(options)
        if isinstance(data, Mapping) or TimeSeries.of(data).variables:
            raise ValueError(
                "A known map is fitted to one sequence. Choose one column or one site; or for "
                "several variables, or sites that share a map, give map=pmsym.LearnedMap()."
            )
        self.options, self.given = options, data
        self.observed = Observations(data, options.system, source)
        self.series = self.observed.series
        self.series.require_moderate_size()
        #: How the symbols were cut from a measured series, if they were.
        self.return_map = data if isinstance(data, ReturnMap) and not options.reading else None

    @classmethod
    def check_options(cls, options: Options) -> dict[str, Any]:
        if options.covariates is not None:
            raise ValueError(
                "A built-in map reads no covariates. Use map=pmsym.LearnedMap() (--map learned), "
                "or write your own function in a StateSpace."
            )
        stated = options.system.stated
        # A worker gets the first state's law as a table, and not as a PyMC variable.
        return {} if options.init_dist is None else {"init_dist": stated}

    @classmethod
    def read(cls, path: os.PathLike[str], options: Options) -> Any:
        reading = options.system.reading
        alphabet = reading.alphabet if isinstance(reading, Symbols) else None
        return read_all(path, None, None, None, bool(alphabet), alphabet)[1][None]

    def head(self, steps: Lengths) -> "KnownMapEngine":
        require_first_order(self.options.system)
        earlier = (self.return_map or self.series).head(cast(int, steps))
        return KnownMapEngine(earlier, replace(self.options, keep_orbit=False))

    def identity(self, given: Mapping[str, Any]) -> tuple[np.ndarray, tuple[Any, ...]]:
        map, clock = self.observed.map, self.series.clock
        facts: Any = isinstance(self.given, ReturnMap) and str(self.given)
        facts = repr((facts, clock)) if clock and clock.duration else facts
        # A map's repr leaves out the code of a CustomMap, so some of its values count too.
        values = map.values(trial_parameters(map.bounds)[0], np.linspace(*map.domain, 9))
        return self.observed.data, (sorted(given.items()), map.parameters, values.tolist(), facts)

    def fit(self, seed: int) -> Fit:
        observed, options = self.observed, self.options
        with_faults = robust.is_wanted(observed.system, options.sigma, options.robust)
        self.route = route = choose_route(observed, options)
        refuse_far_data(observed)
        check_orbits(len(observed.data) * route.keeps_orbit, route.sampler.draws * options.chains)
        try:
            return self._fit(with_faults, seed)
        except ImpossibleError:
            if (fit := self._fit_without_outliers(seed)) is None:
                raise
            return fit

    def _fit(self, with_faults: bool, seed: int) -> Fit:
        route, observed, streams = self.route, self.route.observed, Streams.of(seed)
        _log.info("Drawing from the posterior")
        begun = robust.begin(observed, route.uses_pymc, streams.robust) if with_faults else None
        with begun or nullcontext(lambda: None) as awaited:
            posterior = route.fit(streams.first, streams.second)
            _log.info("Allowing for faults" if with_faults else "Summing up")
            faults = awaited()
        draws = draws_of(observed, posterior.groups)
        summaries = describe(observed, draws, posterior.quadrature, route.exact is not None)

        system, measured = observed.system, self.return_map
        fields = {
            "map": observed.map,
            "admissible": (route.exact.lower, route.exact.upper) if route.exact else None,
            "levels": posterior.levels,
            "backward": posterior.backward,
            "wrong_probability": posterior.wrong_probability,
            "return_map": measured,
            "reading": None if isinstance(system.reading, Symbols) else system.reading,
            "initial": system.stated if system.y0 is None else None,
            "robust": faults and faults.report,
            "robust_draws": faults and faults.draws,
            "log_evidence": posterior.log_evidence,
        }
        notices = [*(measured.warnings if measured else []), *observed.series.notices]
        notices += [*route.ignored(), *posterior.notices]
        # A return map has shown already which label is which.
        caveats = [] if measured and measured.orientation else swap_notices(observed)
        caveats += [
            *(faults.notices if faults else []),
            *unit_notices(observed),
            *bound_notices(observed, route.priors, draws),
            *check_shape(observed, summaries, draws),
            *route.check(summaries),
        ]
        noiseless = observed.scalar and route.is_noiseless(summaries)
        theta = summaries[observed.names[0]]["median"]
        return Fit(
            series=observed.series,
            groups=posterior.groups,
            parameters=summaries,
            diagnosed=summaries if route.sampled else {},
            settings=self._settings(),
            fields=fields,
            notices=notices,
            caveats=caveats,
            notes=posterior.notes,
            contradiction=halves_disagree(observed, theta) if noiseless else None,
        )

    def _fit_without_outliers(self, seed: int) -> Fit | None:
        """Fit values or counts that no parameter can give, if a few of them are to blame."""
        route, series = self.route, self.series
        if self.options.reading is None or not isinstance(route, FilterRoute):
            return None
        refit = OutlierSearch(route.density).search(None, -np.inf, np.random.default_rng(seed))
        if refit is None:
            return None
        rest = Observations(series.with_values(refit.density.data), route.observed.system)
        self.route = FilterRoute(rest, route.options)
        fit = self._fit(False, seed)
        outcome = "No parameter comes near such data, so this fit takes them as missing."
        noun = rest.system.reading.noun
        notice = outlier_notice(series.values, noun, series.clock, refit.places, outcome)
        return replace(fit, caveats=[*fit.caveats, notice])

    def _settings(self) -> dict[str, Any]:
        route, options = self.route, self.options
        ranges = {name: list(map(float, ends)) for name, ends in (options.ranges or {}).items()}
        return {
            **describe_system(route.observed.system),
            "route": route.name,
            "sigma": route.sigma,
            **({"ranges": ranges} if ranges else {}),
            "levels": options.levels,
            "epsilon": options.epsilon and float(options.epsilon),
            **{key: int(getattr(route.sampler, key)) for key in ("draws", "tune", "chains")},
        }

    def baseline(self, result: Result, streams: Streams) -> dict[str, Any]:
        n, evidence = quoted_evidence(result.to_dict())
        unknowns = len(self.route.priors or self.observed.names)
        return by_evidence(result.data[:n], result.noun, evidence, result.derived or {}, unknowns)

    def advice(self, result: Result, warning: str) -> str:
        if warning == "baseline-wins":
            return next_step(result.to_dict(), result.noun)
        if self.observed.map.order > 1:
            return "Try a larger --sigma, other cuts or another map."
        if result.noun != "symbols":
            return f"{TRY_LEARNING} Or let more of the reading's parameters be inferred."
        if isinstance(self.route, FilterRoute) or robust_leads(result.to_dict()):
            return (
                "Try --sigma auto and --flip-rate auto together, another threshold or another "
                "--map."
            )
        return "Try --flip-rate auto for wrong symbols, --sigma auto for noise, or another --map."

    def review(self, result: Result, streams: Streams) -> list[Notice]:
        route, rng, evidence = self.route, streams.checks, result.log_evidence
        if result.robust and result.check and (faulty := result.faulty):
            result.robust["quoted"] = robust_leads(result.to_dict())
            if result.robust["quoted"]:
                result.robust["check"] = result.check
            elif not result.check["passed"]:
                result.robust["check"] = check_fit(faulty, rng)[0]
        if not isinstance(route, FilterRoute) or result.noun == "symbols" or evidence is None:
            return []
        _log.info("Looking for outliers")
        if not (refit := OutlierSearch(route.density).search(result.fitted, evidence, rng)):
            return []
        result.outliers = describe_refit(refit, result.to_dict(), rng)
        outcome = outcome_text(result.outliers, self.observed.names[0])
        return [outlier_notice(result.data, result.noun, result.clock, refit.places, outcome)]

    def finish(self, result: Result) -> None:
        observed = self.route.observed
        result.notes = write_notes(observed, result, result.notes)
        if not self.route.keeps_orbit:  # A map of higher order needed it for the checks.
            posterior, steps = result.groups["posterior"], f"{observed.map.state}_step"
            result.groups["posterior"] = posterior.drop_dims(steps, errors="ignore")
