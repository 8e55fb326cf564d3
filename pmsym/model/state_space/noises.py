"""The scale on which NUTS moves the two noises, where the data fix little but their total."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import LogTransform, Transform
from pymc.util import UNSET

#: The scale is logarithmic below this share of the noise's likely size.
_KNEE = 0.125


class Softened(Transform):
    """A scale for a positive number: even up to its likely `size`, and logarithmic at both ends.

    The two noises then lie on a quarter circle. In logarithms that is an L, with a wall so steep
    inside its corner that trajectories diverge.
    """

    name = "softened"
    ndim_supp = 0

    def __init__(self, size: float) -> None:
        self.size = size

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.size * pt.sinh(_KNEE * pt.softplus(value))

    def forward(self, value: Any, *inputs: Any) -> Any:
        even = pt.arcsinh(value / self.size) / _KNEE
        return even + pt.log1mexp(-even)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        stretch = self.size * _KNEE * pt.cosh(_KNEE * pt.softplus(value))
        return pt.log(stretch) - pt.softplus(-value)


def soften(model: pm.Model, noises: list[tuple[Any, float]]) -> None:
    """Move the noises, each with its likely size, to that scale if all have their default one."""
    if all(_in_logs_by_default(model, rv) and size > 0 for rv, size in noises):
        for rv, size in dict(noises).items():
            del model.values_to_rvs[model.rvs_to_values[rv]]
            model.create_value_var(rv, default_transform=Softened(size), transform=UNSET)


def _in_logs_by_default(model: pm.Model, rv: Any) -> bool:
    transform = model.rvs_to_transforms.get(rv)
    return isinstance(transform, LogTransform) and transform is _default_transform(rv.owner.op, rv)
