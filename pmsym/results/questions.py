"""Quantities computed from a fit: forecasts, exponents, states and pointwise log-likelihoods.

Each public function takes a `Result`, or a trace with its model.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Seed
from pmsym._compat.traces import Trace, groups_of, make_trace
from pmsym.analysis import exponents, forecasts
from pmsym.analysis.fitted import Fitted, check_orbits
from pmsym.results.result import Result


def _with_model(result: Result, model: Any) -> Result:
    return result if model is None else result.with_model(model)


def sequence_of(idata: Any, model: Any, name: str | None) -> Fitted:
    """The sequence of a result, or the only one of a trace, or the one that is named."""
    if isinstance(idata, Result):
        return _with_model(idata, model).fitted
    from pmsym.model import draws

    model = draws.model_or_context(model)
    return draws.fitted_sequence(groups_of(idata), model, draws.chosen_name(model, name))


def _sequences(idata: Any, model: Any) -> dict[str, Fitted]:
    if isinstance(idata, Result):
        return {idata.settings.get("name", idata.noun): sequence_of(idata, model, None)}
    from pmsym.model import draws

    names = draws.sequence_names(draws.model_or_context(model))
    return {name: sequence_of(idata, model, name) for name in names}


def forecast(
    idata: Any,
    steps: int,
    model: Any = None,
    *,
    name: str | None = None,
    covariates: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Draw the coming states and data, given all that was seen.

    Parameters
    ----------
    idata, model
        A `Result`; or a trace, with a model that has a `CensoredOrbit`, an `Itinerary`, a
        `Measured` or a `StateSpace`, and that still holds the data that were fitted.
    steps
        How many steps to draw.
    name
        Which sequence, if the model has several.
    covariates
        For a `StateSpace`, the future of each covariate, and of `sigma` or a reading's parameter if
        that changes from step to step: a number, a value for each step, or that for each chain and
        draw. A Series is matched by its labels, so it may hold the past too. Draws over `chain` and
        `draw` alone are held as they are. The default is any future that the fit was given and
        then, for a learned map, a replay of the past.
    random_seed
        Seeds the draws.

    Returns
    -------
    xarray.Dataset
        The state, under the map's letter for it, and `symbols`, `values` or `counts`, over `chain`,
        `draw` and `step`, from 1, and with the coordinate `time` if the data had a clock. The
        dimensions `variable` and `site` are there if the data have several of those. The
        attribute `horizon` is the last step at which the forecast beats the long-run frequencies;
        it is infinite if that is beyond 100 steps.

    Examples
    --------
    >>> result = pmsym.estimate(pmsym.simulate(-1.8, 0.3, 99).symbols, 1, sigma=0, draws=50)
    >>> dict(pmsym.forecast(result, 3)["symbols"].sizes)
    {'chain': 4, 'draw': 50, 'step': 3}
    """
    rng = np.random.default_rng(random_seed)
    if isinstance(idata, Result):
        return idata.forecast(steps, rng, covariates=covariates, model=model)
    return forecasts.forecast(sequence_of(idata, model, name), steps, rng, None, covariates)


def derive(
    idata: Any, model: Any = None, *, name: str | None = None, random_seed: Seed = None
) -> dict[str, Any]:
    """Estimate the Lyapunov exponent and the entropy rate of the fitted system, noise included.

    For a result whose symbols are measured or faulty, this allows for faults.

    Parameters
    ----------
    idata, model, name
        The fit, as for `pmsym.forecast`.
    random_seed
        Seeds the simulations.

    Returns
    -------
    dict
        Summaries like those of `Result.parameters` for `lyapunov`, in nats a step, and for symbols
        `entropy_rate`, in bits each; and `chaotic`, the probability that the exponent is positive.
        With a clock there is also `lyapunov_per_time`, and for a waveform `lyapunov_per_cycle`.

    Examples
    --------
    >>> result = pmsym.estimate(pmsym.simulate(-1.8, 0.3, 500).symbols, 1, sigma=0)
    >>> round(pmsym.derive(result)["lyapunov"]["mean"], 1)
    0.4
    """
    rng = np.random.default_rng(random_seed)
    if isinstance(idata, Result):
        result = _with_model(idata, model)
        return exponents.in_other_units(derive_quoted(result, rng), result.quoted)
    fitted = sequence_of(idata, model, name)
    return exponents.in_other_units(exponents.derive(fitted, rng), fitted)


