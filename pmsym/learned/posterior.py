"""Assembling the `Posterior` that a chain samples, from standardised data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pmsym._common import Floats
from pmsym.analysis.seasons import COSINE, SINE
from pmsym.learned import priors
from pmsym.learned.chain import Chain
from pmsym.learned.noises import NoisePrior, tabulated
from pmsym.learned.priors import MapPrior
from pmsym.learned.scale import Scale, rounded
from pmsym.learned.singularity import scan
from pmsym.learned.standard import Observations, StandardSeries, centre_and_spread, inputs_of
from pmsym.learned.state import Posterior
from pmsym.readings.base import is_auto

#: The range of the number of candidate inducing points, which is about 2√T.
_INDUCING_POINTS = 32, 56
#: The residual sd that is assumed until a regression has measured it. It bounds nothing.
_UNRESOLVED = 1.5e-3
#: The most transitions that this regression takes.
_MAX_REGRESSED = 500
#: The prior probability that a map's linear term reads the last state of one other variable, and
#: the same for its Gaussian process. With more than `_FEW_CAUSES` others it falls in proportion.
_LINKED, _FEW_CAUSES = 0.2, 2
#: The most of a flow's sd that is put down to folds which its map cannot resolve.
_MOST_UNRESOLVED = 0.1


class InputGroup(NamedTuple):
    """Consecutive inputs that enter a map, or drop out of it, together."""

    #: The prior probabilities that the Gaussian process reads them, and that the linear term does.
    #: Each is one number for all the variables' maps, or one for each.
    nonlinear: float | Floats
    linear: float | Floats
    #: Each input's inverse lengthscale, relative to the group's.
    lengthscale_factors: tuple[float, ...] = (1.0,)
    #: Their slopes' prior sd, relative to `priors.SLOPE_SD`.
    slope_factor: float = 1.0
    #: How much they count in the distance by which the inducing points are spread.
    weight: float = 0.5


COVARIATE = InputGroup(0.3, 0.5)


def lag_groups(lags: int, variables: int = 1) -> list[InputGroup]:
    """A group for each lag of each variable. The further back, the less likely it is to matter.

    A single variable's older lags stand in for all that was not measured, so they fade more slowly.
    """
    fading = 0.9 if variables == 1 else 1.5
    linked = _LINKED * _FEW_CAUSES / max(variables - 1, _FEW_CAUSES)
    return [
        InputGroup(
            nonlinear=np.where(is_own, 0.85, linked) / lag**fading,
            linear=np.where(is_own, 0.8, linked) / lag**fading,
            weight=1 / lag,
        )
        for lag in range(1, lags + 1)
        for is_own in np.eye(variables, dtype=bool)
    ]


def standardised(
    paths: Mapping[str, Floats], steps: int, lags: int, scales: Sequence[Scale]
) -> tuple[Floats, Floats, Floats]:
    """The covariates of so many steps as a chain takes them; and each input's centre and spread."""
    moments = [(scale.centre, scale.spread) for scale in scales] * lags
    lagged = len(moments)
    # The sine of a season of two steps is nothing but rounding error.
    moments += [
        (0.0, 0.5**0.5) if name in (SINE, COSINE) else centre_and_spread(x[lags:])
        for name, x in paths.items()
    ]
    centres, spreads = np.transpose(moments)
    covariates = np.reshape(list(paths.values()), (-1, steps))
    return rounded((covariates - centres[lagged:, None]) / spreads[lagged:, None]), centres, spreads


def standard_series(
    sites: Sequence[Sequence[Observations]], lags: int, covariates: Floats, shared: bool = True
) -> StandardSeries:
    """Lay some sites end to end. Each has the `Observations` of every variable.

    The `covariates` (count, n) run over all the sites. Unless the sites' noises are `shared`, each
    site has channels of its own.
    """
    variables, lengths = len(sites[0]), [len(site[0].kinds) for site in sites]
    by_site = [[np.column_stack(field).ravel() for field in zip(*x, strict=True)] for x in sites]
    data = Observations(*map(np.concatenate, zip(*by_site, strict=True)))
    follows = np.concatenate([np.arange(n) >= lags for n in lengths])
    site_of_step = np.repeat(range(len(sites)), lengths) * (not shared)
    return StandardSeries(
        lags=lags,
        variables=variables,
        data=data,
        channels=(variables * site_of_step[:, None] + np.arange(variables)).ravel(),
        has_transition=follows[lags:].copy(),
        initial_means=np.zeros(len(data.kinds)),
        initial_precisions=np.repeat(~follows, variables) / priors.INITIAL_SD**2,
        covariates=np.ascontiguousarray(covariates, dtype=float),
    )


def default_noise_prior(scales: Sequence[Scale], data: Floats, sigma: Any = "auto") -> NoisePrior:
    """The noises of `estimate` for data of shape (n, D): each σ, each reading's sd, and then ν.

    `sigma` is "auto" or a number, or a list with one of those for each variable.
    """
    sigmas = sigma if isinstance(sigma, list) else [sigma] * len(scales)
    settings: list[Any] = [
        priors.SIGMA_PRIOR if is_auto(stated) else stated / scale.spread
        for stated, scale in zip(sigmas, scales, strict=True)
    ]
    for scale in scales:
        stated = scale.stated_sd()
        settings.append(priors.READING_SD_PRIOR if stated is None else stated / scale.spread)
    settings.append(priors.NU_PRIOR)
    grids, log_densities = zip(*map(tabulated, settings), strict=True)
    known = [column[~np.isnan(column)] for column in data.T]
    return NoisePrior(
        sigma_parameters=np.arange(len(scales)),
        sd_parameters=len(scales) + np.arange(len(scales)),
        nu_parameter=2 * len(scales),
        free=np.array([isinstance(setting, tuple) for setting in settings]),
        grids=np.array(grids),
        log_densities=np.array(log_densities),
        limited=True,
        floor_share=priors.floor_share(len(data)),
        rounding_sds=np.array([*map(Scale.rounding_sd, scales, known)]),
        counting_sds=np.array([*map(Scale.counting_sd, scales, known)]),
        spreads=np.array([scale.spread for scale in scales]),
    )


