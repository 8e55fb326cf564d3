"""A learned map in a PyMC model, for NUTS and nutpie."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmsym._common import Floats
from pmsym.learned import priors
from pmsym.learned.chain import Chain, with_resolution
from pmsym.learned.map import LearnedMap
from pmsym.learned.problem import Problem
from pmsym.learned.sampler import standardised
from pmsym.learned.scale import Scale
from pmsym.learned.standard import choose_inducing_points, inputs_of
from pmsym.model.declaration import require_float64
from pmsym.model.state_space.normals import add_normals
from pmsym.readings import CensoredLogNormal, LogNormal, Normal, Poisson, Reading
from pmsym.timeseries import TimeSeries

#: Added to the diagonal of the inducing points' correlations. `estimate` drops points instead.
_JITTER = 1e-7
#: The most steps whose regression guides NUTS.
_GUIDED = 300
_STRETCH = 4.0


def _hyperparameters(spike_slab: Any, limit: float) -> tuple[Any, Any, Any]:
    """`priors.hyperparameters` in PyTensor: amplitude, inverse lengthscales, and slopes' sds.

    The 1 + 2·d spike-and-slab variables give one, d and d of those. No inverse lengthscale passes
    the `limit`.
    """
    count, slab = spike_slab.type.shape[0] // 2, pt.maximum(spike_slab, 0.0)
    inverse_lengthscales = limit * pt.tanh(
        priors.INVERSE_LENGTHSCALE * pt.expm1(slab[1 : 1 + count]) / limit
    )
    amplitude = priors.AMPLITUDE * pt.expm1(slab[0]) * pt.any(inverse_lengthscales > 0)
    return (
        amplitude,
        inverse_lengthscales,
        priors.SLOPE_SD * pt.tanh(priors.SLOPE_STEEPNESS * slab[1 + count :]),
    )


def _correlations(points: Any, inducing: Floats, inverse_lengthscales: Any) -> Any:
    """The kernel between points (..., d) and the inducing points (m, d); shape (..., m)."""
    near = 6 / (6 + ((points[..., None, :] - inducing) ** 2 * inverse_lengthscales**2).sum(axis=-1))
    return near * near**2


def _whitening(hyperparameters: tuple[Any, Any, Any], inducing: Floats) -> Any:
    """The matrix that turns standard normal weights into the coefficients; 1 + d + m square."""
    (amplitude, inverse_lengthscales, slopes), count = hyperparameters, len(inducing)
    lower = pt.linalg.cholesky(
        _correlations(inducing, inducing, inverse_lengthscales) + _JITTER * np.eye(count)
    )
    process = amplitude * pt.linalg.solve_triangular(lower.T, np.eye(count), lower=False)
    line, size = pt.concatenate([[priors.INTERCEPT_SD], slopes]), 1 + inducing.shape[1]
    return pt.zeros((size + count,) * 2)[:size, :size].set(pt.diag(line))[size:, size:].set(process)


class Stretched(Transform):
    """Magnifies the spike-and-slab variables, so that a start's jitter switches no input off."""

    name = "stretched"
    ndim_supp = 1

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value / _STRETCH

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value * _STRETCH

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -np.log(_STRETCH) * pt.ones_like(value).sum(axis=-1)


