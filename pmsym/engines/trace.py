"""The engine of a user's own model, whose posterior `pymc.sample` has drawn already."""

from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pmsym._common import Floats, Notice
from pmsym._compat.traces import Trace, groups_of
from pmsym.analysis import backtests, baselines
from pmsym.analysis.known_map import KnownMap
from pmsym.analysis.summaries import Summary, describe_draws, scalars
from pmsym.checks.baseline import by_evidence, by_prediction
from pmsym.checks.shape import peak_notices, period_notices
from pmsym.checks.symbols import halves_disagree, swap_notices
from pmsym.engines.base import Engine, Fit, Streams
from pmsym.files.arrays import public_symbols
from pmsym.model import draws
from pmsym.model.orbit import OrbitRV
from pmsym.model.sequences import is_a
from pmsym.model.state_space.normals import NormalsRV
from pmsym.model.state_space.variables import StatesRV
from pmsym.readings import Symbols
from pmsym.readings.catalogue import describe_reading
from pmsym.results.result import Result
from pmsym.results.saving import describe_system
from pmsym.results.storage import storable
from pmsym.routes.observations import Observations

#: A variable of more entries is left out of the report, and diagnosed at `_PROBED` of them.
_TABULATED, _PROBED = 20, 8
#: The draws and the most data on which the model is scored against a baseline.
_SCORED_DRAWS, _SCORED_DATA = 200, 2000
#: The share of divergent transitions that brings a warning.
_DIVERGENT = 0.01