def derive_quoted(result: Result, rng: np.random.Generator) -> dict[str, Any]:
    """`derive` for the posterior that the report says to quote."""
    cut_from_signal = result.return_map is not None and result.noun == "symbols"
    return exponents.derive(result.quoted, rng, cut_from_signal)


def draw_states(
    idata: Any, model: Any = None, *, name: str | None = None, random_seed: Seed = None
) -> xr.DataArray:
    """Draw the hidden orbit given the data, once for each draw of the parameters.

    Parameters
    ----------
    idata, model, name
        The fit, as for `pmsym.forecast`.
    random_seed
        Seeds the draws.

    Returns
    -------
    xarray.DataArray
        y_0, …, y_n, over `chain`, `draw` and `step`; for a `StateSpace` from y_1, and not in logs.
        Several variables or sites add `variable` or `site`, with NaN beyond a site's last step.

    Examples
    --------
    >>> result = pmsym.estimate("1010111", 1, sigma=0, draws=10, keep_orbit=False)
    >>> pmsym.draw_states(result).shape
    (4, 10, 8)
    """
    fitted = sequence_of(idata, model, name)
    if fitted.orbits is None:
        check_orbits(len(fitted.data), len(fitted))
    rng, parts = np.random.default_rng(random_seed), []
    for site in fitted.by_site:
        steps = range(fitted.dynamics.first_step, len(site.data) + 1)
        parts.append(site.labelled(site.states(steps, rng), "step", steps, 0))
    return fitted.across_sites(parts).rename(fitted.dynamics.state)


def pointwise_log_likelihood(idata: Any, model: Any = None) -> Trace:
    """Split the log-likelihood into a term for each datum, for `arviz.loo` and `arviz.compare`.

    The states are integrated out, and the terms sum to the log-likelihood. For a known map a
    datum's term is its log probability given the data after it. For a `StateSpace` or a learned map
    it is given the data before it. The attribute `conditioned_on` says which. Several
    variables have one term for each step.

    Between a model of each kind, `arviz.compare` therefore has the right `elpd_diff`, but its `dse`
    and its `weight` pair unlike terms, and mean nothing. `pmsym.compare` scores all kinds alike.

    Parameters
    ----------
    idata, model
        The fit, as for `pmsym.forecast`.

    Returns
    -------
    trace
        A new one, whose `log_likelihood` group has the terms under each observed variable's name.
        With several, those are its coordinates, and its one variable `all` has them end to end.

    References
    ----------
    A. Vehtari, A. Gelman and J. Gabry (2017), Practical Bayesian model evaluation using leave-
    one-out cross-validation and WAIC, Statistics and Computing 27, 1413.

    Examples
    --------
    >>> result = pmsym.estimate("1010111", 1, sigma=0, draws=10)
    >>> pmsym.pointwise_log_likelihood(result).log_likelihood["symbols"].shape
    (4, 10, 7)
    """
    groups = groups_of(idata.idata if isinstance(idata, Result) else idata)
    labels = {key: groups["posterior"][key] for key in ("chain", "draw")}
    terms = groups.get("log_likelihood", xr.Dataset())
    terms = terms.drop_vars("all").reset_coords() if "datum" in terms.dims else terms.copy()
    for name, fitted in _sequences(idata, model).items():
        check_orbits(len(fitted.data), len(fitted))
        name = f"{name}_symbols" if f"{name}_symbols" in groups.get("observed_data", ()) else name
        steps = np.nonzero(~fitted.dynamics.reading.missing(fitted.data))[0] + 1
        steps, firsts = np.unique(steps, return_index=True)
        values = np.add.reduceat(fitted.dynamics.log_likelihood_terms(fitted), firsts, axis=1)
        terms = terms.drop_dims(f"{name}_step", errors="ignore")
        terms[name] = fitted.labelled(values, f"{name}_step", steps).assign_coords(labels)
        terms[name].attrs["conditioned_on"] = fitted.dynamics.conditioned_on
    if len(terms) > 1:  # ArviZ compares models by their one variable.
        arrays = [x.transpose("chain", "draw", ...) for x in terms.values()]
        joined = np.concatenate([x.values.reshape(*x.shape[:2], -1) for x in arrays], axis=2)
        terms = terms.set_coords(list(terms)).assign(all=(("chain", "draw", "datum"), joined))
    return make_trace({**groups, "log_likelihood": terms})
