"""What the draws of a learned map say of its shape."""

from typing import Any

import numpy as np

from pmsym.analysis.exponents import LearnedExponents
from pmsym.analysis.fitted import Fitted
from pmsym.learned.dynamics import Learned

#: An input matters if a change of one sd moves the next state by this share of the states' sd,
#: or by more than the noise.
_MATTERS = 0.1


def findings(fitted: Fitted, exponents: LearnedExponents, inputs: list[str]) -> dict[str, Any]:
    """The JSON of `Result.learned`, less its verdict.

    An input's size is the root mean square of ∂f/∂u along the states. The map is curved in a draw
    if some slope varies along them by as much as would matter.
    """
    dynamics, few = fitted.dynamics, fitted.thinned(400)
    assert isinstance(dynamics, Learned)
    parameters = few.draws["rates"], few.draws["coefficients"]
    slopes = np.array(dynamics.evaluate(True, [*dynamics.inputs(few), *parameters]))
    spread = dynamics.scale.spread
    reading = np.sqrt(dynamics.scale.noise_variance(few.draws, few.data)) / spread
    dynamic = few.draws["sigma"] / spread
    least = np.minimum(np.hypot(reading, dynamic), _MATTERS)
    sizes = np.sqrt(np.mean(slopes**2, axis=1))
    nonlinear = slopes.std(axis=1) > least
    each = zip(inputs, (sizes > least).mean(axis=1), np.median(sizes, axis=1), strict=True)
    by_chain = exponents.chaotic.reshape(fitted.chains, -1)
    return {
        "reading": dynamics.reading.name,
        "curved": float(nonlinear.any(axis=0).mean()),
        "inputs": {name: {"matters": float(p), "slope": float(size)} for name, p, size in each},
        "noises": {"dynamic": float(np.median(dynamic)), "reading": float(np.median(reading))},
        "chaotic_by_chain": by_chain.mean(axis=1).tolist(),
    }
