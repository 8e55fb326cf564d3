"""A learned map in PyTensor, and the transforms that guide NUTS through its variables.

The model is that of `priors`. Its variables are the *gates*, which are the hyperparameters, and the
*weights*, which are the coefficients whitened so that their prior is standard normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.gradient import zero_grad
from scipy.linalg import solve_triangular

from pmsym._common import Floats
from pmsym.learned import basis, priors
from pmsym.learned.evaluation import PARAMETERS, MapFunction
from pmsym.learned.priors import MapPrior

#: The most steps whose regression guides NUTS.
_GUIDED = 300
_STRETCH = 4.0


@dataclass(frozen=True, eq=False)
class DeclaredMap:
    """The map y_i = c + s·f((u_i − centres) / spreads), where c and s are those of the first lag.

    Its inputs u_i are the `lags` and then the `covariates`, and each is a group by itself.
    """

    prior: MapPrior
    lags: int
    covariates: list[str]
    centres: Floats
    spreads: Floats

    def _shape(self, gates: Any) -> tuple[Any, Any, Any]:
        """`priors.hyperparameters` in PyTensor. The cusp is its location and its power."""
        d, slab = len(self.centres), pt.maximum(gates, 0.0)
        bound = priors.RESOLUTION / self.prior.residual_sds[0]
        rates = bound * pt.tanh(priors.INVERSE_LENGTHSCALE * pt.expm1(slab[1 : 1 + d]) / bound)
        amplitude = priors.AMPLITUDE * pt.expm1(slab[:1]) * pt.any(rates > 0)
        sizes = np.append(np.full(d, priors.SLOPE_SD), priors.CUSP_SD)
        linear = sizes * pt.tanh(priors.SLOPE_STEEPNESS * slab[1 + d : 2 + 2 * d])
        location = self.prior.cusp_centres[0] + priors.CUSP_WIDTH * pt.sinh(
            priors.CUSP_TAILS * gates[-2]
        )
        cusp = pt.stack([location, 0.0 if self.prior.jumps[0] else 1 / (1 + slab[-1])])
        return rates, cusp, pt.concatenate([[priors.INTERCEPT_SD], linear, amplitude])

    def _correlations(self, points: Any, rates: Any) -> Any:
        """The kernel between points (..., d) and the M inducing points; shape (..., M)."""
        differences = points[..., None, :] - self.prior.inducing_points.T
        proximities = 6 / (6 + (differences**2 * rates**2).sum(axis=-1))
        return proximities * proximities**2

    def _covariance(self, rates: Any) -> Any:
        """The correlations among the inducing points, with their jitter."""
        points = self.prior.inducing_points.T
        jitter = basis.JITTER * priors.tolerance_at(self.prior.residual_sds[0])
        return self._correlations(points, rates) + jitter * np.eye(len(points))

    def features(self, x: Any, rates: Any, cusp: Any) -> Any:
        """The features of `basis` at standardised inputs (..., d); shape (..., d + 2 + M)."""
        rounding, last = priors.CUSP_ROUNDING * self.prior.residual_sds[0], x[..., :1]
        if self.prior.jumps[0]:
            # A jump stretches nothing, so it has no part in the slopes behind the exponent.
            singular = pt.tanh((zero_grad(pt.as_tensor(last)) - cusp[0]) / rounding)
        else:
            singular = (rounding**2 + (last - cusp[0]) ** 2) ** (cusp[1] / 2)
        return pt.concatenate(
            [pt.ones_like(last), x, singular, self._correlations(x, rates)], axis=-1
        )

    def parameters(self, gates: Any, weights: Any) -> tuple[Any, Any, Any]:
        """The inverse lengthscales, the cusp's location and power, and the coefficients.

        The weights may be a matrix, with a column for each set.
        """
        (rates, cusp, sds), linear = self._shape(gates), len(self.centres) + 2
        lower = pt.linalg.cholesky(self._covariance(rates))
        process = sds[-1] * pt.linalg.solve_triangular(lower.T, weights[linear:], lower=False)
        return rates, cusp, pt.concatenate([(sds[:-1] * weights[:linear].T).T, process])

    def mean(self, inputs: Any, rates: Any, cusp: Any, coefficients: Any) -> Any:
        """The next state's mean, given one step's inputs (d,) in their own units."""
        features = self.features((inputs - self.centres) / self.spreads, rates, cusp)
        return self.centres[0] + self.spreads[0] * (coefficients * features).sum()

    def evaluate(self, sloped: bool, arguments: Sequence[Floats]) -> list[Floats]:
        """`MapFunction.evaluate`, with only the slopes by the lags."""
        rounding = priors.CUSP_ROUNDING * self.prior.residual_sds[0]
        points = np.ascontiguousarray(self.prior.inducing_points.T)
        function = MapFunction(points, self.centres, self.spreads, rounding)
        return function.evaluate(sloped, arguments)[: self.lags]

    def parameter_draws(self, gates: Floats, weights: Floats) -> dict[str, Floats]:
        """The `PARAMETERS` at S draws of the variables, in NumPy, which is far quicker."""
        linear, rows = len(self.centres) + 2, []
        for vector, normals in zip(gates, weights, strict=True):
            rates, cusp, sds = priors.hyperparameters(self.prior, 0, vector)
            lower = np.linalg.cholesky(self._covariance(rates))
            process = sds[-1] * solve_triangular(lower.T, normals[linear:])
            *line, size = sds[:-1] * normals[:linear]
            rows.append((rates, np.append(line, process), [size, *cusp[1:3]]))
        return dict(zip(PARAMETERS, map(np.array, zip(*rows, strict=True)), strict=True))

    def weights_of(self, gates: Floats, coefficients: Floats, rng: np.random.Generator) -> Floats:
        """Draw the weights of a map that a chain has drawn, in NumPy.

        Its coefficients fix only some directions of the weights. The others, which move the map by
        less than the basis's tolerance, keep their prior.
        """
        shape = priors.hyperparameters(self.prior, 0, gates)
        sds, linear = shape.sds[:-1], len(self.centres) + 2
        weights = rng.standard_normal(len(coefficients))
        np.divide(coefficients[:linear], sds, out=weights[:linear], where=sds > 0)
        if (used := np.flatnonzero(coefficients[linear:])).size:
            directions = np.linalg.cholesky(self._covariance(shape.inverse_lengthscales))[used].T
            orthonormal, process = np.linalg.qr(directions)[0], weights[linear:]
            process -= orthonormal @ (process @ orthonormal)
            process += directions @ coefficients[linear + used] / shape.sds[-1]
        return weights


class Stretched(Transform):
    """Magnifies the spike-and-slab variables, so that a start's jitter switches no input off."""

    name = "stretched"
    ndim_supp = 1

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value / _STRETCH

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value * _STRETCH

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -np.log(_STRETCH) * pt.ones_like(value).sum(axis=-1)


