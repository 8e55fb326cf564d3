"""The transition function f of a `StateSpace`, as a graph that no longer hangs on any model.

    E[y_i] = f(y_{i−1}, …, y_{i−lags}; x_i; θ)

The user's Python function is called once, on symbolic scalars. The model's variables that it reads
become the parameters θ, and the graph is then vectorised over steps and draws.
"""

import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, truncated_graph_inputs

from pmsym._common import Floats
from pmsym.model import declaration

#: The most steps at which the graph is compared with the plain function.
_COMPARED = 24
#: A PyTensor function keeps its work in shared storage, so only one thread may be inside it.
_EVALUATING = threading.Lock()


class _Argument(pt.TensorVariable):
    """A scalar for which ``== 1`` is a comparison. For PyTensor's variables it is plain False."""

    __hash__ = pt.TensorVariable.__hash__

    def __eq__(self, other: Any) -> Any:
        return pt.eq(self, other) if np.isscalar(other) else self is other

    def __ne__(self, other: Any) -> Any:
        return pt.neq(self, other) if np.isscalar(other) else self is not other


class Transition(ABC):
    """A function that brings a step method of its own, as a learned map does."""

    #: What that step method knows the function by, which also evaluates it at a trace's draws. It
    #: holds no variable of any model.
    description: Any

    @abstractmethod
    def __call__(self, *past: Any, **covariates: Any) -> Any:
        """The next state's mean."""

    @abstractmethod
    def first_states(self) -> Any:
        """The default prior of each first state, as an unnamed distribution."""

    @abstractmethod
    def adopt(self, model: Any) -> None:
        """Make the model ready for the step method, once a `StateSpace` has taken this function."""