class Regressed(Transform):
    """Holds the weights as standard normals, under a regression of each datum on the last ones.

    That only guides NUTS, which otherwise meets a funnel between them and the hyperparameters.
    """

    name = "regressed"
    ndim_supp = 1

    def __init__(
        self, inducing: Floats, inputs: Floats, targets: Floats, noise: float, limit: float
    ) -> None:
        self.limit = limit
        self.inducing, self.inputs, self.targets, self.noise = inducing, inputs, targets, noise

    def _solved(self, inputs: Any) -> tuple[Any, Any]:
        hyperparameters, line = (
            _hyperparameters(inputs[-1], self.limit),
            np.column_stack([np.ones(len(self.inputs)), self.inputs]),
        )
        process = _correlations(self.inputs, self.inducing, hyperparameters[1])
        terms = (
            pt.concatenate([line, process], axis=1)
            @ _whitening(hyperparameters, self.inducing)
            / self.noise
        )
        lower = pt.linalg.cholesky(terms.T @ terms + np.eye(line.shape[1] + len(self.inducing)))
        return lower, pt.linalg.solve_triangular(
            lower, self.targets @ terms / self.noise, lower=True
        )

    def backward(self, value: Any, *inputs: Any) -> Any:
        lower, half = self._solved(inputs)
        weights = pt.linalg.solve_triangular(lower.T, half + value, lower=False)
        return pt.specify_shape(weights, value.type.shape)

    def forward(self, value: Any, *inputs: Any) -> Any:
        lower, half = self._solved(inputs)
        return pt.specify_shape(lower.T @ value - half, value.type.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -pt.log(pt.diagonal(self._solved(inputs)[0])).sum()


def _sites(lags: int, data: Any, log: bool, covariates: Any) -> list[Problem]:
    several = isinstance(data, list | tuple) and all(np.ndim(x) == 1 for x in data)
    sites = list(data) if several else [data]
    by_site = covariates if isinstance(covariates, list) else [covariates] * len(sites)
    if len(by_site) != len(sites) or len({tuple(x if x is not None else ()) for x in by_site}) > 1:
        raise ValueError("Give the same covariates for each site, or one dict that serves all.")
    values = np.concatenate([Normal(1.0).check(TimeSeries.of(x).values) for x in sites])
    reading = _locating(values[values == values]) if log else Normal("auto")
    return [
        Problem.of(x, LearnedMap(lags), reading, c) for x, c in zip(sites, by_site, strict=True)
    ]


def _locating(values: Floats) -> Reading:
    """A reading by which the data point to logarithmic states, zeros included."""
    if not (values % 1).any():
        return Poisson(1.0)
    least = values[values > 0].min(initial=np.inf)
    return LogNormal("auto", 1.0) if values.all() else CensoredLogNormal("auto", 1.0, limit=least)


def declare(name: str, lags: int, data: Any, log: bool, covariates: Any) -> Callable[..., Any]:
    """Add the variables of `LearnedMap.prior` to the open model, and return its function."""
    require_float64()
    sites = _sites(lags, data, log, covariates)
    names, lengths = list(sites[0].covariates), [len(site.data) for site in sites]
    lines = {k: np.concatenate([x.covariates[k][: len(x.data)] for x in sites]) for k in names}
    whole = Problem(TimeSeries(np.concatenate([x.data for x in sites]), covariates=lines), lags)
    assert sites[0].reading
    series, centres, spreads = standardised(whole, Scale.of(sites[0].reading, whole.data), "auto")
    # No step may reach from one site into the next.
    steps = np.concatenate([np.arange(n) for n in lengths])[lags:] >= lags
    inputs, targets = (
        inputs_of(series.implied_states, lags, series.covariates)[:, steps],
        series.implied_states[lags:][steps],
    )
    inducing, guided = (
        choose_inducing_points(inputs, lags).T,
        slice(None, None, 1 + len(targets) // _GUIDED),
    )
    limit = (series := with_resolution(series)).max_inverse_lengthscale
    noise = float(priors.RESOLUTION / limit * np.sqrt(len(targets[guided]) / len(targets)))

    means, size = priors.spike_slab_means(lags, len(names)), 1 + sum(inducing.shape)
    start = np.median(Chain(series, np.random.default_rng(0)).regression.spike_slab, axis=0)
    spike_slab = add_normals(f"{name}_gates", means, start, Stretched())
    guide = Regressed(inducing, inputs.T[guided], targets[guided], noise, limit)
    start = guide.backward(pt.zeros(size), spike_slab)
    weights = add_normals(f"{name}_weights", np.zeros(size), start, guide, spike_slab)
    hyperparameters = _hyperparameters(spike_slab, limit)
    parameters = hyperparameters[1], _whitening(hyperparameters, inducing) @ weights
    return functools.partial(_function, names, centres, spreads, inducing, *parameters)


def _function(
    names: list[str],
    centres: Floats,
    spreads: Floats,
    inducing: Floats,
    inverse_lengthscales: Any,
    coefficients: Any,
    /,
    *past: Any,
    **covariates: Any,
) -> Any:
    lags = len(centres) - len(names)
    if len(past) != lags or set(covariates) != set(names):
        raise ValueError(
            f"This learned map takes lags={lags} and the covariates {names}. Give StateSpace the "
            "same."
        )
    x = (pt.stack([*past, *(covariates[name] for name in names)]) - centres) / spreads
    size = 1 + len(centres)
    line = coefficients[0] + (coefficients[1:size] * x).sum()
    return centres[0] + spreads[0] * (
        line + (coefficients[size:] * _correlations(x, inducing, inverse_lengthscales)).sum()
    )
