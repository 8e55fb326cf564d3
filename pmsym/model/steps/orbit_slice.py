"""The single-site slice sampler for the orbit, from Hatjispyros and Walker.

It draws each state from its full conditional, which for a map of order 1 is

    p(y_i | …) ∝ N(y_i; g(θ, y_{i−1}), σ_i²) · N(y_{i+1}; g(θ, y_i), σ_{i+1}²) · 1[y_i in its cell].
"""

from typing import Any

import numpy as np

from pmsym._common import Floats, whole_number
from pmsym.model.blocks import ModelBlock
from pmsym.model.steps.base import SequenceStep, Stats
from pmsym.model.unknowns import Point
from pmsym.samplers.factors import OrbitFactor
from pmsym.samplers.orbit.single_site import sweep


class OrbitSlice(SequenceStep):
    """Update each value of the orbit in turn, by the slice sampler of the paper's appendix.

    Each normal factor that holds y_i gets a truncated exponential auxiliary, and y_i is then
    uniform on a union of intervals, one on each branch that its cell covers. A sweep moves a site
    by about σ, so by itself this mixes only at large σ. Unlike `BackwardSlice` it also runs where
    no orbit has residuals of the size of σ, as at a θ beyond the edge, and then warns `strained`.

    The sampler stats are `orbit_jump` and `residual_rms`: the root mean square of the draw's
    change, and of the residuals, in units of σ. The second should be near 1.

    Parameters
    ----------
    vars
        The orbits; by default all.
    sweeps
        How many sweeps make a draw.
    **options
        `model`, `rng`, `initial_point` and `compile_kwargs`, as for PyMC's own steps.

    References
    ----------
    S. J. Hatjispyros and S. G. Walker, A High Accuracy Stochastic Estimation of a Nonlinear
    Deterministic Model, arXiv:1511.03968.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     theta = pm.Uniform("theta", -2, 0)
    ...     y = pmsym.CensoredOrbit("y", theta, 0.01, symbols="101110")
    ...     step = pmsym.OrbitSlice([y], sweeps=10)  # for pm.sample(step=...)
    >>> sorted(variable.name for variable in step.vars)
    ['y']
    """

    name = "orbit_slice"
    moves = (True, False)
    needs_orbit = False
    stats_dtypes_shapes = {"orbit_jump": (np.float64, []), "residual_rms": (np.float64, [])}

    def __init__(self, vars: Any = None, *, sweeps: int = 10, **options: Any) -> None:
        self.sweeps = whole_number("sweeps", sweeps, 1)
        super().__init__(vars, **options)

    def check(self, block: ModelBlock) -> None:
        for factor in block.factors:
            non_uniform = np.ptp(factor.system.initial.log_densities) > 1e-9
            if isinstance(factor, OrbitFactor) and non_uniform:
                raise ValueError(
                    "OrbitSlice takes the first state to be known or uniform, and the init_dist of "
                    f"{factor.name!r} is neither. Use BackwardSlice."
                )

    def update(self, point: Point, vector: Floats, orbits: Point) -> Stats:
        squared_jumps = squared_residuals = 0.0
        n_states = n_steps = 0
        names = {value.name for value in self.vars}
        for block in self.blocks:
            thetas = self.unknowns.prior(block, point, vector)(vector[block.places])[1]
            for sequence, theta in zip(block.sequences, thetas, strict=True):
                factor, name = sequence.factor, sequence.orbit
                if name and name in names and isinstance(factor, OrbitFactor):
                    y = orbits[name] = np.array(point[name])
                    sweep(factor.hold(theta, y), self.sweeps, self.rng)
                    change = (y - point[name]) / factor.sites.sigma
                    residuals = factor.residuals(theta, y)
                    squared_jumps += float(change @ change)
                    squared_residuals += float(residuals @ residuals)
                    n_states += len(y)
                    n_steps += len(factor.data)
        return {
            "orbit_jump": (squared_jumps / n_states) ** 0.5,
            "residual_rms": (squared_residuals / n_steps) ** 0.5,
        }
