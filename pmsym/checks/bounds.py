"""Has the end of a prior, and not the data, decided the answer?"""

from collections.abc import Mapping

import numpy as np

from pmsym._common import Floats, Notice
from pmsym.maps import Ricker
from pmsym.readings import Symbols
from pmsym.readings.priors import LogUniform, Prior, Uniform
from pmsym.routes.observations import Observations

#: The stretches at the end of a prior, as shares of its mass, in which a pile is sought.
_ENDS = np.geomspace(2e-4, 0.15, 16)


def piled_end(prior: Prior, draws: Floats) -> float | None:
    """Give the end of a prior against which the draws pile up, if there is one.

    A pile has a good share of the draws, four times what the prior would put there, and does not
    thin out towards the end. A posterior that is a few of its own widths from the end counts too.
    """
    u = prior.cdf(np.ravel(draws))
    width = np.ptp(np.quantile(u, [0.025, 0.975]))
    for end, gaps in ((prior.lower, u), (prior.upper, 1 - u)):
        shares, nearest = np.searchsorted(np.sort(gaps), [_ENDS, _ENDS / 10]) / len(u)
        piled = (shares > np.maximum(4 * _ENDS, 0.2)) & (shares < 0.8) & (nearest > shares / 20)
        if piled.any() or np.median(gaps) <= min(max(5 * width, 1e-6), 0.01):
            return end
    return None


def bound_notices(
    observed: Observations, priors: Mapping[str, Prior], draws: Mapping[str, Floats]
) -> list[Notice]:
    """Warn of each posterior that piles up where its prior ends. `priors` are the route's own."""
    system, map, notices = observed.system, observed.map, []
    priors = {**{name: Uniform(*ends) for name, ends in map.parameters.items()}, **priors}
    if map.logarithmic and not system.stated and system.first_symbol is None:
        # Any other map's domain is all that its states can be, and so no choice.
        priors[observed.initial] = LogUniform(*map.to_states(np.array(system.start)))
    for name, prior in priors.items():
        end = piled_end(prior, draws[name])
        if end is not None and end not in system.reading.ranges.get(name, ()):
            cure = _cure(observed, name, prior, end)
            message = f"{name} piles up at {end:.4g}, the end of its range. {cure}"
            notices.append(Notice(code="at-bound", message=message))
    return notices


def _cure(observed: Observations, name: str, prior: Prior, end: float) -> str:
    blame = "The prior then decides the answer, and not the data."
    if name == observed.initial:
        return f"{blame} Give a wider one with init_dist=, or a known state with y0= (--y0)."
    if name in observed.names:
        if isinstance(observed.map, Ricker) and not end:
            return "Below that a population dies out, so the data may show no density dependence."
        if isinstance(observed.map, Ricker) and end < 6.5:
            return f"{blame} Widen it with Ricker(6.5) (--map ricker:6.5)."
        symbols = isinstance(observed.system.reading, Symbols)
        blame = "Coin flips and wrong symbols do that too." if symbols else blame
        return (
            f"{blame} Trust it only if the system is known to be there. A CustomMap can have a "
            "wider range."
        )
    if isinstance(prior, LogUniform):
        wider = prior.lower / 10 ** (end == prior.lower), prior.upper * 10 ** (end == prior.upper)
    else:
        wider = prior.quantile(-float(end == prior.lower)), prior.quantile(1 + (end == prior.upper))
    lower, upper = np.clip(wider, *observed.system.bounds[:, observed.system.names.index(name)])
    return (
        f"{blame} Widen it with ranges={{'{name}': ({lower:.3g}, {upper:.3g})}} "
        f"(--range {name}={lower:.3g},{upper:.3g})."
    )
