"""A learned map in a PyMC model: its variables, and its function for a `StateSpace`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform

from pmsym._compat.pymc import set_transform
from pmsym.learned import priors
from pmsym.learned.chain import Chain
from pmsym.learned.graph import DeclaredMap, Regressed, Stretched
from pmsym.learned.map import LearnedMap
from pmsym.learned.problem import Problem
from pmsym.learned.served import served_map, sites_of
from pmsym.learned.standard import inputs_of
from pmsym.learned.standardised import Standardised
from pmsym.learned.step import LearnedGibbs  # noqa: F401  (importing it registers it)
from pmsym.learned.user_priors import Unserved
from pmsym.model.declaration import require_float64
from pmsym.model.state_space.normals import add_normals
from pmsym.model.state_space.step import Transition
from pmsym.readings import CensoredLogNormal, LogNormal, Normal, Poisson, Reading
from pmsym.timeseries import TimeSeries


@dataclass(frozen=True, eq=False)
class LearnedFunction(Transition):
    """The function that `LearnedMap.prior` returns."""

    description: DeclaredMap
    #: The model's two variables, and the transforms that NUTS needs them to have.
    transforms: Mapping[Any, Any]
    #: What `DeclaredMap.parameters` makes of those.
    parameters: tuple[Any, ...]

    def __call__(self, *past: Any, **covariates: Any) -> Any:
        declared = self.description
        if len(past) != declared.lags or set(covariates) != set(declared.covariates):
            raise ValueError(
                f"This learned map takes lags={declared.lags} and the covariates "
                f"{declared.covariates}. Give StateSpace the same."
            )
        inputs = pt.stack([*past, *(covariates[name] for name in declared.covariates)])
        return declared.mean(inputs, *self.parameters)

    def first_states(self) -> Any:
        declared = self.description
        return pm.Normal.dist(declared.centres[0], priors.INITIAL_SD * declared.spreads[0])

    def adopt(self, model: pm.Model) -> None:
        """Drop the transforms that guide NUTS if `LearnedGibbs` can serve, and else restore them.

        They would cost that step more than all its own work, at every draw and in compiling.
        """
        model, gates = model.root, next(iter(self.transforms))
        states = [site.owner.inputs[1] for site in sites_of(model, gates)]
        guides = {**self.transforms, **{rv: _default_transform(rv.owner.op, rv) for rv in states}}
        try:
            served_map(model, gates)
        except Unserved:
            wanted = guides
        else:
            wanted = dict.fromkeys(guides)
        for rv, transform in wanted.items():
            set_transform(model, rv, transform)


def _problem(lags: int, data: Any, log: bool, covariates: Any) -> Problem:
    """Check each site's data, and match its covariates."""
    several = isinstance(data, list | tuple) and all(np.ndim(x) == 1 for x in data)
    sites = dict(enumerate(data, 1)) if several else {1: data}
    if any(TimeSeries.of(x).variables for x in sites.values()):
        raise ValueError(
            "LearnedMap.prior takes one variable. To learn the map of several, use pmsym.estimate."
        )
    if isinstance(covariates, list):
        if (
            len(covariates) != len(sites)
            or len({tuple(x if x is not None else ()) for x in covariates}) > 1
        ):
            raise ValueError("Give the same covariates for each site, or one dict that serves all.")
        names = covariates[0] if covariates[0] is not None else ()
        by_site = {k: [x[k] for x in covariates] for k in names}
        covariates = {k: dict(enumerate(x, 1)) if several else x[0] for k, x in by_site.items()}
    values = np.concatenate([Normal(1.0).check(TimeSeries.of(x).values) for x in sites.values()])
    reading = _locating(values[~np.isnan(values)]) if log else Normal("auto")
    plain = LearnedMap(lags, season=False, trend=False, thin=False)
    return Problem.of(sites if several else data, plain, reading, covariates)


def _locating(values: np.ndarray) -> Reading:
    """A reading by which the data point to logarithmic states, zeros included."""
    if not (values % 1).any():
        return Poisson(1.0)
    least = values[values > 0].min(initial=np.inf)
    return LogNormal("auto", 1.0) if values.all() else CensoredLogNormal("auto", 1.0, limit=least)


def declare(name: str, lags: int, data: Any, log: bool, covariates: Any) -> LearnedFunction:
    """Add the variables of `LearnedMap.prior` to the open model, and return its function."""
    require_float64()
    problem = _problem(lags, data, log, covariates)
    _, centres, spreads, posterior = Standardised.of(problem, cast(list, problem.readings), "auto")
    declared = DeclaredMap(posterior.map_prior, lags, list(problem.paths(0)), centres, spreads)
    series = posterior.series

    # NUTS starts from a regression of each datum on the last ones, and is guided by one.
    rng = np.random.default_rng(0)
    regression = Chain(posterior, rng).regression
    start = regression.hyperparameters[-1, 0]
    implied = series.data.implied_states
    inputs, targets = inputs_of(series, implied).T, implied[lags:]
    guide = Regressed(declared, inputs[series.has_transition], targets[series.has_transition])
    gates = add_normals(f"{name}_gates", posterior.map_prior.means[0], start, Stretched())
    start = declared.weights_of(start, regression.coefficients[-1, 0], rng)
    weights = add_normals(f"{name}_weights", np.zeros(len(start)), start, guide, gates)
    transforms = {gates: Stretched(), weights: guide}
    return LearnedFunction(declared, transforms, declared.parameters(gates, weights))
