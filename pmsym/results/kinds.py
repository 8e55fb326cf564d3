"""The three kinds of model that a result can hold, and all that differs between them.

A map is known, learned, or part of a user's own PyMC model. That decides how the draws are read
back as dynamics, how the report is worded, and how the model can be fitted again. Everything else
is asked of the `Fitted` that the kind gives.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pmsym.analysis.dynamics import Dynamics
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.joint import parts_of
from pmsym.analysis.known_map import KnownMap
from pmsym.learned.dynamics import Learned
from pmsym.learned.fitted import learned_fit
from pmsym.learned.map import LearnedMap
from pmsym.maps import Map
from pmsym.maps.catalogue import rebuild
from pmsym.readings import Partition, Symbols
from pmsym.results.learned_report import summarise_learned
from pmsym.results.report import summarise
from pmsym.results.table import Text
from pmsym.system import System

if TYPE_CHECKING:
    from pmsym.results.result import Result

#: The most parameters that a report's first sentence quotes.
_MOST_QUOTED = 6
#: The settings that a refit of any kind passes back to `estimate` unchanged.
_REFIT_SETTINGS = ("sigma", "draws", "chains")


class Kind:
    """A known map that `pmsym.estimate` fitted. The other kinds override what differs."""

    #: Whether the marginal likelihood is a fair score of the model.
    has_evidence = True

    def saved_map(self, header: Mapping[str, Any]) -> Any:
        """The map that a file's header describes, or None if that takes code."""
        return header["map"] and rebuild(header["map"])

    def has_known_map(self, result: "Result") -> bool:
        """Whether the transition is a `Map`, though its code may not have been loaded."""
        return True

    def has_dynamics(self, result: "Result") -> bool:
        """Whether the result has all the code that `fitted` needs."""
        return result.map is not None and (result.reading is not None or result.noun == "symbols")

    def system(self, result: "Result") -> System:
        """The known map, its reading and its first state."""
        if not self.has_known_map(result):
            raise ValueError(
                f"This needs the fit of a known map, and this one was {result.settings['map']}."
            )
        if not isinstance(result.map, Map) or not Kind.has_dynamics(self, result):
            raise ValueError(
                "A file holds no code for a CustomMap or a CustomReading. Give it again, with "
                "pmsym.load(path, map=..., reading=...)."
            )
        return System(**_system_options(result))

    def fitted(self, result: "Result") -> Fitted:
        """The dynamics and the data, with the draws of every parameter."""
        dynamics = result.map if isinstance(result.map, Dynamics) else KnownMap(result.system)
        data, sigma = dynamics.reading.check(result.data), result.settings["sigma"]
        return Fitted.from_posterior(dynamics, data, result.groups["posterior"], sigma)

    def attach(self, result: "Result", model: Any) -> Fitted | None:
        """The dynamics of the PyMC model that was assessed. Other results have no use for one."""
        return None

    def refit_options(self, result: "Result") -> dict[str, Any] | None:
        """The options of `estimate` that fit the same model to other data, if there are any."""
        self.system(result)
        options = {key: result.settings[key] for key in _REFIT_SETTINGS} | _system_options(result)
        return options | {"ranges": result.settings.get("ranges"), "robust": bool(result.robust)}

    def summarise(self, result: "Result") -> Text:
        """The report."""
        # A file holds no custom map, so its parameters are found by excluding all the others.
        others = {"sigma", "cut", "y0", "x0", "N0", *Symbols.noises}
        others |= set((result.settings.get("reading") or {}).get("parameters", ()))
        names = [name for name in result.parameters if name not in others]
        return summarise(result.to_dict(), result.noun, names, result.notes)


