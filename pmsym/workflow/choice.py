"""The routes to a posterior, and the choice among them."""

from dataclasses import replace

from pmsym._common import FLOAT_SIGMA, noise_levels
from pmsym.engines.base import Request, Route
from pmsym.engines.exact import ExactRoute
from pmsym.engines.filtered import FilterRoute
from pmsym.engines.observations import Observations
from pmsym.paper.method import OrbitRoute
from pmsym.paper.polish import default_sigma
from pmsym.readings.base import is_auto

#: Beyond this many symbols the default is the exact route.
LONG = 10_000


def choose_route(observed: Observations, request: Request) -> Route:
    """Give the route that serves the request."""
    if is_auto(request.sigma) or not observed.system.perfect or observed.missing:
        return FilterRoute(observed, request)
    if request.ranges:
        raise ValueError("ranges (--range) is for what is 'auto', and nothing is. Leave it out.")
    if request.sigma is not None:
        noiseless = ExactRoute if observed.scalar else FilterRoute
        return (OrbitRoute if noise_levels(request.sigma) else noiseless)(observed, request)
    if observed.scalar and not observed.exact:
        # No exact orbit spells the symbols, so that answer cannot be the default.
        return FilterRoute(observed, replace(request, sigma="auto"))
    if observed.scalar and request.epsilon is None:
        if len(observed.data) > LONG:
            return ExactRoute(observed, request, "the sequence is long")
        if default_sigma(observed) <= FLOAT_SIGMA * observed.map.scale:
            return ExactRoute(observed, request, "the posterior is too narrow for any noise")
    return OrbitRoute(observed, request)
