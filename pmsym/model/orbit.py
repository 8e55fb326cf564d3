"""The censored state-space model of Hatjispyros and Walker (arXiv:1511.03968).

    y_i = g(θ, y_{i−1}) + σ_i·ε_i,    ε_i ~ N(0, 1)    (`OrbitRV`)
    b_i = the cell of the partition that holds y_i     (`SymbolsRV`)

With n symbols, a map of order d and p parameters, θ has shape (p,), σ and b have shape (n,), and
the orbit has shape (m,), where m = n + d. An orbit *spells* b if each y_i lies in the cell of b_i.
"""

import functools
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import convert_dims
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable

from pmsym._common import Floats, Integers, resolvable_noise
from pmsym._compat.blackbox import Blackbox
from pmsym.files.arrays import MISSING
from pmsym.likelihood import NoisyLikelihood
from pmsym.maps import Map
from pmsym.model import declaration
from pmsym.model.per_step import check_dimension, on_clock, per_step, require_rows_in_order
from pmsym.readings import Partition
from pmsym.system import System
from pmsym.system.simulation import Simulation, draw_start, replicate
from pmsym.timeseries import TimeSeries


class OrbitRV(SymbolicRandomVariable):
    """The latent orbit, shape (m,), given a random key, θ, σ and the symbols.

    In a model the censoring is left to a `SymbolsRV`. Outside one there is no second variable, so
    `censored` is set, and this variable's draws and density include the censoring.
    """

    censored = False

    name = "noisy_orbit"
    extended_signature = "(),(p),(n),(n)->(m)"
    _print_name = ("NoisyOrbit", "\\operatorname{NoisyOrbit}")
    system: System
    window: Floats | None
    #: The symbols as they were declared.
    series: TimeSeries


class SymbolsRV(SymbolicRandomVariable):
    """The symbols, shape (n,), given the orbit's random key, θ, σ and the orbit.

    A draw simulates again from the orbit's initial state, with the noise that the key seeds. In the
    prior that is the orbit's own noise, so orbit and symbols agree. After sampling the key is new,
    so the posterior predictive gives real replicates and not copies of the data.
    """

    name = "symbols"
    extended_signature = "(),(p),(n),(m)->(n)"
    _print_name = ("Symbols", "\\operatorname{Symbols}")
    system: System
    window: Floats | None


