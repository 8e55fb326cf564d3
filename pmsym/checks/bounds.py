"""Has the end of a prior, and not the data, decided the answer?"""

from collections.abc import Mapping

import numpy as np

from pmsym._common import Floats, Notice
from pmsym.maps import Ricker
from pmsym.readings import Symbols
from pmsym.readings.priors import LogUniform, Prior, Uniform
from pmsym.routes.observations import Observations

#: The prior probabilities of the tails in which draws are counted.
_TAILS = np.geomspace(2e-4, 0.15, 16)


def piled_end(prior: Prior, draws: Floats) -> float | None:
    """The end of a prior against which the draws pile up, or None.

    They do if a tail holds over a fifth of them and four times its prior probability, and they do
    not thin out towards the end. A posterior that lies within a few widths of the end counts too.
    """
    u = prior.cdf(np.ravel(draws))
    width = np.ptp(np.quantile(u, [0.025, 0.975]))
    for end, distances in ((prior.lower, u), (prior.upper, 1 - u)):
        in_tail, in_last_tenth = np.searchsorted(np.sort(distances), [_TAILS, _TAILS / 10]) / len(u)
        piled = (
            (in_tail > np.maximum(4 * _TAILS, 0.2))
            & (in_tail < 0.8)
            & (in_last_tenth > in_tail / 20)
        )
        if piled.any() or np.median(distances) <= min(max(5 * width, 1e-6), 0.01):
            return end
    return None


def bound_notices(
    observed: Observations, priors: Mapping[str, Prior], draws: Mapping[str, Floats]
) -> list[Notice]:
    """Warn of each posterior that piles up where its prior ends. The route chose `priors`."""
    system, map = observed.system, observed.map
    notices = []
    priors = {**{name: Uniform(*ends) for name, ends in map.parameters.items()}, **priors}
    if map.logarithmic and not system.stated and system.first_symbol is None:
        # Only here is the range of y_0 a choice. Any other map's domain holds every possible state.
        priors[observed.initial] = LogUniform(*map.to_states(np.array(system.start)))
    for name, prior in priors.items():
        end = piled_end(prior, draws[name])
        if end is not None and end not in system.reading.ranges.get(name, ()):
            advice = _advice(observed, name, prior, end)
            message = f"{name} piles up at {end:.4g}, the end of its range. {advice}"
            notices.append(Notice(code="at-bound", message=message))
    return notices


def _advice(observed: Observations, name: str, prior: Prior, end: float) -> str:
    """What it means that a parameter piles up at `end`, and how to widen its prior."""
    cause = "The prior then decides the answer, and not the data."
    if name == observed.initial:
        return f"{cause} Give a wider one with init_dist=, or a known state with y0= (--y0)."
    if name in observed.names:
        if isinstance(observed.map, Ricker) and not end:
            return "Below that a population dies out, so the data may show no density dependence."
        if isinstance(observed.map, Ricker) and end < 6.5:
            return f"{cause} Widen it with Ricker(6.5) (--map ricker:6.5)."
        symbols = isinstance(observed.system.reading, Symbols)
        cause = "Coin flips and wrong symbols do that too." if symbols else cause
        return (
            f"{cause} Trust it only if the system is known to be there. A CustomMap can have a "
            "wider range."
        )
    at_lower = end == prior.lower
    if isinstance(prior, LogUniform):
        wider = (prior.lower / 10, prior.upper) if at_lower else (prior.lower, prior.upper * 10)
    else:
        wider = prior.quantile(-1.0 if at_lower else 0.0), prior.quantile(1 if at_lower else 2)
    lower, upper = np.clip(wider, *observed.system.bounds[:, observed.system.names.index(name)])
    return (
        f"{cause} Widen it with ranges={{'{name}': ({lower:.3g}, {upper:.3g})}} "
        f"(--range {name}={lower:.3g},{upper:.3g})."
    )
