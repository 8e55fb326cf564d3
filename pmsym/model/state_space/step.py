"""The transition function f of a `StateSpace`, as a graph that no longer hangs on any model.

    E[y_i] = f(y_{i−1}, …, y_{i−lags}; x_i; θ)

The user's Python function is called once, on symbolic scalars. The model's variables that it reads
become the parameters θ, and the graph is then vectorised over steps and draws.

A state of D variables is held as D scalars, and f as D graphs. The *lagged states* are the D of the
last step, then those of the step before, and so on.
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
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, truncated_graph_inputs

from pmsym._common import Floats
from pmsym.analysis.declared import own_lags_first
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


def columns_of(values: Any) -> list[Any]:
    """Each variable's column of a graph of shape (n,) or (n, D), whose D is known."""
    return [values[:, k] for k in range(values.type.shape[1])] if values.ndim == 2 else [values]


def from_columns(columns: Sequence[Any]) -> Any:
    """The inverse of `columns_of`."""
    return pt.stack(columns, axis=-1) if len(columns) > 1 else columns[0]


class Step:
    """f and its slope by each lagged state, given those, the covariates and the parameters."""

    def __init__(
        self, lags: int, covariates: Sequence[str], inputs: list[Any], means: list[Any]
    ) -> None:
        self.lags, self.covariates, self._inputs = lags, list(covariates), inputs
        #: The number of variables, and the shape of one state.
        self.size, self.shape = len(means), (len(means),) * (len(means) > 1)
        #: For each variable, the places of the inputs in the order in which `evaluate` takes them.
        self.orders = [own_lags_first(k, self.size, lags, len(inputs)) for k in range(self.size)]
        states = inputs[: lags * self.size]
        options: dict[str, Any] = {"disconnected_inputs": "ignore", "return_disconnected": "zero"}
        #: For each variable, its f and then its slopes.
        self._outputs = [[mean, *pt.grad(mean, states, **options)] for mean in means]
        simplified = [_simplified(outputs) for outputs in self._outputs]
        #: Whether no slope depends on a state.
        self.linear = not set(states) & set(ancestors([x for row in simplified for x in row[1:]]))
        # Rewriting undoes the packing into vectors, which would be vectorised by Python loops.
        self._outputs = simplified if self.shape else self._outputs
        # Vectorised once, on fresh inputs: on a model's own, each shape would be traced to its
        # root.
        varying = len(states) + len(self.covariates)
        self._steps = [*(pt.dvector() for _ in range(varying)), *inputs[varying:]]
        vectors = dict(zip(inputs[:varying], self._steps, strict=False))
        self._vectorised = [
            [pt.zeros_like(self._steps[0]) + x for x in vectorize_graph(outputs, vectors)]
            for outputs in self._outputs
        ]
        self._compiled: dict[tuple[bool, int], Callable[..., list[Floats]]] = {}

    @classmethod
    def traced(
        cls, function: Any, lags: int, covariates: Mapping[str, Any], states: Any
    ) -> tuple["Step", list[Any]]:
        """Trace a function, and list its parameters: the model's variables that it reads.

        The `covariates` and some typical `states`, each with a row for each step, serve to check
        the trace.
        """
        size = len(columns_of(states))
        arguments = [_Argument(pt.dscalar, None) for _ in range(lags * size + len(covariates))]
        mean = _call(function, arguments, lags, list(covariates))
        plain = {argument: pt.dscalar() for argument in arguments}
        leaves = truncated_graph_inputs([mean], arguments)
        parameters = [x for x in leaves if x not in plain and not isinstance(x, Constant)]
        inputs = plain | {x: x.type() for x in parameters}
        detached = inputs[mean] if mean in inputs else graph_replace(mean, inputs, strict=False)
        means = _simplified([detached[k] for k in range(size)]) if size > 1 else [detached]
        step = cls(lags, list(covariates), list(inputs.values()), means)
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
        traced = self.means(pt.constant(centres), [*map(pt.constant, columns), *parameters])
        rows = np.append(rows, self.lags + self._suspects(function, centres, table, traced))
        calls = [
            [*centres[i - self.lags : i][::-1].ravel(), *(column[i] for column in columns)]
            for i in rows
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
            values = calls[np.nonzero(differs)[1].min()][self.lags * self.size :]
            where = ", ".join(f"{k} = {x:g}" for k, x in zip(self.covariates, values, strict=True))
            raise ValueError(
                f"The function gives another value in PyTensor than on plain numbers, at {where}. "
                "PyTensor takes a == b for False, so write pm.math.eq(a, b), and pm.math.neq for "
                "!=, or work the condition out beforehand and give it as a covariate."
            )

    def _suspects(self, function: Any, centres: Floats, table: Floats, traced: Any) -> np.ndarray:
        """The first steps at which the graph differs from one call on whole arrays.

        That call reaches every step, but only suggests: the function is written for one step.
        """
        past = [centres[self.lags - lag : -lag].T for lag in range(1, self.lags + 1)]
        try:
            with np.errstate(all="ignore"):
                whole = function(*past, **dict(zip(self.covariates, table.T, strict=True)))
            meant, found = declaration.prior_draws(pt.stack([pt.as_tensor(whole).T, traced]), 1)[0]
        except (AssertionError, AttributeError, IndexError, TypeError, ValueError):
            return np.empty(0, dtype=int)
        return np.nonzero(~np.isclose(found, meant, rtol=1e-5))[0][:_COMPARED]

    def lagged(self, states: Any) -> list[Any]:
        """The lagged states of each transition, each of shape (n − lags,)."""
        columns = columns_of(pt.specify_shape(states, (None, *self.shape)))
        return [x[self.lags - lag : -lag] for lag in range(1, self.lags + 1) for x in columns]

    def along(self, states: Any, others: Sequence[Any]) -> list[list[Any]]:
        """For each variable, its f and then its slopes along some states; each (n − lags,).

        `others` are the covariates, each of shape (n,), and then the parameters.
        """
        past, count = self.lagged(states), len(self.covariates)
        values = [*past, *(x[self.lags :] for x in others[:count]), *others[count:]]
        replacements = dict(zip(self._steps, values, strict=True))
        return [graph_replace(x, replacements, strict=False) for x in self._vectorised]

    def means(self, states: Any, others: Sequence[Any]) -> Any:
        """f along some states, with a row for each transition."""
        return from_columns([outputs[0] for outputs in self.along(states, others)])

    def evaluate(self, sloped: bool, arguments: Sequence[Floats], k: int = 0) -> list[Floats]:
        """Variable k's f, or if `sloped` its slopes, in NumPy. Both follow its `orders`.

        The arguments broadcast over up to two leading axes. A parameter's own axes come last.
        """
        inputs = [self._inputs[j] for j in self.orders[k]]
        pairs = [(np.asarray(a, x.dtype), x.ndim) for a, x in zip(arguments, inputs, strict=True)]
        shape = np.broadcast_shapes(*(a.shape[: a.ndim - core] for a, core in pairs))
        padded = (1,) * (2 - len(shape)) + shape
        full = [np.broadcast_to(a, padded + a.shape[a.ndim - core :]) for a, core in pairs]
        with _EVALUATING, np.errstate(all="ignore"):
            if (sloped, k) not in self._compiled:
                self._compiled[sloped, k] = self._compile(sloped, k)
            values = self._compiled[sloped, k](*full)
        return [np.broadcast_to(x, padded).reshape(shape) for x in values]

    def _compile(self, sloped: bool, k: int) -> Callable[..., list[Floats]]:
        # Interpreted, since the arrays are large and compiling would take longer than all calls.
        inputs = [self._inputs[j] for j in self.orders[k]]
        batched = {x: pt.tensor(dtype=x.dtype, shape=(None, None, *x.type.shape)) for x in inputs}
        mean, *slopes = self._outputs[k]
        outputs = [slopes[j] for j in self.orders[k][: len(slopes)]] if sloped else [mean]
        outputs = [rewrite_graph(x, [], in2out(_in_pairs)) for x in map(clone_replace, outputs)]
        options: dict[str, Any] = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        return pytensor.function(
            list(batched.values()), vectorize_graph(outputs, batched), **options
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}


@node_rewriter([pt.add, pt.mul])
def _in_pairs(graph: Any, node: Any) -> list[Any] | None:
    """Take a sum or product two terms at a time. With more, PyTensor would loop in Python."""
    return [functools.reduce(node.op, node.inputs)] if len(node.inputs) > 2 else None


def _simplified(graphs: list[Any]) -> list[Any]:
    """The same graphs of the same inputs, in PyTensor's canonical form."""
    return [
        rewrite_graph(graph, ("ShapeOpt", "canonicalize")) for graph in map(clone_replace, graphs)
    ]


def _call(function: Any, arguments: Sequence[Any], lags: int, covariates: list[str]) -> Variable:
    """Call the user's function for one step, or say how it must be written."""
    lagged = len(arguments) - len(covariates)
    size, past = lagged // lags, list(arguments[:lagged])
    if size > 1:
        pack: Any = pt.stack if isinstance(past[0], Variable) else np.array
        past = [pack(past[first : first + size]) for first in range(0, lagged, size)]
    try:
        mean = function(*past, **dict(zip(covariates, arguments[lagged:], strict=True)))
        entries = mean if isinstance(mean, list | tuple) else [mean]
        # PyTensor would hold a plain number in the smallest type that nearly fits it.
        entries = [x if isinstance(x, Variable) else np.asarray(x, dtype=float) for x in entries]
        mean = pt.stack(entries) if len(entries) > 1 else pt.as_tensor(entries[0])
        mean = mean.squeeze().astype("float64")
    except (TypeError, ValueError) as error:
        vectors = f", as vectors of {size} variables," if size > 1 else ""
        raise ValueError(
            f"The function must take the last {lags} state{'s' if lags > 1 else ''} (lags=)"
            f"{vectors} and then, by name, the covariates ({', '.join(covariates) or 'none'}). "
            "Write it with pm.math: pm.math.switch for if, and pm.math.eq for ==. It failed with: "
            f"{error}"
        ) from error
    if size > 1 and mean.type.shape not in ((size,), (None,)):
        raise ValueError(
            f"The data have {size} columns, so the function must give {size} numbers for one step, "
            f"and it gives the shape {mean.type.shape}. A variable that is never observed needs a "
            "column of NaN."
        )
    if size == 1 and mean.ndim:
        raise ValueError(
            "The function must give one number for one step, but it gives an array. Pass what "
            "differs from step to step in covariates=, and index what differs by site. For several "
            "variables, give the data a column for each."
        )
    return mean


def _varied_rows(table: Floats) -> np.ndarray:
    """A few rows that between them hold each value of the columns with the fewest values."""
    firsts = sorted((np.unique(column, return_index=True)[1] for column in table.T), key=len)
    return np.array(list(dict.fromkeys(np.concatenate(firsts).tolist()))[:_COMPARED])