class CensoredOrbit(pm.Distribution):
    """A noisy orbit of which only the symbols were seen.

    Besides the prior of y_0, the model gains the density

        Π_i N(y_i; g(θ, y_{i−1}), σ_i²) · 1[y_i lies in the cell of b_i],

    as two variables: the free orbit `name`, and the observed ``name + "_symbols"``. Plain
    `pymc.sample` then assigns `BackwardSlice` to the orbit and to θ.

    Parameters
    ----------
    name
        The orbit's name.
    theta
        A number or any scalar expression of the model's variables; a list of them for a map with
        several parameters. Outside the map's range the density is zero.
    sigma
        The noise: one number or one for each step, at least 1e-13. It cannot be random; `Itinerary`
        serves that.
    symbols
        b_1, …, b_n, as an array, list, string, Series or `pymc.Data`.
    map
        By default `pmsym.Quadratic`.
    partition
        Any cuts; by default the map's turning points.
    first_symbol
        The cell of y_0, where it is known. Otherwise an even map takes y_0 on the right of its
        turning point, although the mirror image fits as well.
    y0, init_dist
        A known initial state, or its prior as an unnamed distribution such as
        ``pm.Normal.dist(0.3, 0.1)``. By default it is uniform on the map's domain.
    clip
        Whether the outer cells end with the map's domain, as in the paper's example.
    window
        A lower and an upper limit for each value of the orbit, which narrow its cells.
    dims
        The orbit's dimension, of length n + 1. By default ``name + "_step"``.

    Returns
    -------
    TensorVariable
        y_0, …, y_n. For a map of order d it begins with y_{1−d}.

    References
    ----------
    S. J. Hatjispyros and S. G. Walker, A High Accuracy Stochastic Estimation of a Nonlinear
    Deterministic Model, arXiv:1511.03968.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     y = pmsym.CensoredOrbit("y", pm.Uniform("theta", -2, 0), 1e-8, symbols="101110")
    >>> model.free_RVs, model.observed_RVs
    ([theta, y], [y_symbols])
    >>> (pm.draw(pmsym.CensoredOrbit.dist(-1.8, 1e-3, "101110"))[1:] >= 0).tolist()
    [True, False, True, True, True, False]
    """

    def __new__(
        cls, name: str, theta: Any, sigma: Any, symbols: Any, *, dims: Any = None, **options: Any
    ) -> Any:
        model = pm.modelcontext(None)
        if isinstance(sigma, Variable) and declaration.free_parents(model, [sigma]):
            raise ValueError(
                "sigma is a random variable, and a sampled orbit would hold it fast. Use "
                "pmsym.Itinerary(name, theta=theta, sigma=sigma, observed=symbols) instead."
            )
        if symbols is None:
            raise ValueError("CensoredOrbit needs its symbols. pm.observe can change them later.")
        unregistered = cls.dist(theta, sigma, symbols, **options)
        (*common_inputs, data) = unregistered.owner.inputs
        system = unregistered.owner.op.system
        limits = unregistered.owner.op.window
        declaration.continuous_parents(model, [common_inputs[1]])
        y = _variable(
            OrbitRV, _draw_orbit, [*common_inputs, data], unregistered.type.shape[0], system, limits
        )
        y.owner.op.series = unregistered.owner.op.series
        order = system.map.order
        n = len(declaration.evaluate(data))
        dims = dims or declaration.step_dimension(model, f"{name}_step", data, 1 - order)
        names = convert_dims(dims)
        length = model.dim_lengths.get(names[0])
        if length is not None and declaration.evaluate(length) != n + order:
            raise ValueError(
                f"The dimension {names[0]!r} has length {declaration.evaluate(length)}, but the "
                f"orbit of {n} symbols has {n + order} values, its start included."
            )
        check_dimension(model, names[0], n + order, unregistered.owner.op.series)
        y = model.register_rv(y, name, dims=names)
        symbols_rv = _variable(
            SymbolsRV, _draw_symbols, [*common_inputs, y], data.type.shape[0], system, limits
        )
        symbols_dim = declaration.step_dimension(model, f"{name}_symbols_step", data, 1)
        observed = data if isinstance(symbols, Variable) else data.data
        model.register_rv(symbols_rv, f"{name}_symbols", observed=observed, dims=(symbols_dim,))
        return y

    @classmethod
    def dist(
        cls,
        theta: Any,
        sigma: Any,
        symbols: Any = None,
        *,
        map: Map | None = None,
        partition: Partition | None = None,
        first_symbol: int | None = None,
        y0: float | None = None,
        init_dist: Any = None,
        clip: bool = False,
        window: tuple[Floats, Floats] | None = None,
        steps: int | None = None,
        shape: Any = None,
    ) -> Any:
        """Return the orbit's distribution outside any model.

        With `symbols`, its draws spell them, and its log density is the one above, which is that
        of the orbit and the symbols together. Without, it is the noisy orbit of `steps` steps.
        """
        system = System(map, partition, first_symbol, clip, y0=y0, init_dist=init_dist)
        system.require_known("CensoredOrbit")
        if system.map.logarithmic:
            raise ValueError(
                f"The noise of the {system.map.name} map multiplies, and CensoredOrbit's adds. Use "
                "pmsym.Itinerary, and pmsym.draw_states for the orbit."
            )
        series = on_clock(symbols)
        if symbols is None:
            data = declaration.placeholder(steps, shape, system.map.order)
            codes = data.data
        else:
            data, codes = declaration.graph_data(series.values, system)
        if codes.min() == MISSING:
            raise ValueError(
                f"Symbol {codes.argmin() + 1} is missing, and a sampled orbit cannot cross between "
                "its possible branches. Use pmsym.Itinerary, which integrates it out."
            )
        if np.ndim(sigma) and series.timeline.index is not None:
            sigma = per_step("sigma", sigma, series, np.ones(len(codes), dtype=bool))[0]
        if window is not None:
            require_rows_in_order(series, "the window")
        given = declaration.evaluate(sigma) if isinstance(sigma, Variable) else sigma
        levels = resolvable_noise(given, len(codes), system.map.scale)
        limits = _checked_window(window, system, codes)
        vector = declaration.theta_vector(theta, system.map)
        noise = pt.as_tensor(sigma if isinstance(sigma, Variable) else levels).astype("float64")
        inputs = [declaration.random_key(), vector, pt.ones_like(data, "float64") * noise, data]
        n = data.type.shape[0]
        draw = _draw_orbit if symbols is None else _draw_censored
        y = _variable(OrbitRV, draw, inputs, n and n + system.map.order, system, limits)
        y.owner.op.censored = symbols is not None
        y.owner.op.series = series.with_values(codes)
        return y


def _checked_window(window: Any, system: System, codes: Integers) -> Floats | None:
    """The lower and upper limits of the orbit, shape (2, m). Each must overlap its cell."""
    if window is None:
        return None
    limits = np.asarray(window, dtype=float)
    size = len(codes) + system.map.order
    if limits.shape != (2, size):
        raise ValueError(f"window must be (lower, upper), each with {size} values, one a site.")
    sites = system.sites(codes, 1.0, limits)
    if not (usable := sites.lower < sites.upper).all():
        raise ValueError(f"The window misses the cell of site {usable.argmin()}. Widen it there.")
    return limits


def _variable(
    op_class: Any,
    draw: Any,
    inputs: list[Any],
    size: int | None,
    system: System,
    window: Floats | None,
) -> Any:
    """An `OrbitRV` or a `SymbolsRV` of length `size`, whose draws call `draw` in NumPy."""
    inner = [item.type() for item in inputs]
    dtype = "float64" if op_class is OrbitRV else "int64"
    output = Blackbox(functools.partial(draw, system), dtype, 1)(*inner)
    op = op_class(inputs=inner, outputs=[pt.specify_shape(output, size) if size else output])
    op.system, op.window = system, window
    return op(*inputs)