class Regressed(Transform):
    """Holds the weights as standard normals, under a regression of each datum on the last ones.

    That only guides NUTS, which otherwise meets a funnel between them and the hyperparameters.
    """

    name = "regressed"
    ndim_supp = 1

    def __init__(self, declared: DeclaredMap, inputs: Floats, targets: Floats) -> None:
        kept = slice(None, None, 1 + len(targets) // _GUIDED)
        self.declared, self.inputs, self.targets = declared, inputs[kept], targets[kept]
        self.noise = declared.prior.residual_sds[0] * np.sqrt(len(self.targets) / len(targets))

    def _solved(self, inputs: Any) -> tuple[Any, Any]:
        """The Cholesky factor L of the weights' precision, and Lᵀ times their mean."""
        identity = np.eye(sum(self.declared.prior.inducing_points.shape) + 2)
        rates, cusp, whitening = self.declared.parameters(inputs[-1], identity)
        design = self.declared.features(self.inputs, rates, cusp) @ whitening / self.noise
        lower = pt.linalg.cholesky(design.T @ design + identity)
        scaled = self.targets @ design / self.noise
        return lower, pt.linalg.solve_triangular(lower, scaled, lower=True)

    def backward(self, value: Any, *inputs: Any) -> Any:
        lower, scaled_mean = self._solved(inputs)
        weights = pt.linalg.solve_triangular(lower.T, scaled_mean + value, lower=False)
        return pt.specify_shape(weights, value.type.shape)

    def forward(self, value: Any, *inputs: Any) -> Any:
        lower, scaled_mean = self._solved(inputs)
        return pt.specify_shape(lower.T @ value - scaled_mean, value.type.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -pt.log(pt.diagonal(self._solved(inputs)[0])).sum()
