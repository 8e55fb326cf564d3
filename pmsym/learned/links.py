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
from pmsym.analysis.seasons import COSINE, SINE, harmonics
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

    The effect is the mean slope along the states, in the data's units at each variable's median.
    It is that of the draws whose map reads this lag, among a `few`, so it holds only if there is a
    link.
    """
    names, fits = fitted.dynamics.variables, few.by_variable
    maps = [cast(Learned, fit.dynamics) for fit in fits]
    units = [np.median(x.units(fit)) * x.scale.spread for x, fit in zip(maps, fits, strict=True)]
    slopes = [x.at_inputs(True, fit, x.inputs(fit)) for x, fit in zip(maps, fits, strict=True)]
    states, steps = _mean_states(few), few.transitions
    # A cause that never comes back can stand in for any slow change: a spurious regression.
    drifts = ~comes_back(_anomalies(few, states, season_only=True).T)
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
        effects = by_lag[lag] * units[k] / units[j]
        present = effects.any(axis=0)
        links.append(link | describe_effect(effects[:, present] if present.any() else effects))
    return links


def describe_effect(effects: Floats) -> dict[str, Any]:
    """Sum up the effects (T, S) on the next datum, in its unit, of one more unit of an input."""
    quantiles = (np.quantile(effects.mean(axis=0), QUANTILES) + 0.0).tolist()
    both = np.minimum(np.mean(effects > 0, axis=0), np.mean(effects < 0, axis=0)) > 0.2
    return dict(zip(("effect", "lower", "upper"), quantiles, strict=True)) | {
        "changes_sign": bool(both.mean() > _CHANGES_SIGN)
    }


def describe_pairs(few: Fitted, links: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each two variables, the correlation of their noises in a step, and their `synchrony`.

    That is the correlation of their states, less whatever the season, the trend and the covariates
    explain of them.
    """
    names, factors = few.dynamics.variables, few.draws[NOISE_FACTOR]
    synchrony: Any = np.corrcoef(_anomalies(few, _mean_states(few)).T)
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


def _anomalies(few: Fitted, states: Floats, season_only: bool = False) -> Floats:
    """The residuals of some states (n, D) on any season and, by default, on the other paths too."""
    paths = {name: x[0] for name, x in few.paths.items()}
    others = [] if season_only else [x for name, x in paths.items() if name not in (SINE, COSINE)]
    design = np.column_stack([np.ones(len(states)), *others, *harmonics(paths, 3)])
    return states - design @ np.linalg.lstsq(design, states)[0]
