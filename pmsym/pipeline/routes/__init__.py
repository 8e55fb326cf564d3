"""The routes to a posterior, and the choice among them."""

from dataclasses import replace

from pmsym._common.arguments import FLOAT_SIGMA, noise_levels
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.routes.base import Request, Route
from pmsym.pipeline.routes.exact import ExactRoute
from pmsym.pipeline.routes.filtered import FilterRoute
from pmsym.pipeline.routes.orbit import OrbitRoute
from pmsym.pipeline.stages.polish import default_sigma
from pmsym.readings.base import is_auto

#: Beyond this many symbols the default is the exact route.
LONG = 10_000


def choose_route(data: Observations, request: Request) -> Route:
    """Give the route that serves the request."""
    if is_auto(request.sigma) or not data.system.perfect or data.missing:
        return FilterRoute(data, request)
    if request.sigma is not None:
        noiseless = ExactRoute if data.scalar else FilterRoute
        return (OrbitRoute if noise_levels(request.sigma) else noiseless)(data, request)
    if data.scalar and not data.exact:
        # No exact orbit spells the symbols, so that answer cannot be the default.
        return FilterRoute(data, replace(request, sigma="auto"))
    if data.scalar and request.epsilon is None:
        if len(data.symbols) > LONG:
            return ExactRoute(data, request, "the sequence is long")
        if default_sigma(data) <= FLOAT_SIGMA * data.map.scale:
            return ExactRoute(data, request, "the posterior is too narrow for any noise")
    return OrbitRoute(data, request)