class Step:
    """f and its derivatives ∂f/∂y_{i−k}, given the last states, covariates and parameters."""

    def __init__(self, lags: int, covariates: Sequence[str], inputs: list[Any], mean: Any) -> None:
        self.lags, self.covariates, self._inputs = lags, list(covariates), inputs
        states = inputs[:lags]
        slopes = pt.grad(mean, states, disconnected_inputs="ignore", return_disconnected="zero")
        self._outputs = [mean, *slopes]
        simplified = [rewrite_graph(slope, clone=False) for slope in clone_replace(slopes)]
        #: Whether no slope depends on a state.
        self.linear = not set(states) & set(ancestors(simplified))

    @classmethod
    def traced(
        cls, function: Any, lags: int, covariates: Mapping[str, Any], states: Any
    ) -> tuple["Step", list[Any]]:
        """Trace a function, and list its parameters: the model's variables that it reads.

        The `covariates` and some typical `states`, each of shape (n,), serve to check the trace.
        """
        arguments = [_Argument(pt.dscalar, None) for _ in range(lags + len(covariates))]
        mean = _call(function, arguments, lags, list(covariates))
        plain = {argument: pt.dscalar() for argument in arguments}
        leaves = truncated_graph_inputs([mean], arguments)
        parameters = [x for x in leaves if x not in plain and not isinstance(x, Constant)]
        inputs = plain | {x: x.type() for x in parameters}
        detached = inputs[mean] if mean in inputs else graph_replace(mean, inputs, strict=False)
        step = cls(lags, list(covariates), list(inputs.values()), detached)
        if covariates:
            step._compare(function, list(covariates.values()), states, parameters)
        return step, parameters

    def _compare(self, function: Any, paths: list[Any], states: Any, parameters: list[Any]) -> None:
        """Refuse a graph that differs from the function on plain numbers.

        Python's ``==`` is silently False for any expression of symbolic arguments.
        """
        *columns, centres = (declaration.prior_draws(x, 1)[0] for x in [*paths, states])
        table = np.column_stack(columns)[self.lags :]
        rows = self.lags + _varied_rows(table)
        traced = self.along(pt.constant(centres), [*map(pt.constant, columns), *parameters])[0]
        rows = np.append(rows, self.lags + self._suspects(function, centres, table, traced))
        calls = [
            [*centres[i - self.lags : i][::-1], *(column[i] for column in columns)] for i in rows
        ]
        with np.errstate(all="ignore"):
            try:
                plain = [_call(function, numbers, self.lags, self.covariates) for numbers in calls]
            except (AttributeError, ValueError):  # It uses what only a tensor can do.
                return
        both = pt.stack([pt.stack(plain), traced[rows - self.lags]])
        meant, found = declaration.prior_draws(both, 3).swapaxes(0, 1)
        differs = ~np.isclose(found, meant, rtol=1e-5) & np.isfinite(meant)
        if differs.any():
            values = calls[differs.any(axis=0).argmax()][self.lags :]
            where = ", ".join(f"{k} = {x:g}" for k, x in zip(self.covariates, values, strict=True))
            raise ValueError(
                f"The function gives another value in PyTensor than on plain numbers, at {where}. "
                "PyTensor takes a == b for False, so write pm.math.eq(a, b), and pm.math.neq for "
                "!=, or work the condition out beforehand and give it as a covariate."
            )

    def _suspects(self, function: Any, centres: Floats, table: Floats, traced: Any) -> np.ndarray:
        """The first steps at which the graph differs from one call on whole arrays.

        That call reaches every step, but only suggests: the function is written for scalars.
        """
        past = [centres[self.lags - lag : -lag] for lag in range(1, self.lags + 1)]
        try:
            with np.errstate(all="ignore"):
                whole = function(*past, **dict(zip(self.covariates, table.T, strict=True)))
            meant, found = declaration.prior_draws(pt.stack([whole, traced]), 1)[0]
        except (AssertionError, AttributeError, IndexError, TypeError, ValueError):
            return np.empty(0, dtype=int)
        return np.flatnonzero(~np.isclose(found, meant, rtol=1e-5))[:_COMPARED]

    def along(self, states: Any, others: Sequence[Any]) -> list[Any]:
        """f and each of its slopes along states of shape (n,); each of shape (n − lags,).

        `others` are the covariates, each of shape (n,), and then the parameters.
        """
        lags, count = self.lags, len(self.covariates)
        past = [states[lags - lag : -lag] for lag in range(1, lags + 1)]
        values = [*past, *(x[lags:] for x in others[:count]), *others[count:]]
        outputs = vectorize_graph(self._outputs, dict(zip(self._inputs, values, strict=True)))
        return [pt.zeros_like(past[0]) + x for x in outputs]

    def evaluate(self, sloped: bool, arguments: Sequence[Floats]) -> list[Floats]:
        """f, or if `sloped` its slopes, in NumPy.

        The arguments broadcast over up to two leading axes. A parameter's own axes come last.
        """
        pairs = [
            (np.asarray(a, x.dtype), x.ndim) for a, x in zip(arguments, self._inputs, strict=True)
        ]
        shape = np.broadcast_shapes(*(a.shape[: a.ndim - core] for a, core in pairs))
        padded = (1,) * (2 - len(shape)) + shape
        full = [np.broadcast_to(a, padded + a.shape[a.ndim - core :]) for a, core in pairs]
        with _EVALUATING, np.errstate(all="ignore"):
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


def _call(function: Any, arguments: Sequence[Any], lags: int, covariates: list[str]) -> Variable:
    """Call the user's function for one step, or say how it must be written."""
    try:
        named = dict(zip(covariates, arguments[lags:], strict=True))
        mean = function(*arguments[:lags], **named)
        # PyTensor would hold a plain number in the smallest type that nearly fits it.
        mean = mean if isinstance(mean, Variable) else np.asarray(mean, dtype=float)
        mean = pt.as_tensor(mean).squeeze().astype("float64")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The function must take the last {lags} state{'s' if lags > 1 else ''} (lags=) and "
            f"then, by name, the covariates ({', '.join(covariates) or 'none'}). Write it with "
            f"pm.math: pm.math.switch for if, and pm.math.eq for ==. It failed with: {error}"
        ) from error
    if mean.ndim:
        raise ValueError(
            "The function must give one number for one step, but it gives an array. Pass what "
            "differs from step to step in covariates=, and index what differs by site."
        )
    return mean


def _varied_rows(table: Floats) -> np.ndarray:
    """A few rows that between them hold each value of the columns with the fewest values."""
    firsts = sorted((np.unique(column, return_index=True)[1] for column in table.T), key=len)
    return np.array(list(dict.fromkeys(np.concatenate(firsts).tolist()))[:_COMPARED])
