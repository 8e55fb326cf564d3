"""An elementwise NumPy function as a node of a PyTensor graph, with a numerical gradient."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented

from pmsym._common import Floats
from pmsym._compat.blackbox import Blackbox

#: A central difference is most accurate at about the cube root of float64's precision.
_STEP = 6e-6


class Elementwise(Blackbox):
    """f(data, x_1, …, x_k) for a vector of data, and scalars or vectors x that broadcast with it.

    The derivative by each x is a central difference. There is none by the data.
    """

    def __init__(self, function: Callable[..., Floats]) -> None:
        super().__init__(function, "float64", 1)

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            super().perform(node, inputs, outputs)

    def pullback(self, inputs: list[Any], outputs: list[Any], gradients: list[Any]) -> list[Any]:
        derivatives = Blackbox(functools.partial(_derivatives, self.function), "float64", 2)(
            *inputs
        )
        terms = [gradients[0] * derivatives[k] for k in range(len(inputs) - 1)]
        summed = [t if x.ndim else pt.sum(t) for t, x in zip(terms, inputs[1:], strict=True)]
        return [grad_not_implemented(self, 0, inputs[0]), *summed]

    if "L_op" in vars(Blackbox):
        L_op = pullback


def _derivatives(function: Callable[..., Floats], data: Floats, *arguments: Floats) -> Floats:
    """∂f/∂x_j at each datum, shape (k, n); 0 at the edge of the function's support."""
    derivatives = np.empty((len(arguments), len(data)))
    for j, x in enumerate(arguments):
        # An entry that happens to lie near 0 borrows its step from the others.
        step = _STEP * (np.abs(x) + 1e-4 * (np.abs(x).mean() or 1.0))
        with np.errstate(all="ignore"):
            upper, lower = (
                function(data, *arguments[:j], moved, *arguments[j + 1 :])
                for moved in (x + step, x - step)
            )
            derivatives[j] = (upper - lower) / (2 * step)
    return np.where(np.isfinite(derivatives), derivatives, 0.0)
