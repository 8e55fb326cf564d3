"""A non-centred parametrisation of the states, by a Gaussian approximation to p(y | z, θ).

With f linearised and each observation replaced by its normal guide, the states are normal, with
a mean m and a banded precision C·Cᵀ, where C is lower triangular. NUTS samples u, shape (n,):

    y = m + C⁻ᵀ·u,    u = Cᵀ·(y − m),    log|∂y/∂u| = −Σ_i log C_ii.

m and C depend on the parameters and not on u, and cost O(n·lags²). For a linear Gaussian model
u is exactly standard normal, so NUTS meets no funnel in either noise, and no ridge between the
states and the parameters. Otherwise the approximation affects the speed, never the posterior.

Several variables are laid flat, step after step. Each state then reads some of the (lags + 1)·D − 1
before it, so they are one variable with that many lags.
"""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmsym._compat.compiled_op import CompiledOp
from pmsym.model.state_space.inputs import after_lags, split_inputs
from pmsym.model.state_space.step import Step, from_columns
from pmsym.samplers import banded

_factor = CompiledOp(banded.factor, banded.pull_back)
#: How often a nonlinear f is linearised: about the guide's centres, then about the smoothed mean.
_LINEARISATIONS = 2


class Whitened(Transform):
    """The transform from the states y to the normals u."""

    name = "whitened"

    def __init__(self, step: Step) -> None:
        self.step, self.ndim_supp = step, 1 + len(step.shape)

    def _bands(self, slopes: list[list[Any]]) -> list[Any]:
        """The slopes by the state that lies 1, 2, … places earlier, when all are laid flat."""
        size, zeros = self.step.size, pt.zeros_like(slopes[0][0])
        bands = [[zeros] * size for _ in range((self.step.lags + 1) * size - 1)]
        for k, row in enumerate(slopes):
            for place, slope in enumerate(row):
                lag, j = divmod(place, size)
                bands[(lag + 1) * size + k - j - 1][k] = slope
        return list(map(from_columns, bands))

    def _factored(self, normals: Any, inputs: Any) -> tuple[Any, Any]:
        """The guide's centres c, and the Cholesky factorisation with a column for each state.

        The rows of the second are the bands of C from the diagonal outwards, then Cᵀ·(m − c), and
        last y − c at u = `normals`.
        """
        state_inputs, others = split_inputs(inputs)
        centres, prior_sd = state_inputs.centres, state_inputs.prior_sd
        step, lags = self.step, self.step.lags
        rounds = 1 if step.linear else _LINEARISATIONS
        padding = pt.zeros((lags, *step.shape))
        # A floor on σ, since the Cholesky factor loses all its digits if σ is tiny beside y.
        widest = (padding + prior_sd).max(axis=0)
        variance = after_lags(state_inputs.sigma, step) ** 2 + (1e-6 * widest) ** 2
        transition_precision = 1 / variance + pt.zeros_like(centres[lags:])
        data_variance = centres.var(axis=0) + 1e-12
        if step.shape:  # A variable that is never observed has only its prior to go by.
            data_variance += pt.eq(state_inputs.precisions.max(axis=0), 0) * widest**2
        path = centres
        for k in range(rounds):
            # Linearise f about the path, and evaluate that linear function at the centres.
            means, slopes = [], []
            for mean, *row in step.along(path, others):
                for slope, shift in zip(
                    row, step.lagged(centres - path) if k else [], strict=False
                ):
                    mean += slope * shift
                means.append(mean)
                slopes.append(row)
            # The first `lags` steps of each row stand for the initial distribution.
            rows = [
                *(pt.concatenate([padding, band]) for band in self._bands(slopes)),
                pt.concatenate([padding + state_inputs.prior_mean, from_columns(means)]) - centres,
                pt.concatenate([padding + prior_sd**-2, transition_precision]),
                state_inputs.precisions,
                normals if k == rounds - 1 else pt.zeros_like(centres),
            ]
            factored = _factor(pt.stack(rows).flatten(2))
            # Far from the posterior m may lie anywhere, so the next path is held within one sd of
            # the data from the centres.
            shifts = self._by_step(factored[-1])
            path = centres + shifts / pt.sqrt(1 + shifts**2 / data_variance)
        return centres, factored

    def _by_step(self, flat: Any) -> Any:
        return flat.reshape((-1, *self.step.shape)) if self.step.shape else flat

    def backward(self, value: Any, *inputs: Any) -> Any:
        centres, factored = self._factored(value, inputs)
        return pt.specify_shape(centres + self._by_step(factored[-1]), value.type.shape)

    def forward(self, value: Any, *inputs: Any) -> Any:
        centres, factored = self._factored(pt.zeros_like(value), inputs)
        # u = Cᵀ·(y − c) − Cᵀ·(m − c), a band of C at a time.
        departures = (value - centres).flatten()
        normals = factored[0] * departures - factored[-2]
        for band in range(1, (self.step.lags + 1) * self.step.size):
            normals = normals[:-band].inc((factored[band] * departures)[band:])
        return pt.specify_shape(self._by_step(normals), value.type.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -pt.log(self._factored(value, inputs)[1][0]).sum()
