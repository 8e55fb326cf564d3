"""Which variables drive which, by the draws of their learned maps.

Variable j *drives* variable k if the map f_k depends on any past state of j. The spike-and-slab
prior gives each draw a yes or a no, and the link's probability is the share of draws that say yes.
It is Granger's question, asked of the hidden states and with no assumption of linearity.
"""

import itertools
from typing import Any, cast

import numpy as np

from pmsym._common import Booleans, Floats
from pmsym.analysis.exponents import comes_back
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.particles import NOISE_FACTOR
from pmsym.analysis.seasons import COSINE, SINE, anomalies
from pmsym.analysis.summaries import QUANTILES
from pmsym.learned.dynamics import Learned

#: An effect changes its sign with the state if, in this share of the draws, each sign holds at over
#: a fifth of the steps.
_CHANGES_SIGN = 0.9
#: Two variables whose states are this closely correlated can stand in for each other. Up to the
#: second, what parts them may still show a direction.
_SYNCHRONOUS, _INSEPARABLE = 0.9, 0.98
#: It does so if one link is over the first of these, and its reverse under the second.
_ONE_WAY = 0.9, 0.5
#: An effect repeats its cause if their states, a lag apart, are this closely correlated.
_REPEATED = 0.97


def linked(fitted: Fitted) -> dict[tuple[int, int], Booleans]:
    """For each cause and effect by their places, whether each draw has that link; shape (S,)."""
    links: dict[tuple[int, int], Booleans] = {}
    for k, fit in enumerate(fitted.by_variable):
        dynamics = cast(Learned, fit.dynamics)
        for name, (j, _) in dynamics.causes.items():
            place = dynamics.input_names.index(name)
            nonlinear = fit.draws["rates"][:, place] > 0
            linear = fit.draws["coefficients"][:, 1 + place] != 0
            links[j, k] = links.get((j, k), False) | nonlinear | linear
    return dict(sorted(links.items()))


def describe_links(fitted: Fitted, few: Fitted) -> list[dict[str, Any]]:
    """Each link's probability, and its effect at the lag where that is largest.

    The effect is that of the draws whose map reads this lag, among a `few`, so it holds only if
    there is a link.
    """
    names, fits = fitted.dynamics.variables, few.by_variable
    maps = [cast(Learned, fit.dynamics) for fit in fits]
    slopes = [x.at_inputs(True, fit, x.inputs(fit)) for x, fit in zip(maps, fits, strict=True)]
    states, steps = _mean_states(few), few.transitions
    # A cause that never comes back can stand in for any slow change: a spurious regression.
    season = {name: x[0] for name, x in few.paths.items() if name in (SINE, COSINE)}
    drifts = ~comes_back(anomalies(states, season).T)
    links = []
    for (j, k), has_link in linked(fitted).items():
        by_lag = [
            slopes[k][maps[k].input_names.index(name)]
            for name, (cause, _) in maps[k].causes.items()
            if cause == j
        ]
        lag = int(np.argmax([np.sqrt(np.mean(x**2, axis=0)).mean() for x in by_lag]))
        link = {"cause": names[j], "affected": names[k], "probability": float(has_link.mean())}
        closeness = np.corrcoef(states[steps - lag - 1, j], states[steps, k])[0, 1]
        link |= {"lag": lag + 1, "repeats": bool(abs(closeness) > _REPEATED)}
        link["drifts"] = bool(drifts[j])
        changes, causes = by_lag[lag] * maps[k].units(fits[k]), maps[j].units(fits[j], lag + 1)
        present = changes.any(axis=0) if changes.any() else slice(None)
        links.append(link | describe_effect(changes[:, present], causes[:, present]))
    return links


def describe_effect(changes: Floats, causes: Floats | float) -> dict[str, Any]:
    """Sum up the effect on the next datum of one more unit of an input, in the data's units.

    A small step in the standardised input moves the next datum by `changes` (T, S), and the input
    itself by `causes`. The effect is the ratio of their sums, which is a weighted mean of the slope
    at each step. If the input is in logarithms, its slope per unit is all but unknown near 0, and
    such steps count for little.
    """
    causes = np.broadcast_to(causes, changes.shape)
    quantiles = (np.quantile(changes.sum(axis=0) / causes.sum(axis=0), QUANTILES) + 0.0).tolist()
    raises, lowers = (np.average(x, 0, np.abs(causes)) for x in (changes > 0, changes < 0))
    both = np.minimum(raises, lowers) > 0.2
    return dict(zip(("effect", "lower", "upper"), quantiles, strict=True)) | {
        "changes_sign": bool(both.mean() > _CHANGES_SIGN)
    }


def describe_pairs(few: Fitted, links: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each two variables, the correlation of their noises in a step, and their `synchrony`.

    That is the correlation of their states, less whatever the season, the trend and the covariates
    explain of them.
    """
    names, factors = few.dynamics.variables, few.draws[NOISE_FACTOR]
    paths = {name: x[0] for name, x in few.paths.items()}
    synchrony: Any = np.corrcoef(anomalies(_mean_states(few), paths).T)
    correlations = np.quantile(factors @ factors.mT, QUANTILES, axis=0)
    pairs = []
    for j, k in itertools.combinations(range(len(names)), 2):
        ends, closeness = [names[j], names[k]], abs(synchrony[j, k])
        least, most = sorted(
            x["probability"] for x in links if {x["cause"], x["affected"]} == {*ends}
        )
        one_way = most > _ONE_WAY[0] and least < _ONE_WAY[1]
        pair = {"variables": ends, "synchrony": float(synchrony[j, k])}
        pair["synchronous"] = bool(closeness > (_INSEPARABLE if one_way else _SYNCHRONOUS))
        noises = zip(("correlation", "lower", "upper"), correlations[:, j, k].tolist(), strict=True)
        pairs.append(pair | dict(noises))
    return pairs


def _mean_states(few: Fitted) -> Floats:
    """The posterior mean of the working states, shape (n, D)."""
    assert few.orbits is not None
    return few.dynamics.to_working(few.orbits).mean(axis=0)
