"""The paper's update of θ."""

import numpy as np

from pmsym._typing import Floats
from pmsym.kernels.draws import truncated_normal
from pmsym.kernels.sweep import conditional
from pmsym.kernels.warp import MOST_PROPOSALS
from pmsym.model.blocks import Block
from pmsym.model.coupling import Point
from pmsym.model.steps.base import SequenceStep, Stats
from pmsym.samplers.terms import Link, OrbitTerm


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
    """

    name = "parameter_gibbs"
    moves = (False, True)
    stats_dtypes_shapes = {"conditional_sd": (np.float64, []), "proposals": (np.float64, [])}

    def check(self, block: Block) -> None:
        terms = block.group.terms
        normal = all(isinstance(term, OrbitTerm) and term.map.affine for term in terms)
        if not terms or not normal or block.group.slots is None:
            raise ValueError(
                "ParameterGibbs needs a CensoredOrbit whose map is affine in theta, and theta to "
                "be a free variable itself; only then is its conditional normal. Use BackwardSlice."
            )

    def update(self, point: Point, unknowns: Floats, orbits: Point) -> Stats:
        names, sds, proposals = {value.name for value in self.vars}, [], []
        pairs = zip(self.coupling.names, self.coupling.spans, strict=True)
        spans = [span for name, span in pairs if name in names]
        for block in self.blocks:
            link, x = self.coupling.link(block, point, unknowns), unknowns[block.unknowns]
            ys = [np.asarray(point[sequence.orbit or ""]) for sequence in block.sequences]
            for k, place in enumerate(block.unknowns):
                if any(span.start <= place < span.stop for span in spans):
                    sd, count = self._draw(block, link, x, k, ys)
                    sds.append(sd)
                    proposals.append(count)
            unknowns[block.unknowns] = x
        return {"conditional_sd": min(sds), "proposals": sum(proposals) / len(proposals)}

    def _draw(
        self, block: Block, link: Link, x: Floats, k: int, ys: list[Floats]
    ) -> tuple[float, int]:
        """Draw ``x[k]`` in place; give the normal's sd and the number of proposals."""
        group, old, (log_prior, thetas) = block.group, x[k], link(x)
        terms = [term for term in group.terms if isinstance(term, OrbitTerm)]
        lower, upper = (-np.inf, np.inf) if group.uniform is None else group.uniform[:, k]
        pull, precision = 0.0, 0.0
        for term, slots, theta, y in zip(terms, group.slots or [], thetas, ys, strict=True):
            for j in np.flatnonzero(slots == k).tolist():
                mean, weight = conditional(term.map.form, term.lags, theta, j, term.sites, y)
                pull, precision = pull + weight * (mean - old), precision + weight
                lower, upper = max(lower, term.bounds[0, j]), min(upper, term.bounds[1, j])
        sd, level = precision**-0.5, log_prior - self.rng.standard_exponential()
        for count in range(1, MOST_PROPOSALS + 1):
            x[k] = truncated_normal(old + pull / precision, sd, lower, upper, self.rng)
            log_prior, thetas = link(x)
            spelt = all(
                not term.system.moving or np.isfinite(term.residuals(theta, y)).all()
                for term, theta, y in zip(terms, thetas, ys, strict=True)
            )
            if log_prior > level and spelt:
                return sd, count
            lower, upper = (x[k], upper) if x[k] < old else (lower, x[k])
            if not lower < upper:
                break
        x[k] = old
        return sd, count
