"""The sentences under a report's table."""

import numpy as np

from pmsym.results.result import Result
from pmsym.results.table import decimals
from pmsym.routes.observations import Observations


def write_notes(observed: Observations, result: Result, route_notes: list[str]) -> list[str]:
    """The notes on how the figures were computed and how to read them, with the route's."""
    name, initial, settings = observed.names[0], observed.initial, result.settings
    notes = [str(result.return_map)] if result.return_map else []
    if result.admissible:
        digits = min(2 * decimals(result.parameters[name]["sd"]) + 1, 16)
        lower, upper = (
            np.format_float_positional(end, digits, trim="-") for end in result.admissible
        )
        notes.append(
            f"An exact orbit spells the symbols only for {name} from {lower} to {upper}. The best "
            "fit is the most likely of these; for perfect symbols it can be far closer than the sd."
        )
    if observed.system.mirrored and initial in result.parameters:
        centre = observed.map.turning_points[0]
        mirror = f"{2 * centre:g} - {initial}" if centre else f"-{initial}"
        notes.append(f"The {result.noun} cannot tell the side of {initial}: {mirror} fits as well.")
    if "branches" in result.parameters.get(initial, {}):
        notes.append(f"{initial} may lie on several branches; p is the probability of each.")
    if result.robust and result.robust["n"] < len(observed.data):
        notes.append(
            f"The answer that allows for faults uses the first {result.robust['n']:,} symbols."
        )
    sampled = "sample_stats" in result.groups
    method = (
        "by MCMC (ESS should reach 400, and R-hat stay within 1.01)" if sampled else "by quadrature"
    )
    noise = "inferred" if settings["sigma"] == "auto" else f"= {settings['sigma']:g}"
    return [
        *notes,
        *route_notes,
        f"Fitted {method}, with noise sigma {noise} and seed {result.seed}.",
    ]
