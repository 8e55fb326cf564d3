"""Reading a user's model as the `Posterior` of a learned map's chain, or saying why not."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pmsym._common import Floats
from pmsym.learned.graph import DeclaredMap
from pmsym.learned.noises import NoisePrior, tabulated
from pmsym.learned.posterior import standard_series
from pmsym.learned.scale import SUPPORTED_READINGS, Scale
from pmsym.learned.standard import StandardSeries
from pmsym.learned.user_priors import Element, Unserved, element_behind
from pmsym.model.declaration import evaluate, free_parents
from pmsym.model.sequences import is_a
from pmsym.model.state_space.inputs import split_inputs
from pmsym.model.state_space.normals import NormalsRV
from pmsym.model.state_space.variables import ObservationRV, StatesRV
from pmsym.readings import Normal


class Noise(NamedTuple):
    """A noise parameter of the chain, which is `factor` times a graph's value to a `power`."""

    graph: Any
    factor: float
    power: float = 1.0


@dataclass(frozen=True)
class ServedMap:
    """A learned map in a model, with all that `LearnedGibbs` samples along with it."""

    model: pm.Model
    declared: DeclaredMap
    gates: Any
    weights: Any
    #: The observed variable of each `StateSpace` that has the map.
    sites: list[Any]
    #: The noise parameters: each a number, or the element of a free variable that sets it.
    parameters: list[float | Element]
    #: For each site, the parameters of its σ, of its reading's sd and of ν; shape (sites, 3).
    places: np.ndarray

    @property
    def states(self) -> list[Any]:
        """The hidden states of each site."""
        return [site.owner.inputs[1] for site in self.sites]

    @property
    def elements(self) -> dict[int, Element]:
        """The noise parameters that are inferred, by their places."""
        return {k: x for k, x in enumerate(self.parameters) if isinstance(x, Element)}

    @property
    def variables(self) -> list[Any]:
        """The free variables that the chain moves."""
        noises = [element.rv for element in self.elements.values()]
        return list(dict.fromkeys([self.gates, self.weights, *self.states, *noises]))

    def series(self) -> StandardSeries:
        """The data that the model now holds. It has no outliers."""
        declared, observations, covariates, firsts = self.declared, [], [], []
        centre, spread = declared.centres[0], declared.spreads[0]
        for site, states in zip(self.sites, self.states, strict=True):
            reading, settings = copy.copy(site.owner.op.reading), _settings(site)
            values = reading.check(evaluate(self.model.rvs_to_values[site]))
            reading.parameters = {
                k: evaluate(x) for k, x in settings.items() if k not in reading.noises
            }
            data = Scale(reading, centre, spread).observations(values)
            observations.append([data._replace(log_outlier=np.full(len(values), -np.inf))])
            inputs, others = split_inputs(states.owner.inputs)
            paths = dict(zip(states.owner.op.step.covariates, others, strict=False))
            covariates.append(
                np.reshape([evaluate(paths[k]) for k in declared.covariates], (-1, len(values)))
            )
            firsts.append([evaluate(inputs.prior_mean), evaluate(inputs.prior_sd)])
        moments = declared.centres[declared.lags :, None], declared.spreads[declared.lags :, None]
        standard = (np.hstack(covariates) - moments[0]) / moments[1]
        series = standard_series(observations, declared.lags, standard, shared=False)
        (means, sds), initial = np.hstack(firsts), series.initial_precisions > 0
        series.initial_means[initial] = (means - centre) / spread
        series.initial_precisions[initial] = (spread / sds) ** 2
        return series

    def noise_prior(self, tables: Mapping[int, tuple[Floats, ...]]) -> NoisePrior:
        """The noises' priors, given what `Element.tabulate` makes of each of the `elements`."""
        rows = [
            tables[k][1:] if isinstance(x, Element) else tabulated(x)
            for k, x in enumerate(self.parameters)
        ]
        grids, log_densities = map(np.array, zip(*rows, strict=True))
        sigmas, sds, nus = map(np.ascontiguousarray, self.places.T)
        zeros = np.zeros(len(sds))
        return NoisePrior(
            sigma_parameters=sigmas,
            sd_parameters=sds,
            nu_parameter=int(nus[0]),
            free=np.array([isinstance(x, Element) for x in self.parameters]),
            grids=grids,
            log_densities=log_densities,
            limited=False,
            floor_share=0.0,
            rounding_sds=zeros,
            counting_sds=zeros,
            spreads=zeros,
        )


def gates_of(model: pm.Model) -> list[Any]:
    """The first variable of each learned map in a model. The second depends on it."""
    normals = [rv for rv in model.root.free_RVs if is_a(rv, NormalsRV)]
    return [rv for rv in normals if not free_parents(model, rv.owner.inputs)]


def sites_of(model: pm.Model, gates: Any) -> list[Any]:
    """The data of each `StateSpace` whose function reads a learned map."""
    observed = [rv for rv in model.root.basic_RVs if is_a(rv, ObservationRV)]
    return [rv for rv in observed if gates in free_parents(model, rv.owner.inputs[1].owner.inputs)]


