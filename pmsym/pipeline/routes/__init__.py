"""The routes to a posterior, and the choice among them."""

from pmsym._checks import FLOAT_SIGMA, noise_levels
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.routes.base import Request, Route
from pmsym.pipeline.routes.exact import ExactRoute
from pmsym.pipeline.routes.grid import GridRoute
from pmsym.pipeline.routes.orbit import OrbitRoute
from pmsym.pipeline.stages.polish import default_sigma
from pmsym.readings.base import is_auto

#: Beyond this many symbols the default is the exact route.
LONG = 10_000


def choose_route(data: Observations, request: Request) -> Route:
    """Give the route that serves the request."""
    if is_auto(request.sigma) or data.system.reading.faulty or data.missing:
        return GridRoute(data, request)
    if request.sigma is not None:
        return (OrbitRoute if noise_levels(request.sigma) else ExactRoute)(data, request)
    if data.scalar and request.epsilon is None:
        if len(data.symbols) > LONG:
            return ExactRoute(data, request, "the sequence is long")
        if default_sigma(data) <= FLOAT_SIGMA * data.map.scale:
            return ExactRoute(data, request, "the posterior is too narrow for any noise")
    return OrbitRoute(data, request)
