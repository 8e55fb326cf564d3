"""The bridge between PyMC's points and the samplers, which work on one flat vector.

The *parents* are the free variables on which a sequence's parameters depend. Concatenated, and on
their natural scale rather than PyMC's transformed one, they are the vector of *unknowns*, of shape
(k,). It splits into Gibbs blocks that share no sequence.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import IntervalTransform
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import UniformRV
from scipy.special import expit

from pmsym._common import Floats
from pmsym.model.blocks import ModelBlock, find_blocks
from pmsym.model.declaration import evaluate, free_parents
from pmsym.model.sequences import (
    find_sequences,
    hyperparameters,
    is_a,
    location_and_scale,
    other_factors,
    parents_of_sequences,
)
from pmsym.samplers.factors import LogPrior

Point = dict[str, np.ndarray]


class Unknowns:
    """Translates between PyMC's points and the vector of unknowns, and evaluates their prior.

    If `pooled`, the hyperparameters of a hierarchy count as parents.

    Attributes
    ----------
    names, shapes, spans
        For each parent: its value variable's name, its shape, and its slice of the vector.
    uniform
        The bounds of each unknown's uniform prior, or NaN for any other prior; shape (2, k).
    all_uniform
        Whether none of those is NaN. The transforms then need no compiled function.
    start
        The unknowns at the initial point, shape (k,).
    """

    def __init__(
        self, model: pm.Model, point: Point, compile_kwargs: dict[str, Any], pooled: bool
    ) -> None:
        self.model, self.compile_kwargs = model, compile_kwargs
        self.sequences = find_sequences(model)
        direct_parents = parents_of_sequences(model)
        self.shared = hyperparameters(model, direct_parents) if pooled else []
        self.parents = [rv for rv in model.free_RVs if rv in direct_parents or rv in self.shared]
        self.names = [model.rvs_to_values[rv].name for rv in self.parents]
        self.shapes = [np.shape(point[name]) for name in self.names]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        self.spans = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
        self.uniform = np.hstack(
            [np.empty((2, 0)), *map(self._uniform_bounds, self.parents, self.shapes)]
        )
        self._lower, self._upper = self.uniform
        self.all_uniform = not np.isnan(self.uniform).any()
        self._build_graphs()
        self.start = self.read(point)
        probe = self._interpret([self.vector], self._on_vector([self.parameters])[0])
        variable_names = np.repeat([rv.name for rv in self.parents], np.diff(ends)).tolist()
        self.blocks = find_blocks(probe, self.start, variable_names, self.uniform, self.sequences)
        if not self.all_uniform or any(block.slots is None for block in self.blocks):
            self._target  # noqa: B018 (compiled here, once, and not in each chain's process)
        self.write(point, self.start)

    def _uniform_bounds(self, rv: Any, shape: tuple[int, ...]) -> Floats:
        """The bounds of a parent's prior, shape (2, size), or NaN.

        They are NaN unless it is uniform between fixed bounds, has the default interval transform,
        and has no children but sequences.
        """
        model = self.model
        size = int(np.prod(shape))
        graphs = [
            graph
            for factor in other_factors(model)
            for graph in ([factor] if factor in model.potentials else factor.owner.inputs)
        ]
        transform = model.rvs_to_transforms[rv]
        if (
            not is_a(rv, UniformRV)
            or not isinstance(transform, IntervalTransform)
            or free_parents(model, list(rv.owner.inputs))
            or rv in free_parents(model, graphs)
        ):
            return np.full((2, size), np.nan)
        declared = [evaluate(end) for end in rv.owner.inputs[-2:]]
        transform_bounds = [
            end is not None and evaluate(pt.as_tensor(end))
            for end in transform.args_fn(*rv.owner.inputs)
        ]
        if not all(map(np.array_equal, declared, transform_bounds)):
            return np.full((2, size), np.nan)
        return np.array([np.broadcast_to(end, shape).ravel() for end in declared], dtype=float)

    def _build_graphs(self) -> None:
        """Build the graphs of the parameter vector, and of each parent's transform both ways."""
        model = self.model
        self.vector = pt.dvector("unknowns")
        self.natural = {rv: rv.type(rv.name) for rv in self.parents}
        self.substitution = {
            "rvs_to_values": {**model.rvs_to_values, **self.natural},
            "rvs_to_transforms": {**model.rvs_to_transforms, **dict.fromkeys(self.parents)},
        }
        graphs = [sequence.parameters for sequence in self.sequences]
        for side in range(2):
            graphs += [
                self._location_and_scale(rv, shape)[side]
                for rv, shape in zip(self.parents, self.shapes, strict=True)
            ]
        self.parameters = pt.concatenate(
            [np.empty(0), *replace_rvs_by_values(graphs, **self.substitution)]
        )
        self.forwards, self.backwards = [], []
        for rv, shape in zip(self.parents, self.shapes, strict=True):
            transform, value = model.rvs_to_transforms[rv], model.rvs_to_values[rv]
            forward, backward = self.natural[rv], value
            if transform is not None:
                forward = transform.forward(forward, *rv.owner.inputs)
                backward = transform.backward(value, *rv.owner.inputs)
            if (
                free_parents(model, [forward])
                or np.shape(self._interpret([value], backward)(np.zeros(shape))) != shape
            ):
                raise ValueError(
                    f"The support of {rv.name!r} depends on other variables or is constrained as a "
                    "whole, so they could not move once the symbols pin it down. Give it fixed "
                    "limits, or declare it with default_transform=None."
                )
            self.forwards.append(forward)
            self.backwards.append(backward.ravel())

    def _location_and_scale(self, rv: Any, shape: tuple[int, ...]) -> list[Any]:
        """A parent's prior location and scale, each of shape (size,); 0 and 1 if not pooled."""
        location_scale = location_and_scale(rv)
        shared = free_parents(self.model, list(location_scale or ()))
        if not (location_scale and shared and all(x in self.shared for x in shared)):
            location_scale = 0.0, 1.0
        return [pt.broadcast_to(part, shape).astype("float64").ravel() for part in location_scale]

    def _on_vector(self, graphs: list[Any]) -> list[Any]:
        """The graphs, with each parent replaced by its slice of the vector of unknowns."""
        pieces = {
            self.natural[rv]: rv.type.filter_variable(self.vector[span].reshape(shape))
            for rv, span, shape in zip(self.parents, self.spans, self.shapes, strict=True)
        }
        return graph_replace(graphs, pieces, strict=False)

    @staticmethod
    def _interpret(inputs: list[Any], output: Any) -> Callable[..., Any]:
        return pm.compile(inputs, output, mode="FAST_COMPILE", on_unused_input="ignore")

    def _compile(self, inputs: list[Any], outputs: Any) -> Callable[..., Any]:
        function = pm.compile(inputs, outputs, on_unused_input="ignore", **self.compile_kwargs)
        function.trust_input = True
        return function

    @functools.cached_property
    def _target(self) -> tuple[Callable[..., Any], list[str]]:
        """The compiled log prior, and the names of the other value variables that it takes.

        Here the log prior is every term of the model's log density that depends on the unknowns,
        except the sequences'. It has no Jacobian for the unknowns, which are on their natural
        scale. The output is one vector: the log prior, the sequences' parameters, and then the
        prior locations and scales.
        """
        model = self.model
        parent_values = set(self.natural.values())
        rvs = [rv for rv in other_factors(model) if rv not in model.potentials]
        factors = transformed_conditional_logp(rvs, **self.substitution) if rvs else []
        factors += replace_rvs_by_values(model.potentials, **self.substitution)
        total = pt.sum(
            [0.0, *(f.sum() for f in factors if parent_values & set(ancestors([f])))],
            dtype="float64",
        )
        # A transform can constrain more than the density does, as an ordering does.
        for forward in self.forwards:
            total = pt.switch((abs(forward) < np.inf).all(), total, -np.inf)
        output = self._on_vector([pt.concatenate([total[None], self.parameters])])[0]
        needed = set(ancestors([output]))
        others = [value for value in model.value_vars if value in needed]
        return self._compile([self.vector, *others], output), [value.name for value in others]

    @functools.cached_property
    def _to_natural(self) -> Callable[..., Any]:
        values = [self.model.rvs_to_values[rv] for rv in self.parents]
        return self._compile(values, pt.concatenate(self.backwards))

    @functools.cached_property
    def _to_transformed(self) -> Callable[..., Any]:
        return self._compile([self.vector], self._on_vector(self.forwards))

    def read(self, point: Point) -> Floats:
        """The unknowns at a PyMC point, shape (k,)."""
        values = [np.asarray(point[name], dtype=float) for name in self.names]
        if not self.all_uniform:
            return np.array(self._to_natural(*values))
        flat = np.concatenate([np.empty(0), *(value.ravel() for value in values)])
        # The inverse of PyMC's interval transform.
        return self._lower * expit(-flat) + self._upper * expit(flat)

    def write(self, point: Point, unknowns: Floats) -> Point:
        """A copy of the point, with the parents set to these unknowns on the transformed scale."""
        if self.all_uniform:
            flat = np.log((unknowns - self._lower) / (self._upper - unknowns))
            point = dict(point)
            for k, name in enumerate(self.names):
                point[name] = flat[self.spans[k]].reshape(self.shapes[k])
            return point
        values = [np.array(value) for value in self._to_transformed(unknowns)]
        return {**point, **dict(zip(self.names, values, strict=True))}

    def prior(self, block: ModelBlock, point: Point, unknowns: Floats) -> LogPrior:
        """The function from a block's unknowns x to their log prior and each sequence's parameters.

        All other variables are held at `point` and `unknowns`. The log prior is up to a constant.
        """
        slots, uniform = block.slots, block.uniform
        if slots is not None and uniform is not None:

            def uniform_prior(x: Floats) -> tuple[float, list[Floats]]:
                inside = ((uniform[0] < x) & (x < uniform[1])).all()
                pairs = zip(slots, block.constants, strict=True)
                padded = np.append(x, 0.0)  # A constant's slot is −1, which must index something.
                parameters = [np.where(s < 0, fixed, padded[s]) for s, fixed in pairs]
                return 0.0 if inside else -np.inf, parameters

            return uniform_prior

        function, names = self._target
        vector = unknowns.copy()
        others = [np.asarray(point[name]) for name in names]

        def compiled_prior(x: Floats) -> tuple[float, list[Floats]]:
            vector[block.places] = x
            output = function(vector, *others)
            log_prior = output[0] if output[0] == output[0] else -np.inf
            return log_prior, [output[1:][row].copy() for row in block.rows]

        return compiled_prior

    def variables(self, blocks: list[ModelBlock], orbits: bool, parents: bool) -> list[Any]:
        """The value variables of some blocks' parents, of their orbits, or of both."""
        indices = np.concatenate([np.empty(0), *(block.places for block in blocks)])
        names = {s.orbit for block in blocks for s in block.sequences if orbits}
        for name, span in zip(self.names, self.spans, strict=True):
            if parents and ((span.start <= indices) & (indices < span.stop)).any():
                names.add(name)
        return [value for value in self.model.value_vars if value.name in names]
