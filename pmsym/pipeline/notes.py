"""The sentences under a report's table."""

import numpy as np

from pmsym.pipeline.problem import Problem
from pmsym.results.result import Result
from pmsym.results.table import decimals


def write_notes(problem: Problem, result: Result) -> list[str]:
    """Say how the figures came about, and how to read them."""
    name, initial, settings = problem.names[0], problem.initial, result.settings
    notes = [str(result.return_map)] if result.return_map else []
    if result.admissible:
        places = decimals(result.parameters[name]["sd"]) + 3
        lower, upper = (
            np.format_float_positional(end, places, trim="-") for end in result.admissible
        )
        notes.append(
            f"An exact orbit spells the symbols only for {name} from {lower} to {upper}. The best "
            "fit is the most likely of these."
        )
    if problem.system.mirrored:
        centre = problem.map.turning_points[0]
        mirror = f"{2 * centre:g} - {initial}" if centre else f"-{initial}"
        notes.append(f"The symbols cannot tell the side of {initial}: {mirror} fits as well.")
    if "branches" in result.parameters.get(initial, {}):
        notes.append(f"{initial} may lie on several branches; p is the probability of each.")
    if problem.missing:
        notes.append(f"Missing symbols, integrated out: {problem.missing:,}.")
    if result.wrong_probability is not None:
        listed = ", ".join(map(str, result.wrong_symbols[:20])) or "none"
        more = ", and more" * (len(result.wrong_symbols) > 20)
        notes.append(
            f"About {result.wrong_probability.sum():.0f} symbols are wrong. Those more likely "
            f"wrong than right, counted from 1: {listed}{more}."
        )
    if overruled := [
        str(k) for k, level in enumerate(result.levels, 1) if level["zoom"].attrs["overruled"]
    ]:
        notes.append(
            f"The exact likelihood overruled the zoom's CES at level {', '.join(overruled)}. That "
            "is common, and does no harm."
        )
    sampled = result.parameters[name]["r_hat"] is not None
    method = (
        "by MCMC (ESS should reach 400, and R-hat stay within 1.01)" if sampled else "by quadrature"
    )
    noise = "inferred" if settings["sigma"] == "auto" else f"= {settings['sigma']:g}"
    return [*notes, f"Fitted {method}, with noise sigma {noise} and seed {result.seed}."]
