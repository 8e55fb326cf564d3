"""A compiled function of matrices as a node of a PyTensor graph, with its gradient."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit

from pmsym._compat.jit import kernel

_kernel = functools.cache(kernel)


class CompiledOp(Op):
    """An operator that calls `function`, compiled by numba, on matrices.

    ``back(input, output, gradient)`` is its vector-Jacobian product, which turns a gradient with
    respect to the output into one with respect to the input.
    """

    __props__ = ("function", "back")

    def __init__(
        self, function: Callable[..., Any], back: Callable[..., Any] | None = None
    ) -> None:
        self.function = function
        self.back = back

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(item) for item in inputs], [pt.dmatrix()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _kernel(self.function)(*map(np.ascontiguousarray, inputs))

    def pullback(self, inputs: list[Any], outputs: list[Any], gradients: list[Any]) -> list[Any]:
        if self.back is None:
            raise NotImplementedError("The states of a StateSpace have no second derivative.")
        return [CompiledOp(self.back)(*inputs, *outputs, *gradients)]

    if not hasattr(Op, "pullback"):  # Its name in PyTensor 2.
        L_op = pullback

    def __str__(self) -> str:
        return self.function.__name__


@numba_funcify.register(CompiledOp)
def _call_from_numba(op: CompiledOp, node: Apply, **options: Any) -> Any:
    """Compile the function into a graph that PyTensor itself hands to numba."""
    return numba_njit(op.function, error_model="numpy")
