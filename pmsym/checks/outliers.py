"""Outliers among values and counts, and the posterior without them.

A datum is an outlier if a heavy-tailed distribution with no dynamics gives it far more probability
than the model's one-step-ahead prediction does. But an outlier drags the fit towards itself, which
masks it. So the data are also screened at a second point, from a robust regression of each datum on
the one before. The suspects are then left out of a new fit, whose evidence decides.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from pmsym._common import Floats, Notice, in_words
from pmsym.analysis.exponents import derive
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.known_map import KnownMap
from pmsym.analysis.summaries import describe_weighted
from pmsym.analysis.transforms import scales
from pmsym.checks.baseline import by_evidence
from pmsym.files.clock import Clock, time_labels
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.likelihood.filter.windows import Windows, centres_and_widths
from pmsym.readings import Parameters
from pmsym.results.verdict import chaos_text, interval_text, verdict
from pmsym.samplers.marginal.density import PriorCube
from pmsym.samplers.marginal.design import latin_design
from pmsym.samplers.marginal.importance import Sample
from pmsym.samplers.marginal.search import Plan, find_modes

#: The prior expected number of outliers in a series: to report one, and to suspect one.
_EXPECTED, _SUSPECTED = 0.02, 0.5
#: If over this fraction of the data look like outliers, it is the model that is wrong.
_MAX_OUTLIER_FRACTION = 0.25
#: Suspects earn a refit even this far short in log-likelihood, as their point was not optimised.
_SLACK = 4.0
#: The number of data that the robust regression takes.
_REGRESSED = 200
#: The prior probability that one of its pairs holds an outlier.
_CONTAMINATION = 0.1


@dataclass(frozen=True)
class Refit:
    """The posterior with the data at some `places` left out."""

    places: list[int]
    density: PriorCube
    sample: Sample


class OutlierSearch:
    """The search for outliers among the data of a posterior `density`."""

    def __init__(self, density: PriorCube) -> None:
        self.density, self.system, self.data = density, density.system, density.data
        self.count = int(np.sum(self.data == self.data))
        # A zero is the commonest slip of all, so it is taken as it stands, and not as censored.
        scale = next(x for x in scales(self.data, self.system.reading.noun) if not x.limit)
        x = scale(self.data)
        centre = np.nanmedian(x)
        spread = np.nanquantile(np.abs(x - centre), 0.8) or np.nanstd(x) or 1.0
        #: Each datum's log density under the outliers' distribution, a Cauchy.
        self.log_cauchy = scale.log_student(self.data, centre, 2 * spread, 1.0)

    def log_outlier_density(self, expected: float) -> Floats:
        """The joint log density that each datum is an outlier and has its value, shape (n,).

        `expected` is the prior expected number of outliers in the series.
        """
        return self.log_cauchy + np.log(expected / self.count)

    def screen(self, at: Parameters, expected: float) -> list[int]:
        """The positions of the outliers at one point, in one pass; none if there are too many."""
        windows = Windows(self.system, self.data, at, SAMPLING)
        log_outlier = self.log_outlier_density(expected)
        outliers: list[int] = []
        for i in windows.known.tolist():
            while not np.isnan(windows.data[i]) and windows.log_predictive(i) < log_outlier[i]:
                outliers.append(windows.likeliest_outlier(i, log_outlier))
                windows.data[outliers[-1]] = np.nan
                if len(outliers) > _MAX_OUTLIER_FRACTION * self.count:
                    return []
        return sorted(outliers)

    def robust_regression(self, rng: np.random.Generator) -> Parameters | None:
        """Regress each datum's state on the one before, by a mixture of inliers and outliers.

        The observation noise of both data enters the residual's variance, by linearising the map.
        """
        system, map, density = self.system, self.system.map, self.density
        data = self.data[:_REGRESSED]
        log_outlier = self.log_cauchy[1:_REGRESSED] + np.log(_CONTAMINATION)
        if not system.reading.has_log_density:
            return None

        def losses(cube_points: Floats) -> Floats:
            vectors = density.vectors(cube_points.T)
            points = [system.split(vector) for vector in vectors]
            centres, widths = np.transpose(
                [centres_and_widths(system.reading, at, data, map) for at in points], (1, 2, 0)
            )
            pairs = zip(points, map.to_states(centres).T, strict=True)
            log_peaks = np.transpose([system.reading.log_density(at, data, y) for at, y in pairs])
            thetas, sigma = vectors[:, : len(map.parameters)], vectors[:, len(map.parameters)]
            previous = np.nan_to_num(centres[:-1])
            variance = (
                sigma**2
                + widths[1:] ** 2
                + (map.values(thetas, previous, sloped=True) * widths[:-1]) ** 2
            )
            squared_residuals = (centres[1:] - map.values(thetas, previous)) ** 2 / variance
            log_inlier = log_peaks[1:] + 0.5 * (
                np.log(widths[1:] ** 2 / variance) - squared_residuals
            )
            log_inlier = np.where(np.isnan(log_inlier + centres[:-1]), -np.inf, log_inlier)
            return -np.nansum(np.logaddexp(log_inlier, log_outlier[:, None]), axis=0)

        starts = np.vstack(
            [latin_design(density.size), rng.random((10 * density.size, density.size))]
        )
        with np.errstate(all="ignore"):
            optimum = differential_evolution(
                losses,
                [(1e-6, 1 - 1e-6)] * density.size,
                init=density.points(starts),
                maxiter=10 * density.size,
                tol=0,
                atol=0.3,
                polish=False,
                updating="deferred",
                vectorized=True,
                seed=rng,
            )
        return system.split(density.vectors(optimum.x))

    def suspects(self, fitted: Fitted | None, rng: np.random.Generator) -> list[int]:
        """The positions that are worth a refit without them. With no fit, any set beats none."""
        points = [self.robust_regression(rng)]
        best_score, suspects = -np.inf, []
        if fitted is not None:
            draws = fitted.thinned(8).points
            log_likelihoods = NoisyLikelihood(self.system, self.data, SAMPLING)(draws)
            points.append(draws[log_likelihoods.argmax()])
            best_score = log_likelihoods.max() - _SLACK
        for at in filter(None, points):
            if outliers := self.screen(at, _SUSPECTED):
                log_inliers = NoisyLikelihood(self.system, self.without(outliers), SAMPLING).at(at)
                if (
                    score := log_inliers + self.log_outlier_density(_SUSPECTED)[outliers].sum()
                ) > best_score:
                    best_score, suspects = score, outliers
        return suspects

    def without(self, places: list[int]) -> Floats:
        """A copy of the data with NaN at `places`."""
        data = self.data.copy()
        data[places] = np.nan
        return data

    def search(
        self, fitted: Fitted | None, min_evidence: float, rng: np.random.Generator
    ) -> Refit | None:
        """The best refit without outliers, if its log evidence exceeds `min_evidence`."""
        outliers, best = self.suspects(fitted, rng), None
        tried: list[list[int]] = []
        while outliers and outliers not in tried and len(tried) < 3:
            tried.append(outliers)
            density = self.density.of(self.without(outliers))
            if not (modes := find_modes(density, Plan(ess=40 * density.size + 40), rng)):
                break
            sample = modes.sample
            if (
                evidence := sample.log_evidence
                + self.log_outlier_density(_EXPECTED)[outliers].sum()
            ) > min_evidence:
                min_evidence, best = evidence, Refit(outliers, density, sample)
            (at,) = density.parameters(sample.xs[sample.log_densities.argmax()])
            outliers = self.screen(at, _EXPECTED)
        return best


def describe_refit(
    refit: Refit, report: dict[str, Any], rng: np.random.Generator
) -> dict[str, Any]:
    """The JSON of a refit, and whether its verdict differs from that of the full `report`."""
    density, sample, system = refit.density, refit.sample, refit.density.system
    vectors, weights = density.vectors(sample.xs), sample.weights
    columns = dict(zip(system.names, vectors.T, strict=True))
    fitted = KnownMap(system).fitted(density.data, rng.choice(vectors, 100, p=weights)[None])
    derived, noun = derive(fitted, rng), system.reading.noun
    summary = {
        "positions": [place + 1 for place in refit.places],
        "parameters": {name: describe_weighted(columns[name], weights) for name in density.priors},
        "derived": derived,
        "baseline": by_evidence(density.data, noun, sample.log_evidence, derived, density.size),
    }
    return summary | {"verdict_changes": verdict(summary) != verdict(report)}


def outlier_notice(
    data: np.ndarray,
    noun: str,
    clock: Clock | None,
    places: list[int],
    outcome: str,
    where: str = "",
) -> Notice:
    """The warning that lists the first ten outliers, followed by the sentence `outcome`."""
    times = [f" at {time}" for time in time_labels(clock, places) or ()] or [""] * 10
    listed = [f"{k + 1} ({data[k]:g}{time})" for k, time in zip(places[:10], times, strict=False)]
    if len(places) > 10:
        listed.append("more")
    named = f"{noun if len(listed) > 1 else noun[:-1]} {in_words(listed)}"
    message = f"The model cannot explain {named}{where}, counting from 1. {outcome}"
    return Notice(code="outlier", message=message)


def outcome_text(outliers: dict[str, Any], name: str) -> str:
    """A sentence on whether the verdict changes without the outliers."""
    them = "them" if len(outliers["positions"]) > 1 else "it"
    change = "changes" if outliers["verdict_changes"] else "stays the same"
    return (
        f"With {them} left out the verdict {change}: {chaos_text(outliers)}, and "
        f"{interval_text(name, outliers['parameters'][name])}. Check the record, and fit again "
        "with NaN for whatever is a fault."
    )