def map_prior(
    series: StandardSeries,
    groups: Sequence[InputGroup],
    cusped: float = priors.CUSPED,
    inducing_points: int | None = None,
) -> MapPrior:
    """The prior of each variable's map. Its detail is not limited until `resolved` is applied."""
    sizes = [len(group.lengthscale_factors) for group in groups]
    inclusion = [priors.NONLINEAR, *(x.nonlinear for x in groups), *(x.linear for x in groups)]
    # The cusp's location and power have a mean of 0, which is the normal's quantile at a half.
    by_variable = [np.broadcast_to(x, series.variables) for x in [*inclusion, cusped, 0.5, 0.5]]
    inputs = inputs_of(series, series.data.implied_states)[:, series.has_transition]
    count = inducing_points or int(np.clip(2 * math.sqrt(inputs.shape[1]), *_INDUCING_POINTS))
    factors = np.concatenate([group.lengthscale_factors for group in groups])
    weights = factors**2 * np.repeat([group.weight for group in groups], sizes)
    targets = series.data.implied_states.reshape(-1, series.variables)[series.lags :]
    scans = [scan(inputs, k, column) for k, column in enumerate(targets[series.has_transition].T)]
    cusp_centres, jumps = map(np.array, zip(*scans, strict=True))
    return MapPrior(
        means=np.maximum(ndtri(np.column_stack(by_variable)), priors.EXCLUDED),
        groups=np.repeat(np.arange(len(groups)), sizes),
        lengthscale_factors=factors,
        slope_factors=np.repeat([group.slope_factor for group in groups], sizes),
        inducing_points=_spread_among(inputs, weights, count),
        residual_sds=np.full(series.variables, _UNRESOLVED),
        cusp_centres=cusp_centres,
        jumps=jumps,
    )


def _spread_among(inputs: Floats, weights: Floats, count: int) -> Floats:
    """Choose some of the inputs (d, T) by farthest-point traversal from the centre.

    Inputs beyond 5 sd are passed over.
    """
    sizes = np.abs(inputs).max(axis=0)
    inputs = inputs[:, sizes <= max(5.0, sizes.min())]
    chosen = [int(np.argmin(weights @ inputs**2))]
    distances = np.full(inputs.shape[1], np.inf)
    for _ in range(count - 1):
        distances = np.minimum(distances, weights @ (inputs - inputs[:, chosen[-1:]]) ** 2)
        if distances.max() < 1e-12:
            break
        # Rounded, so that a tie is broken alike in any unit.
        chosen.append(int(distances.round(9).argmax()))
    return np.ascontiguousarray(inputs[:, chosen])


def head_of(posterior: Posterior, transitions: int) -> Posterior:
    """The same priors, with the data of only the first transitions."""
    series = posterior.series
    steps = series.lags + transitions
    states = slice(steps * series.variables)
    head = series._replace(
        data=Observations._make(field[states] for field in series.data),
        channels=series.channels[states],
        has_transition=series.has_transition[:transitions],
        initial_means=series.initial_means[states],
        initial_precisions=series.initial_precisions[states],
        covariates=np.ascontiguousarray(series.covariates[:, :steps]),
    )
    return posterior._replace(series=head)


def resolved(posterior: Posterior, is_flow: bool = False) -> Posterior:
    """Limit the maps' detail to what the data's noise lets one see, whatever the seed.

    That noise is the residual sd of a regression of each datum on the last ones.

    A flow has no shocks, so if its residuals have heavy tails, the basis is too coarse for some of
    its folds. The map would then fit the other steps closely by slopes that are far too steep. So
    the excess of the residuals over a normal's becomes a floor under the reading's sd.
    """
    head = head_of(posterior, _MAX_REGRESSED)
    chain = Chain(head, np.random.default_rng(0))
    residual_sds = np.median(chain.regression.sigma, axis=0)[: posterior.series.variables]
    posterior = posterior._replace(
        map_prior=posterior.map_prior._replace(residual_sds=residual_sds)
    )
    if not is_flow:
        return posterior
    # One regression may happen to give up on a rare stretch, so take the middle of three.
    chains = [chain, *(Chain(head, np.random.default_rng(seed)) for seed in (1, 2))]
    squares = np.array([each.state.residuals**2 for each in chains])
    # The median of a squared normal is 0.45, so this leaves a half to spare.
    excesses = squares.mean(axis=-1) - np.median(squares, axis=-1) / 0.3
    excess = np.sqrt(np.maximum(np.median(excesses, axis=0), 0.0))
    floors = np.maximum(np.minimum(excess, _MOST_UNRESOLVED), posterior.noise_prior.rounding_sds)
    return posterior._replace(noise_prior=posterior.noise_prior._replace(rounding_sds=floors))
