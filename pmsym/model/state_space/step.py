"""A user's function of the last states, as a graph that no longer hangs on any model."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, truncated_graph_inputs

from pmsym._common import Floats


class Step:
    """The next state's mean and its slopes, given the last states, covariates and parameters."""

    def __init__(self, lags: int, covariates: Sequence[str], inputs: list[Any], mean: Any) -> None:
        self.lags, self.covariates, self._inputs = lags, list(covariates), inputs
        slopes = pt.grad(
            mean, inputs[:lags], disconnected_inputs="ignore", return_disconnected="zero"
        )
        self._outputs, self.linear = (
            [mean, *slopes],
            not set(inputs[:lags])
            & set(ancestors([rewrite_graph(x, clone=False) for x in clone_replace(slopes)])),
        )

    @classmethod
    def traced(
        cls, function: Any, lags: int, covariates: Sequence[str]
    ) -> tuple["Step", list[Any]]:
        """Give a function's step, and its parameters: the model's variables that it reads."""
        holders = [pt.dscalar() for _ in range(lags + len(covariates))]
        try:
            named = dict(zip(covariates, holders[lags:], strict=True))
            mean = pt.as_tensor(function(*holders[:lags], **named)).squeeze().astype("float64")
        except TypeError as error:
            raise ValueError(
                f"The function must take the last {lags} state{'s' * (lags > 1)} (lags=) and then, "
                f"by name, the covariates ({', '.join(covariates) or 'none'}). Write it with "
                f"pm.math, and pm.math.switch in place of if. It failed with: {error}"
            ) from error
        if mean.ndim:
            raise ValueError(
                "The function must give one number for one step, but it gives an array. Pass what "
                "differs from step to step in covariates=, and index what differs by site."
            )
        leaves = truncated_graph_inputs([mean], holders)
        parameters = [x for x in leaves if x not in holders and not isinstance(x, Constant)]
        inner = {x: x.type() for x in parameters}
        own = inner.get(mean) if mean in inner else graph_replace(mean, inner) if inner else mean
        return cls(lags, covariates, [*holders, *inner.values()], own), parameters

    def along(self, states: Any, others: Sequence[Any]) -> list[Any]:
        """Give the mean and the slopes of each step that follows the first `lags` of some states.

        `others` are the covariates, each with a value for every state, and then the parameters.
        """
        lags, count = self.lags, len(self.covariates)
        past = [states[lags - lag : -lag] for lag in range(1, lags + 1)]
        values = [*past, *(x[lags:] for x in others[:count]), *others[count:]]
        found = vectorize_graph(self._outputs, dict(zip(self._inputs, values, strict=True)))
        return [pt.zeros_like(past[0]) + x for x in found]

    def evaluate(self, sloped: bool, arguments: Sequence[Floats]) -> list[Floats]:
        """Give the mean, or the slopes, for arrays that broadcast once their own axes are off."""
        pairs = [
            (np.asarray(a, x.dtype), x.ndim) for a, x in zip(arguments, self._inputs, strict=True)
        ]
        shape = np.broadcast_shapes(*(a.shape[: a.ndim - own] for a, own in pairs))
        padded = (1,) * (2 - len(shape)) + shape
        full = [np.broadcast_to(a, padded + a.shape[a.ndim - own :]) for a, own in pairs]
        with np.errstate(all="ignore"):
            return [
                np.broadcast_to(x, padded).reshape(shape) for x in self._compiled[sloped](*full)
            ]

    @functools.cached_property
    def _compiled(self) -> list[Callable[..., list[Floats]]]:
        # Interpreted, since the arrays are large and compiling would take longer than all calls.
        batched = {
            x: pt.tensor(dtype=x.dtype, shape=(None, None, *x.type.shape)) for x in self._inputs
        }
        outputs = vectorize_graph(self._outputs, batched)
        options: dict[str, Any] = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        return [
            pytensor.function(list(batched.values()), x, **options)
            for x in (outputs[:1], outputs[1:])
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {key: item for key, item in vars(self).items() if key != "_compiled"}
