"""Values and counts that the model cannot explain, and what it says without them.

A datum is *wild* if a broad law that knows nothing of dynamics gives it far more probability than
the model does, one step ahead. But a wild datum drags the fit towards itself, and so hides. The
data are therefore tried at a second point too, from a regression that discounts the worst of them.
The suspects are then left out of a new fit, whose evidence decides.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from pmsym._common import Floats, Notice
from pmsym.analysis import baselines
from pmsym.analysis.exponents import derive
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.known_map import KnownMap
from pmsym.analysis.summaries import describe_weighted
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

#: The number of wild data that a series is expected to hold: for a finding, and for a suspicion.
_EXPECTED, _SUSPECTED = 0.02, 0.5
#: With over this share of the data wild, it is the model that is wrong.
_MOST_WILD = 0.25
#: A point that was never tuned to the data may fall this far short, and still earn a new fit.
_SLACK = 4.0
#: The regression takes this many data, and expects this share of its pairs to be spoilt.
_REGRESSED, _SPOILT = 200, 0.1


@dataclass(frozen=True)
class Refit:
    """The posterior with the data at some `places` left out."""

    places: list[int]
    density: PriorCube
    sample: Sample


class OutlierSearch:
    """The search for wild data among those of a posterior."""

    def __init__(self, density: PriorCube) -> None:
        self.density, self.system, self.data = density, density.system, density.data
        self.count = int(np.sum(self.data == self.data))
        scale = next(iter(baselines.scales(self.data, self.system.reading.noun)))
        x = scale(self.data)
        centre = np.nanmedian(x)
        spread = np.nanquantile(np.abs(x - centre), 0.8) or np.nanstd(x) or 1.0
        #: Each datum's log probability under the broad law, which is Cauchy's.
        self.broad = scale.log_student(self.data, centre, 2 * spread, 1.0)

    def worth(self, expected: float) -> Floats:
        """Give the log probability that each datum is wild, and has the value that it has."""
        return self.broad + np.log(expected / self.count)

    def gate(self, at: Parameters, expected: float) -> list[int]:
        """Go through the data, and leave out each that is too surprising; none if many are."""
        own, worth = Windows(self.system, self.data, at, SAMPLING), self.worth(expected)
        wild: list[int] = []
        for i in own.known.tolist():
            while not np.isnan(own.data[i]) and own.log_predictive(i) < worth[i]:
                wild.append(own.likeliest_outlier(i, worth))
                own.data[wild[-1]] = np.nan
                if len(wild) > _MOST_WILD * self.count:
                    return []
        return sorted(wild)

    def regression(self, rng: np.random.Generator) -> Parameters | None:
        """Fit the map to successive pairs of data as if they were states, discounting the worst."""
        system, map, density = self.system, self.system.map, self.density
        data, spoilt = self.data[:_REGRESSED], self.broad[1:_REGRESSED] + np.log(_SPOILT)
        if not system.reading.has_log_density:
            return None

        def losses(us: Floats) -> Floats:
            vectors = density.vectors(us.T)
            points = [system.split(vector) for vector in vectors]
            x, w = np.transpose(
                [centres_and_widths(system.reading, at, data, map) for at in points], (1, 2, 0)
            )
            pairs = zip(points, map.to_states(x).T, strict=True)
            peaks = np.transpose([system.reading.log_density(at, data, y) for at, y in pairs])
            thetas, sigma = vectors[:, : len(map.parameters)], vectors[:, len(map.parameters)]
            before = np.nan_to_num(x[:-1])
            variance = (
                sigma**2 + w[1:] ** 2 + (map.values(thetas, before, sloped=True) * w[:-1]) ** 2
            )
            misses = (x[1:] - map.values(thetas, before)) ** 2 / variance
            logs = peaks[1:] + 0.5 * (np.log(w[1:] ** 2 / variance) - misses)
            logs = np.where(np.isnan(logs + x[:-1]), -np.inf, logs)
            return -np.nansum(np.logaddexp(logs, spoilt[:, None]), axis=0)

        starts = np.vstack(
            [latin_design(density.size), rng.random((10 * density.size, density.size))]
        )
        with np.errstate(all="ignore"):
            found = differential_evolution(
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
        return system.split(density.vectors(found.x))

    def suspects(self, fitted: Fitted | None, rng: np.random.Generator) -> list[int]:
        """Give the data that are worth a fit without them. With no fit, any is better than none."""
        points, best, found = [self.regression(rng)], -np.inf, []
        if fitted is not None:
            own = fitted.thinned(8).points
            heights = NoisyLikelihood(self.system, self.data, SAMPLING)(own)
            points, best = [*points, own[heights.argmax()]], heights.max() - _SLACK
        for at in filter(None, points):
            if wild := self.gate(at, _SUSPECTED):
                rest = NoisyLikelihood(self.system, self.without(wild), SAMPLING).at(at)
                if (score := rest + self.worth(_SUSPECTED)[wild].sum()) > best:
                    best, found = score, wild
        return found

    def without(self, places: list[int]) -> Floats:
        """Give the data with some left out."""
        data = self.data.copy()
        data[places] = np.nan
        return data

    def search(self, fitted: Fitted | None, least: float, rng: np.random.Generator) -> Refit | None:
        """Give the best fit with wild data left out, if its log evidence passes the `least`."""
        wild, found = self.suspects(fitted, rng), None
        tried: list[list[int]] = []
        while wild and wild not in tried and len(tried) < 3:
            tried.append(wild)
            density = self.density.of(self.without(wild))
            if not (modes := find_modes(density, Plan(ess=40 * density.size + 40), rng)):
                break
            sample = modes.sample
            if (evidence := sample.log_evidence + self.worth(_EXPECTED)[wild].sum()) > least:
                least, found = evidence, Refit(wild, density, sample)
            (at,) = density.parameters(sample.xs[sample.log_densities.argmax()])
            wild = self.gate(at, _EXPECTED)
        return found


def describe_refit(
    refit: Refit, report: dict[str, Any], rng: np.random.Generator
) -> dict[str, Any]:
    """Give the JSON of a fit without its outliers, set beside the `report` of the whole."""
    density, sample, system = refit.density, refit.sample, refit.density.system
    vectors, weights = density.vectors(sample.xs), sample.weights
    columns = dict(zip(system.names, vectors.T, strict=True))
    fitted = KnownMap(system).fitted(density.data, rng.choice(vectors, 100, p=weights)[None])
    derived, noun = derive(fitted, rng), system.reading.noun
    own = {
        "positions": [place + 1 for place in refit.places],
        "parameters": {name: describe_weighted(columns[name], weights) for name in density.priors},
        "derived": derived,
        "baseline": by_evidence(density.data, noun, sample.log_evidence, derived, density.size),
    }
    return own | {"verdict_changes": verdict(own) != verdict(report)}


def outlier_notice(
    data: np.ndarray, noun: str, clock: Clock | None, places: list[int], outcome: str
) -> Notice:
    """Name the wild data, and say what follows."""
    times = [f" at {time}" for time in time_labels(clock, places) or ()] or [""] * 10
    listed = [f"{k + 1} ({data[k]:g}{time})" for k, time in zip(places[:10], times, strict=False)]
    listed += ["more"] * (len(places) > 10)
    named = f"{noun} {', '.join(listed[:-1])} and" if len(listed) > 1 else noun[:-1]
    message = f"The model cannot explain {named} {listed[-1]}, counting from 1. {outcome}"
    return Notice(code="outlier", message=message)


def outcome_text(outliers: dict[str, Any], name: str) -> str:
    """Say whether the verdict changes without the outliers."""
    them = "them" if len(outliers["positions"]) > 1 else "it"
    change = "changes" if outliers["verdict_changes"] else "stays the same"
    return (
        f"With {them} left out the verdict {change}: {chaos_text(outliers)}, and "
        f"{interval_text(name, outliers['parameters'][name])}. Check the record, and fit again "
        "with NaN for whatever is a fault."
    )