def _rerun(system: System, key: Any, theta: Floats, sigma: Floats, start: Floats) -> Simulation:
    rng = np.random.default_rng(int(key))
    return replicate(system, system.at(theta, sigma), start, len(sigma), rng)


def _draw_orbit(system: System, key: Any, theta: Floats, sigma: Floats, _: Integers) -> Floats:
    """Simulate y from its prior, ignoring the symbols."""
    start = draw_start(system, np.random.default_rng([int(key), 1]))
    return _rerun(system, key, theta, sigma, start).orbit


def _draw_censored(
    system: System, key: Any, theta: Floats, sigma: Floats, codes: Integers
) -> Floats:
    """Draw y from p(y | b, θ, σ), by the backward filter."""
    if np.ptp(sigma):
        raise ValueError("A censored orbit can be drawn at one sigma only. Use pm.sample.")
    likelihood = NoisyLikelihood(system, codes.astype(np.int8))
    at = system.at(theta, sigma[0])
    return likelihood.draw_orbits(at, 1, np.random.default_rng(int(key)))[0]


def _draw_symbols(system: System, key: Any, theta: Floats, sigma: Floats, y: Floats) -> Integers:
    return _rerun(system, key, theta, sigma, y[: system.map.order]).symbols


@_support_point.register(OrbitRV)
def _middles_of_cells(op: OrbitRV, rv: Any, key: Any, theta: Any, sigma: Any, symbols: Any) -> Any:
    """The midpoint of each symbol's cell, shape (m,).

    This spells the symbols but ignores the dynamics, so a chain's first step replaces it.
    """
    system = op.system
    ends = np.array([system.map.domain[0], *system.cuts, system.map.domain[1]])
    middles = pt.constant(0.5 * (ends[:-1] + ends[1:]))[symbols.astype("int64")]
    point = pt.concatenate([np.full(system.map.order, np.mean(system.start)), middles])
    return rv.type.filter_variable(point if op.window is None else pt.clip(point, *op.window))


@_logprob.register(OrbitRV)
def _orbit_logp(
    op: OrbitRV, values: Any, key: Any, theta: Any, sigma: Any, symbols: Any, **__: Any
) -> Any:
    """log p(initial states) + Σ_i log N(y_i; g(θ, y_{i−1}), σ_i²), shape ().

    A map of order d > 1 adds a linear term in y_{i−2}, …, y_{i−d} to the mean, and its states
    before y_0 are uniform on the domain. The density is zero where θ is outside the map's range.
    """
    declaration.refuse_unsuited_call("CensoredOrbit", optimisable=False)
    (y,) = values
    map = op.system.map
    order = map.order
    previous = y[order - 1 : -1]
    mean = (
        map(theta, previous)
        if map.symbolic
        else Blackbox(map.values, "float64", 1)(theta, previous)
    )
    for lag, weights in enumerate(map.lags, 2):
        mean += pt.sum(weights * theta) * y[order - lag : -lag]
    transition_logp = (
        -0.5 * ((y[order:] - mean) / sigma) ** 2 - pt.log(sigma) - 0.5 * np.log(2 * np.pi)
    )
    initial = op.system.initial
    floor, ceiling = map.domain
    earlier = y[: order - 1]
    if op.system.stated:
        initial_logp = Blackbox(initial.log_density, "float64", 0)(y[order - 1])
    else:
        inside = (y[order - 1] >= initial.lower) & (y[order - 1] < initial.upper)
        initial_logp = pt.switch(inside, initial.log_densities[0], -np.inf)
    valid = pt.all((theta >= map.bounds[0]) & (theta <= map.bounds[1]))
    valid &= pt.all((earlier >= floor) & (earlier < ceiling))
    total = transition_logp.sum() + initial_logp - (order - 1) * np.log(ceiling - floor)
    total += _symbols_logp(op, [symbols], key, theta, sigma, y) if op.censored else 0.0
    return pt.switch(valid, total, -np.inf)


@_logprob.register(SymbolsRV)
def _symbols_logp(
    op: SymbolsRV, values: Any, key: Any, theta: Any, _: Any, y: Any, **__: Any
) -> Any:
    """Σ_i log 1[y_i lies in the cell of b_i, and in any window]: 0 or −∞, shape ()."""
    (symbols,) = values
    system = op.system
    cuts = system.cuts
    if system.moving:
        cuts = Blackbox(system.cuts_at, "float64", 1)(theta)
    lowest, highest = system.map.domain if system.clip else (-np.inf, np.inf)
    edges = pt.concatenate([np.array([lowest]), cuts, np.array([highest])])
    symbols = symbols.astype("int64")
    states = y[system.map.order :]
    if system.moving and system.first_symbol is not None:
        # The cell of y_0 moves with θ too, so its prior alone cannot confine it.
        symbols = pt.concatenate([np.array([system.first_symbol]), symbols])
        states = y
    in_cells = pt.all((edges[symbols] <= states) & (states < edges[symbols + 1]))
    if op.window is not None:
        in_cells &= pt.all((op.window[0] <= y) & (y <= op.window[1]))
    return pt.switch(in_cells, np.float64(0), -np.inf)