def served_map(model: pm.Model, gates: Any) -> ServedMap:
    """Read the learned map that has these `gates`, or raise `Unserved` with the reason."""
    model, sites = model.root, sites_of(model, gates)
    weights = [rv for rv in model.free_RVs if is_a(rv, NormalsRV) and gates in rv.owner.inputs]
    if not sites or not weights:
        raise Unserved("no StateSpace has it, or its weights are fixed")
    for site in sites:
        _check_site(model, site)
    states = [site.owner.inputs[1] for site in sites]
    own = [gates, *weights, *states, *sites]
    others = [factor for factor in (*model.basic_RVs, *model.potentials) if factor not in own]
    for factor in others:
        if set(ancestors([factor])) & set(own):
            raise Unserved(f"{factor.name!r} depends on the map or on its states")

    declared = states[0].owner.op.description
    parameters: list[Any] = []
    places = np.zeros((len(sites), 3), dtype=np.int64)
    for row, site in zip(places, sites, strict=True):
        for k, noise in enumerate(_noises(site, declared.spreads[0])):
            if not isinstance(noise, Noise):
                parameter: Any = noise
            elif free_parents(model, [noise.graph]):
                parameter = element_behind(
                    model, *noise, [x for x in others if not is_a(x, StatesRV)]
                )
            else:
                parameter = noise.factor * float(evaluate(noise.graph)) ** noise.power
            parameters += [] if parameter in parameters else [parameter]
            row[k] = parameters.index(parameter)
    if np.ptp(places[:, 2]):
        raise Unserved("its sites have different nu")
    _check_independent(model, [x for x in parameters if isinstance(x, Element)], others)
    return ServedMap(model, declared, gates, weights[0], sites, parameters, places)


def _settings(site: Any) -> dict[str, Any]:
    """The graph of each parameter of a site's reading."""
    return dict(zip(site.owner.op.reading.parameters, site.owner.inputs[3:], strict=True))


def _check_site(model: pm.Model, site: Any) -> None:
    op, states = site.owner.op, site.owner.inputs[1]
    inputs, others = split_inputs(states.owner.inputs)
    if states.owner.op.description is None:
        raise Unserved(f"the function of {site.name!r} is not the map itself")
    if site not in model.observed_RVs or states not in model.free_RVs:
        raise Unserved(f"{site.name!r} has no data, or its states are fixed")
    if type(op.reading) not in SUPPORTED_READINGS or op.log == isinstance(op.reading, Normal):
        raise Unserved(
            f"{site.name!r} has neither a normal reading of plain states, nor another built-in one "
            "of logarithms"
        )
    if not is_a(inputs.first, pm.Normal) or free_parents(model, inputs.first.owner.inputs):
        raise Unserved(f"the init_dist of {site.name!r} is not a fixed normal")
    fixed = {k: x for k, x in _settings(site).items() if k not in op.reading.noises}
    for name, graph in (
        fixed | dict(zip(states.owner.op.step.covariates, others, strict=False))
    ).items():
        if free_parents(model, [graph]) or (name in ("gain", "limit") and graph.ndim):
            raise Unserved(f"{name!r} of {site.name!r} is inferred, or changes from step to step")
    if inputs.sigma.ndim or any(_settings(site)[name].ndim for name in op.reading.noises):
        raise Unserved(f"a noise of {site.name!r} changes from step to step")


def _noises(site: Any, spread: float) -> list[Noise | float]:
    """A site's σ, its reading's sd and ν, on the standardised scale."""
    states, settings = site.owner.inputs[1], _settings(site)
    inputs = split_inputs(states.owner.inputs)[0]
    sd: Noise | float = 0.0
    if "sd" in settings:
        sd = Noise(
            settings["sd"],
            1 / (spread * abs(float(evaluate(settings["gain"])) if "gain" in settings else 1.0)),
        )
    elif "alpha" in settings:
        sd = Noise(settings["alpha"], 1 / spread, -0.5)
    return [
        Noise(inputs.sigma, 1 / spread),
        sd,
        Noise(inputs.nu, 1.0) if states.owner.op.student else np.inf,
    ]


def _check_independent(model: pm.Model, elements: list[Element], others: list[Any]) -> None:
    """Refuse noises whose priors are tied together, since the chain takes each by itself."""
    if len({(element.rv, element.index) for element in elements}) < len(elements):
        raise Unserved("two of its noises are different functions of one variable")
    for rv in {element.rv for element in elements}:
        if sum(element.rv is rv for element in elements) < evaluate(rv.size):
            raise Unserved(f"only a part of {rv.name!r} is a noise")
    for factor in others:
        parents = {factor, *free_parents(model, factor.owner.inputs)}
        tied = [element for element in elements if element.rv in parents]
        own_prior = all(x.rv is factor for x in tied) and not getattr(
            factor.owner.op, "ndim_supp", 0
        )
        if (len(tied) > 1 and not own_prior) or (tied and is_a(factor, (StatesRV, ObservationRV))):
            raise Unserved(
                f"{factor.name!r} ties its noises to each other, or to another StateSpace"
            )
