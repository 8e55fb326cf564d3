"""The Gibbs update of θ given the orbit, from Hatjispyros and Walker.

If the map is affine in an entry θ_j, g = a(y) + θ_j·h(y), the likelihood of θ_j is normal, with

    precision = Σ_i h(y_{i−1})² / σ_i²,
    mean = Σ_i h(y_{i−1})·(y_i − a(y_{i−1})) / σ_i² / precision.
"""

import numpy as np

from pmsym._common import Floats
from pmsym.model.blocks import ModelBlock
from pmsym.model.steps.base import SequenceStep, Stats
from pmsym.model.unknowns import Point
from pmsym.samplers.factors import LogPrior, OrbitFactor
from pmsym.samplers.orbit.single_site import conditional
from pmsym.samplers.orbit.variates import truncated_normal
from pmsym.samplers.quantile_slice import MOST_PROPOSALS


class ParameterGibbs(SequenceStep):
    """Draw each entry of θ given the orbit, from the paper's truncated normal.

    Under a uniform prior that is the exact conditional. Any other prior enters by a slice: the
    normal's range shrinks until a draw lies above a random level of the prior. A draw moves θ by
    about σ/√n, so by itself this mixes only at large σ.

    The sampler stats are `conditional_sd`, the narrowest normal's, and `proposals` for each entry.

    Parameters
    ----------
    vars
        The variables that are θ; by default all.
    **options
        `model`, `rng`, `initial_point` and `compile_kwargs`, as for PyMC's own steps.

    References
    ----------
    S. J. Hatjispyros and S. G. Walker, A High Accuracy Stochastic Estimation of a Nonlinear
    Deterministic Model, arXiv:1511.03968.

    R. M. Neal (2003), Slice sampling, Annals of Statistics 31, 705.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     theta = pm.Uniform("theta", -2, 0)
    ...     y = pmsym.CensoredOrbit("y", theta, 0.01, symbols="101110")
    ...     step = pmsym.ParameterGibbs([theta])  # for pm.sample(step=...)
    >>> sorted(variable.name for variable in step.vars)
    ['theta_interval__']
    """

    name = "parameter_gibbs"
    moves = (False, True)
    needs_orbit = False
    stats_dtypes_shapes = {"conditional_sd": (np.float64, []), "proposals": (np.float64, [])}

    def check(self, block: ModelBlock) -> None:
        factors = block.factors
        normal = all(isinstance(factor, OrbitFactor) and factor.map.affine for factor in factors)
        if not factors or not normal or block.slots is None:
            raise ValueError(
                "ParameterGibbs needs a CensoredOrbit whose map is affine in theta, and theta to "
                "be a free variable itself; only then is its conditional normal. Use BackwardSlice."
            )

    def update(self, point: Point, vector: Floats, orbits: Point) -> Stats:
        names = {value.name for value in self.vars}
        sds, proposals = [], []
        pairs = zip(self.unknowns.names, self.unknowns.spans, strict=True)
        spans = [span for name, span in pairs if name in names]
        for block in self.blocks:
            prior = self.unknowns.prior(block, point, vector)
            x = vector[block.places]
            ys = [np.asarray(point[sequence.orbit or ""]) for sequence in block.sequences]
            for k, place in enumerate(block.places):
                if any(span.start <= place < span.stop for span in spans):
                    sd, count = self._draw(block, prior, x, k, ys)
                    sds.append(sd)
                    proposals.append(count)
            vector[block.places] = x
        return {"conditional_sd": min(sds), "proposals": sum(proposals) / len(proposals)}

    def _draw(
        self, block: ModelBlock, prior: LogPrior, x: Floats, k: int, ys: list[Floats]
    ) -> tuple[float, int]:
        """Draw ``x[k]`` in place. Return the normal's sd and the number of proposals."""
        current = x[k]
        log_prior, thetas = prior(x)
        factors = [factor for factor in block.factors if isinstance(factor, OrbitFactor)]
        lower, upper = (-np.inf, np.inf) if block.uniform is None else block.uniform[:, k]
        # Multiply the normals of all sequences, with their means measured from the old value.
        weighted_shift, precision = 0.0, 0.0
        for factor, slots, theta, y in zip(factors, block.slots or [], thetas, ys, strict=True):
            for j in np.flatnonzero(slots == k).tolist():
                mean, weight = conditional(factor.hold(theta, y), j)
                weighted_shift += weight * (mean - current)
                precision += weight
                lower, upper = max(lower, factor.bounds[0, j]), min(upper, factor.bounds[1, j])
        sd = precision**-0.5
        slice_level = log_prior - self.rng.standard_exponential()
        for count in range(1, MOST_PROPOSALS + 1):
            x[k] = truncated_normal(
                current + weighted_shift / precision, sd, lower, upper, self.rng
            )
            log_prior, thetas = prior(x)
            # Where the cuts move with θ, a proposal may leave a state outside its cell.
            in_cells = all(
                not factor.system.moving or np.isfinite(factor.residuals(theta, y)).all()
                for factor, theta, y in zip(factors, thetas, ys, strict=True)
            )
            if log_prior > slice_level and in_cells:
                return sd, count
            lower, upper = (x[k], upper) if x[k] < current else (lower, x[k])
            if not lower < upper:
                break
        x[k] = current
        return sd, count
