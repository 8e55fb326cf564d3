"""What the draws of a learned map say of its shape, and of each input's effect."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from pmsym._common import Floats
from pmsym.analysis.exponents import is_recurrent
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.seasons import COSINE, SINE
from pmsym.files.names import split_delay
from pmsym.learned.dynamics import Learned
from pmsym.learned.links import describe_effect, describe_links, describe_pairs

#: An input matters if a change of one sd moves the next state by this share of the states' sd,
#: or by more than the noise.
_MATTERS = 0.1


def findings(fitted: Fitted, chaotic: Floats) -> dict[str, Any]:
    """The JSON of `Result.learned`, less its verdict. `chaotic` has shape (chain, draw)."""
    dynamics, few = fitted.dynamics, fitted.thinned(400)
    maps = [_map_findings(fit, dynamics.variables) for fit in few.by_variable]
    report = maps[0]
    if dynamics.variables:
        links = describe_links(fitted, few)
        report = {
            "reading": dynamics.reading.name,
            "curved": max(x["curved"] for x in maps),
            "comes_back": any(x["comes_back"] for x in maps),
            "variables": dict(zip(dynamics.variables, maps, strict=True)),
            "links": links,
            "pairs": describe_pairs(few, links),
        }
    report["chaotic_by_chain"] = chaotic.mean(axis=1).tolist()
    if dynamics.calendar.period:
        report["season"] = dynamics.calendar.period
    if fitted.thinning:
        report["waveform"] = fitted.thinning.describe() | {"lags": dynamics.lags}
    return report


def _map_findings(few: Fitted, variables: Sequence[str]) -> dict[str, Any]:
    """The shape of one variable's map, its inputs and its noises.

    An input's size is the root mean square of ∂f/∂u along the states. The season's is the sd of f
    over its phases. The map is curved in a draw if some slope varies along the states by as much as
    would matter, the season's apart.
    """
    dynamics = few.dynamics
    assert isinstance(dynamics, Learned)
    inputs, spread = dynamics.inputs(few), dynamics.scale.spread
    slopes = dict(zip(dynamics.input_names, dynamics.at_inputs(True, few, inputs), strict=True))
    reading = np.sqrt(dynamics.scale.noise_variance(few.draws, few.data)) / spread
    dynamic = few.draws["sigma"] / spread
    least = np.minimum(np.hypot(reading, dynamic), _MATTERS)

    sizes = {name: np.sqrt(np.mean(x**2, axis=0)) for name, x in slopes.items()}
    if dynamics.calendar.period:
        del slopes[SINE], slopes[COSINE], sizes[SINE], sizes[COSINE]
        sizes["season"] = dynamics.season_effects(few, 24).std(axis=0) / spread
    entries: dict[str, dict[str, Any]] = {
        name: {"matters": float(np.mean(size > least)), "slope": float(np.median(size))}
        for name, size in sizes.items()
    }
    for name, (j, _) in dynamics.causes.items():
        entries[name]["cause"] = variables[j]
    units = dynamics.units(few)
    for k, name in enumerate(dynamics.input_names):
        if k >= dynamics.lags + len(dynamics.causes) and name in slopes:
            entries[name] |= describe_effect(units * slopes[name], dynamics.spreads[k])
    for name in dynamics.records:
        futures = [cast(Learned, x.dynamics).known_future(x, name) for x in few.by_site]
        known = min((count for count in futures if count is not None), default=None)
        entries[name] |= {"delay": split_delay(name)[1], "known_future": known}

    curved = np.any([x.std(axis=0) > least for x in slopes.values()], axis=0)
    jumps = dynamics.jumps(few.draws)
    return {
        "reading": dynamics.reading.name,
        "curved": float(np.mean(curved | jumps)),
        "cusp": float(np.mean((np.abs(few.draws["cusp"][:, 0]) > _MATTERS) & ~jumps)),
        "jump": float(jumps.mean()),
        "comes_back": bool(is_recurrent(few.take(slice(40))).mean() > 0.5),
        "inputs": entries,
        "noises": {"dynamic": float(np.median(dynamic)), "reading": float(np.median(reading))},
    }
