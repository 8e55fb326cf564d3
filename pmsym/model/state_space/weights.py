"""The weights of a learned map, by which a `StateSpace` is known to have one."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable


class WeightsRV(RandomVariable):
    """Standard normals, as many as the first input has entries. The gates are for their transform."""

    name, signature, dtype = "weights", "(n),(k)->(n)", "float64"
    _print_name = ("Normal", "\\operatorname{Normal}")

    @classmethod
    def rng_fn(cls, rng: Any, zeros: Any, gates: Any, size: Any) -> Any:
        return rng.standard_normal(zeros.shape if size is None else (*size, zeros.shape[-1]))


def weights_variable(gates: Any, count: int) -> Any:
    """Give so many weights."""
    return WeightsRV()(pt.zeros(count), gates)


@_logprob.register(WeightsRV)
def _weights_logp(op: WeightsRV, values: Any, *_: Any, **__: Any) -> Any:
    return pm.logp(pm.Normal.dist(), values[0]).sum(axis=-1)


@_support_point.register(WeightsRV)
def _likeliest(op: WeightsRV, rv: Any, *inputs: Any) -> Any:
    return pt.zeros_like(rv)
