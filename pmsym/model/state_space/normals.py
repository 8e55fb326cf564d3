"""The variables of a learned map, by which a `StateSpace` is known to have one."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable


class NormalsRV(RandomVariable):
    """Normals of unit sd, given their means, where chains start, and what a transform reads."""

    name, signature, dtype = "normals", "(n),(n),(k)->(n)", "float64"
    _print_name = ("Normal", "\\operatorname{Normal}")

    @classmethod
    def rng_fn(cls, rng: Any, means: Any, start: Any, read: Any, size: Any) -> Any:
        return rng.normal(means, size=None if size is None else (*size, means.shape[-1]))


def add_normals(name: str, means: Any, start: Any, transform: Any, read: Any = (0.0,)) -> Any:
    """Add such a variable to the open model."""
    rv = NormalsRV()(*map(pt.as_tensor, (means, start, read)))
    return pm.modelcontext(None).register_rv(rv, name, default_transform=transform)


@_logprob.register(NormalsRV)
def _normals_logp(op: NormalsRV, values: Any, *inputs: Any, **_: Any) -> Any:
    return pm.logp(pm.Normal.dist(), values[0] - inputs[-3]).sum(axis=-1)


@_support_point.register(NormalsRV)
def _start(op: NormalsRV, rv: Any, *inputs: Any) -> Any:
    return inputs[-2]
