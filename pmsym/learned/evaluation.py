"""Many draws of a learned map, evaluated at once. `priors` has the equation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import kernel

#: The parameters of a map, as a trace names them.
PARAMETERS = ("rates", "coefficients", "cusp")


@kernel
def _add_process(
    inputs: Floats, points: Floats, rates: Floats, weights: Floats, sloped: bool, out: Floats
) -> None:
    """Add the Gaussian process at inputs (S, d, T) to `out` (S, 1, T); or if `sloped` its gradient.

    `points` are the inducing points (m, d), and each draw has inverse lengthscales `rates` (S, d)
    and a weight for each point (S, m).
    """
    draws, d, steps = inputs.shape
    terms = np.empty(steps)
    for s in range(draws):
        for k in range(len(points)):
            weight = weights[s, k]
            if weight == 0.0:
                continue
            for t in range(steps):
                terms[t] = 1.0
            for j in range(d):
                factor, centre = rates[s, j] ** 2 / 6.0, points[k, j]
                for t in range(steps if factor else 0):
                    terms[t] += factor * (inputs[s, j, t] - centre) * (inputs[s, j, t] - centre)
            for t in range(0 if sloped else steps):
                out[s, 0, t] += weight / (terms[t] * terms[t] * terms[t])
            for t in range(steps if sloped else 0):
                terms[t] = weight / ((terms[t] * terms[t]) * (terms[t] * terms[t]))
            for j in range(d if sloped else 0):
                factor, centre = rates[s, j] ** 2, points[k, j]
                for t in range(steps if factor else 0):
                    out[s, j, t] += factor * terms[t] * (centre - inputs[s, j, t])


@dataclass(frozen=True, eq=False)
class MapFunction:
    """y_i = c + s·f((u_i − centres) / spreads), where c and s are those of the first lag."""

    #: Shape (m, d).
    inducing_points: Floats
    centres: Floats
    spreads: Floats
    cusp_rounding: float

    def evaluate(self, sloped: bool, arguments: Sequence[Floats]) -> list[Floats]:
        """The next state's mean; or if `sloped`, its slope by each input in standard units.

        The arguments are the d inputs, which broadcast to (..., S), and then the `PARAMETERS` of
        the S draws, each with a row for each draw.
        """
        *inputs, rates, coefficients, cusps = arguments
        shape, d = np.broadcast_shapes(*map(np.shape, inputs), (len(rates),)), len(inputs)
        x = np.empty((shape[-1], d, math.prod(shape[:-1])))
        for j, values in enumerate(inputs):
            standard = (values - self.centres[j]) / self.spreads[j]
            x[:, j] = np.broadcast_to(standard, shape).reshape(-1, len(x)).T
        rates, coefficients = (np.resize(a, (len(x), a.shape[1])) for a in (rates, coefficients))

        slopes = coefficients[:, 1 : 1 + d, None]
        out = slopes + np.zeros_like(x) if sloped else coefficients[:, :1, None] + slopes.mT @ x
        if (cusped := np.flatnonzero(np.resize(cusps[:, 0], len(x)))).size:
            size, location, power = np.resize(cusps, (len(x), 3))[cusped].T[..., None]
            offsets = x[cusped, 0] - location
            squares = self.cusp_rounding**2 + offsets**2
            singular = squares ** (power / 2)
            if sloped:  # A jump, whose power is 0, stretches nothing.
                singular *= power * offsets / squares
            elif not power.any():
                singular = np.tanh(offsets / self.cusp_rounding)
            out[cusped, 0] += size * singular
        _add_process(x, self.inducing_points, rates, coefficients[:, 1 + d :].copy(), sloped, out)
        values = out.transpose(1, 2, 0).reshape(-1, *shape)
        return list(values if sloped else self.centres[0] + self.spreads[0] * values)
