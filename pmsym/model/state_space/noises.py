"""A transform for the two noise scales, where the data identify little but their total variance.

The posterior of σ and the observation sd then lies along a quarter circle. PyMC's default log
transform bends that into an L, with a wall so steep inside its corner that NUTS diverges.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import LogTransform, Transform

from pmsym._compat.pymc import set_transform

#: The transform is logarithmic below this fraction of the noise's typical size.
_KNEE = 0.125


class Softened(Transform):
    """A transform of a positive x: linear up to its typical `size`, and logarithmic at both ends.

    With k = `_KNEE` and the unconstrained value v,

        x = size·sinh(k·softplus(v)),
        dx/dv = size·k·cosh(k·softplus(v))·sigmoid(v).
    """

    name = "softened"
    ndim_supp = 0

    def __init__(self, size: Any) -> None:
        self.size = size

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.size * pt.sinh(_KNEE * pt.softplus(value))

    def forward(self, value: Any, *inputs: Any) -> Any:
        softplus = pt.arcsinh(value / self.size) / _KNEE
        return softplus + pt.log1mexp(-softplus)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        outer_derivative = self.size * _KNEE * pt.cosh(_KNEE * pt.softplus(value))
        return pt.log(outer_derivative) - pt.softplus(-value)


def soften(model: pm.Model, noises: list[tuple[Any, float]]) -> None:
    """Switch each (variable, typical size) in `noises` to the `Softened` transform.

    Nothing changes unless all of them are free variables with PyMC's default log transform. A
    vector is listed once for each of its entries.
    """
    if all(_in_logs_by_default(model, rv) and size > 0 for rv, size in noises):
        for rv in dict(noises):
            sizes = np.array([size for other, size in noises if other is rv])
            set_transform(model, rv, Softened(sizes if rv.type.shape == sizes.shape else sizes[-1]))


def _in_logs_by_default(model: pm.Model, rv: Any) -> bool:
    transform = model.rvs_to_transforms.get(rv)
    return isinstance(transform, LogTransform) and transform is _default_transform(rv.owner.op, rv)
