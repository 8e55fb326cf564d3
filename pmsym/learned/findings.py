"""What the draws of a learned map say of its shape, and of each input's effect."""

from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym.analysis.exponents import comes_back
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.seasons import COSINE, SINE
from pmsym.analysis.summaries import QUANTILES
from pmsym.files.names import split_delay
from pmsym.learned.dynamics import Learned

#: An input matters if a change of one sd moves the next state by this share of the states' sd,
#: or by more than the noise.
_MATTERS = 0.1
#: An effect changes its sign with the state if, in this share of the draws, each sign holds at over
#: a fifth of the steps.
_CHANGES_SIGN = 0.9


def findings(fitted: Fitted, chaotic: Floats) -> dict[str, Any]:
    """The JSON of `Result.learned`, less its verdict. `chaotic` has shape (chain, draw).

    An input's size is the root mean square of ∂f/∂u along the states. The season's is the sd of f
    over its phases. The map is curved in a draw if some slope varies along the states by as much as
    would matter, the season's apart.
    """
    dynamics, few = fitted.dynamics, fitted.thinned(400)
    assert isinstance(dynamics, Learned) and few.orbits is not None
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
    # The derivative of the typical datum by its working state, at each of those steps.
    parameters, steps = (
        dynamics.reading.parameters,
        slice(dynamics.lags, dynamics.lags + inputs.shape[1]),
    )
    units = (
        parameters["scale"] * few.orbits[:, steps].T if dynamics.logarithmic else parameters["gain"]
    )
    for k, name in enumerate(dynamics.input_names):
        if k >= dynamics.lags and name in slopes:
            entries[name] |= _effect(units * slopes[name] * spread / dynamics.spreads[k])
    for name, record in dynamics.records.items():
        known = int(np.sum(~np.isnan(record[len(few.data) :])))
        future = None if dynamics.is_trend(name) else known
        entries[name] |= {"delay": split_delay(name)[1], "known_future": future}

    curved = np.any([x.std(axis=0) > least for x in slopes.values()], axis=0)
    jumps = dynamics.jumps(few.draws)
    report = {
        "reading": dynamics.reading.name,
        "curved": float(np.mean(curved | jumps)),
        "cusp": float(np.mean((np.abs(few.draws["cusp"][:, 0]) > _MATTERS) & ~jumps)),
        "jump": float(jumps.mean()),
        "comes_back": bool(comes_back(dynamics.to_working(few.orbits[:40])).mean() > 0.5),
        "inputs": entries,
        "noises": {"dynamic": float(np.median(dynamic)), "reading": float(np.median(reading))},
        "chaotic_by_chain": chaotic.mean(axis=1).tolist(),
    }
    if dynamics.calendar.period:
        report["season"] = dynamics.calendar.period
    if fitted.thinning:
        report["waveform"] = fitted.thinning.describe() | {"lags": dynamics.lags}
    return report


def _effect(effects: Floats) -> dict[str, Any]:
    """Sum up the effects (T, S) on the next datum, in its unit, of one more unit of an input."""
    quantiles = np.quantile(effects.mean(axis=0), QUANTILES).tolist()
    both = np.minimum(np.mean(effects > 0, axis=0), np.mean(effects < 0, axis=0)) > 0.2
    return dict(zip(("effect", "lower", "upper"), quantiles, strict=True)) | {
        "changes_sign": bool(both.mean() > _CHANGES_SIGN)
    }
