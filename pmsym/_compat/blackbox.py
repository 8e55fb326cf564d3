"""A NumPy function as a node of a PyTensor graph."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_funcify


class Blackbox(Op):
    """An operator that calls `function` on its inputs. It has one output, and no gradient."""

    __props__ = ("function", "dtype", "ndim")

    def __init__(self, function: Callable[..., Any], dtype: str, ndim: int) -> None:
        self.function, self.dtype, self.ndim = function, dtype, ndim

    def make_node(self, *inputs: Any) -> Apply:
        output = pt.tensor(dtype=self.dtype, shape=(None,) * self.ndim)
        return Apply(self, [pt.as_tensor(item) for item in inputs], [output])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(self.function(*map(np.array, inputs)), dtype=self.dtype)

    def pullback(self, inputs: list[Any], outputs: list[Any], gradients: list[Any]) -> list[Any]:
        return [grad_not_implemented(self, k, item) for k, item in enumerate(inputs)]

    if not hasattr(Op, "pullback"):  # Its name in PyTensor 2.
        L_op = pullback

    def __str__(self) -> str:
        return "Blackbox"


@numba_funcify.register(Blackbox)
def _call_from_numba(op: Blackbox, node: Apply, **options: Any) -> Any:
    """PyTensor's default translation to numba, which calls back into Python."""
    # PyTensor warns that this is slow, but the function's work is in kernels already.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return numba_funcify.dispatch(object)(op, node, **options)
