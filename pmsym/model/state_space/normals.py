"""The random variable for a learned map's parameters. Its type marks a `StateSpace` as learned."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable


class NormalsRV(RandomVariable):
    """Independent normals x_j ~ N(means_j, 1), shape (n,).

    The density ignores the other two inputs. `start`, shape (n,), is the support point, and
    `transform_input`, shape (k,), lets the variable's transform depend on another variable.
    """

    name, signature, dtype = "normals", "(n),(n),(k)->(n)", "float64"
    _print_name = ("Normal", "\\operatorname{Normal}")

    @classmethod
    def rng_fn(cls, rng: Any, means: Any, start: Any, transform_input: Any, size: Any) -> Any:
        return rng.normal(means, size=None if size is None else (*size, means.shape[-1]))


def add_normals(
    name: str, means: Any, start: Any, transform: Any, transform_input: Any = (0.0,)
) -> Any:
    """Register a `NormalsRV` in the open model, with `transform` as its default transform."""
    rv = NormalsRV()(*map(pt.as_tensor, (means, start, transform_input)))
    return pm.modelcontext(None).register_rv(rv, name, default_transform=transform)


@_logprob.register(NormalsRV)
def _normals_logp(op: NormalsRV, values: Any, *inputs: Any, **_: Any) -> Any:
    return pm.logp(pm.Normal.dist(), values[0] - inputs[-3]).sum(axis=-1)


@_support_point.register(NormalsRV)
def _support_point_of_normals(op: NormalsRV, rv: Any, *inputs: Any) -> Any:
    return inputs[-2]