class LearnedKind(Kind):
    """A learned map, whose trace holds all that it needs."""

    has_evidence = False

    def saved_map(self, header: Mapping[str, Any]) -> LearnedMap:
        return LearnedMap(header["settings"]["lags"], **header["settings"].get("stated", {}))

    def has_known_map(self, result: "Result") -> bool:
        return False

    def fitted(self, result: "Result") -> Fitted:
        assert result.reading is not None
        return learned_fit(result.groups, result.reading, result.settings["sigma"])

    def refit_options(self, result: "Result") -> dict[str, Any]:
        options = {key: result.settings[key] for key in (*_REFIT_SETTINGS, "tune")}
        fitted = result.fitted
        if fitted.thinning:
            raise ValueError(
                "A waveform's map predicts the means of its blocks, which no other model shares, "
                "so it cannot be compared. Use pmsym.backtest, or fit with LearnedMap(thin=False)."
            )
        # The refit must not delay a covariate twice, so each has another name.
        calendar, lags = fitted.dynamics.calendar, fitted.dynamics.lags
        map = LearnedMap(lags, season=calendar.period, trend=calendar.trend, thin=False)
        by_site = [cast(Learned, parts_of(x.dynamics)[0]).records.values() for x in fitted.by_site]
        covariates = {
            f"covariate {k}": dict(zip(result.sites, x, strict=True)) if result.sites else x[0]
            for k, x in enumerate(zip(*by_site, strict=True))
        }
        return options | {"map": map, "reading": result.reading, "covariates": covariates}

    def summarise(self, result: "Result") -> Text:
        return summarise_learned(result.to_dict(), result.noun, result.notes)


class AssessedKind(Kind):
    """A user's own model, whose trace has the user's own variables."""

    has_evidence = False

    def has_known_map(self, result: "Result") -> bool:
        return result.system_draws is not None

    def has_dynamics(self, result: "Result") -> bool:
        return result.attached is not None or super().has_dynamics(result)

    def fitted(self, result: "Result") -> Fitted:
        if result.attached is not None:
            return result.attached
        if result.system_draws is None:
            raise ValueError(
                "A file holds no code for the function of a StateSpace. Give its model again, with "
                "pmsym.load(path, model=...)."
            )
        dynamics, name = KnownMap(result.system), result.settings["name"]
        data = dynamics.reading.check(result.data)
        fitted = Fitted.from_posterior(dynamics, data, result.system_draws, None)
        if (orbits := result.groups["posterior"].get(name)) is None:
            return fitted
        by_draw = orbits.transpose("chain", "draw", ...).values.reshape(len(fitted), -1)
        return replace(fitted, orbits=by_draw)

    def attach(self, result: "Result", model: Any) -> Fitted:
        from pmsym.model import draws

        model = draws.model_or_context(model)
        saved = result.settings["fingerprint"]
        name = draws.chosen_name(model, result.settings["name"])
        fitted = draws.fitted_sequence(result.groups, model, name)
        fingerprint = fitted.fingerprint()
        if len(fingerprint) != len(saved) or not np.allclose(fingerprint, saved, rtol=1e-8, atol=0):
            raise ValueError(
                f"This is not the model that was assessed: {name!r} has another function, noise, "
                "reading or covariate. Give the model that was sampled."
            )
        return fitted

    def refit_options(self, result: "Result") -> None:
        return None

    def summarise(self, result: "Result") -> Text:
        names, linear = list(result.parameters)[:_MOST_QUOTED], result.settings["linear"]
        return summarise(result.to_dict(), result.noun, names, result.notes, linear)


_KINDS = {"learned": LearnedKind(), "trace": AssessedKind()}


def kind_of(settings: Mapping[str, Any]) -> Kind:
    """The kind of model that was fitted with these settings."""
    return _KINDS.get(settings.get("route", ""), Kind())


def _system_options(result: "Result") -> dict[str, Any]:
    """The keyword arguments of `System` that rebuild a result's model."""
    settings = result.settings
    cuts = settings["cuts"]
    unchanged = ("first_symbol", "clip", "y0", *Symbols.noises)
    return {
        "map": result.map,
        "partition": cuts if cuts in (None, "auto") else Partition(cuts),
        "reading": result.reading,
        "init_dist": result.initial,
        **{name: settings[name] for name in unchanged if name in settings},
    }