class TraceEngine(Engine):
    """Reads the trace of a model that holds one of pmsym's four distributions, called `name`."""

    def __init__(self, idata: Trace, model: Any, name: str | None) -> None:
        self.model = draws.model_or_context(model)
        self.name = draws.chosen_name(self.model, name)
        self.groups = storable(groups_of(idata))
        self.fitted = draws.fitted_sequence(self.groups, self.model, self.name)
        series = draws.observed_series(self.model, self.name)
        symbols = isinstance(self.fitted.dynamics.reading, Symbols)
        self.series = series.with_values(public_symbols(series.values)) if symbols else series
        self.series.require_moderate_size()

    def diagnosed(self) -> dict[str, Summary]:
        """The summary of each number that is reported, and of some from every other variable."""
        watched = self._reported()
        for rv in self.model.free_RVs:
            # An orbit follows from θ and its start, and the weights of a learned map are not
            # identified one by one.
            if rv.name in self.groups["posterior"] and not is_a(rv, (OrbitRV, NormalsRV)):
                entries = list(scalars(self.groups["posterior"], [rv.name]).items())
                watched |= dict(entries[:: -(-len(entries) // _PROBED)])
        return {name: describe_draws(values) for name, values in watched.items()}

    def _reported(self) -> dict[str, Floats]:
        """The draws of the small variables behind the sequence, and of those computed from them."""
        model, posterior = self.model, self.groups["posterior"]
        observed = draws.observed_variable(model, self.name)
        behind = set(ancestors([observed])) & set(model.free_RVs)
        variables = [rv for rv in model.free_RVs if rv in behind]
        variables += [x for x in model.deterministics if behind & set(ancestors([x]))]
        reported: dict[str, np.ndarray] = {}
        for variable in [x for x in variables if x.name in posterior]:
            values = posterior[variable.name].transpose("chain", "draw", ...)
            if is_a(variable, OrbitRV):
                start = values.isel({values.dims[2]: slice(self.fitted.dynamics.lags)})
                reported |= scalars(start.to_dataset(), [variable.name])
            elif values[0, 0].size <= _TABULATED and not is_a(variable, (StatesRV, NormalsRV)):
                entries = scalars(posterior, [variable.name])
                fixed = variable in model.deterministics
                reported |= {k: x for k, x in entries.items() if not fixed or np.ptp(x * 1.0)}
        return {name: values.astype(float) for name, values in reported.items()}

    def run_notices(self) -> list[Notice]:
        """Warn of divergent transitions, which ESS and R-hat may not show."""
        stats = self.groups.get("sample_stats", xr.Dataset())
        if "diverging" not in stats or (share := float(stats["diverging"].mean())) <= _DIVERGENT:
            return []
        message = (
            f"{share:.0%} of the draws diverged, so NUTS may have missed a part of the posterior. "
            "Raise target_accept or, for chaos with little dynamic noise, use Measured."
        )
        return [Notice(code="divergences", message=message)]

    def fit(self, seed: int) -> Fit:
        fitted, dynamics, reported = self.fitted, self.fitted.dynamics, self._reported()
        diagnosed = self.diagnosed()
        caveats = [notice for item in reported.items() for notice in peak_notices(*item)]
        # The reading of a StateSpace comes back from its model, and not from a file.
        reading = describe_reading(dynamics.reading) | {"built_in": False}
        settings: dict[str, Any] = {"map": dynamics.name, "reading": reading}
        fields: dict[str, Any] = {"map": None, "attached": fitted}
        contradiction = None
        if isinstance(dynamics, KnownMap):
            system = dynamics.system.detached()
            settings = describe_system(system)
            fields |= self._fields_of_known_map(dynamics)
            observed = Observations(self.series, system)
            caveats += [*swap_notices(observed), *period_notices(observed)]
            theta = fitted.draws[observed.names[0]]
            if observed.exact and fitted.draws["sigma"].max() < theta.std() / 10:
                contradiction = halves_disagree(observed, float(np.median(theta)))
        settings |= {
            "route": "trace",
            "name": self.name,
            "sigma": None,
            "linear": dynamics.linear,
            "fingerprint": fitted.fingerprint(),
            "draws": len(fitted) // fitted.chains,
            "chains": fitted.chains,
        }
        return Fit(
            series=self.series,
            groups=self.groups,
            parameters={name: diagnosed[name] for name in reported},
            diagnosed=diagnosed,
            settings=settings,
            fields=fields,
            notices=[*self.series.notices, *self.run_notices()],
            caveats=caveats,
            contradiction=contradiction,
        )

    def _fields_of_known_map(self, dynamics: KnownMap) -> dict[str, Any]:
        """What lets a saved result forecast with no model, whatever the user's variables were."""
        system, fitted = dynamics.system, self.fitted
        by_chain = {k: x.reshape(fitted.chains, -1) for k, x in fitted.draws.items()}
        return {
            "map": system.map,
            "reading": None if isinstance(system.reading, Symbols) else system.detached().reading,
            "initial": system.stated if system.y0 is None else None,
            "system_draws": xr.Dataset({k: (("chain", "draw"), x) for k, x in by_chain.items()}),
        }

    def baseline(self, result: Result, streams: Streams) -> dict[str, Any]:
        """Score the model and the best baseline alike, by leave-one-out cross-validation.

        The evidence would turn on how wide the user's priors happen to be.
        """
        data = result.data[:_SCORED_DATA]
        if not self.fitted.dynamics.filters:
            return by_evidence(result.data, result.noun, None, {}, 0)
        few = self.fitted.thinned(_SCORED_DRAWS).head(len(data))
        scores = backtests.leave_one_out(few.dynamics.log_likelihood_terms(few))
        name, evidence = baselines.best(data, result.nouns, few.given)
        leads = scores - baselines.leave_one_out(data, result.nouns, name, few.given)
        # A known map's terms are given the later data, and pair with a baseline's only in blocks.
        return by_prediction(name, evidence, leads, "leave-one-out", 10, len(result.nouns))

    def advice(self, result: Result, warning: str) -> str:
        if result.noun == "symbols":
            return "Try another map or, in an Itinerary, a prior on sigma or flip_rate."
        return (
            "Try more lags or a covariate in a StateSpace, another reading, or a learned map, "
            "which assumes no shape."
        )

    def finish(self, result: Result) -> None:
        if result.outlook is None and self.fitted.paths:
            wanted = ", ".join(f"{name!r}: [...]" for name in self.fitted.paths)
            result.notes.append(
                "There is no forecast here, since that needs the future of what changes from step "
                f"to step. Give it to result.forecast, as covariates={{{wanted}}}."
            )
        result.notes.append(
            f"Assessed from the trace of {self.name!r} (ESS should reach 400, and R-hat stay "
            f"within 1.01), with seed {result.seed}."
        )
