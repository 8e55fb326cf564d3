"""A hierarchical prior, θ_j = μ_j + τ·z_j, sampled in a partially non-centred parameterisation.

Where a sequence pins its θ_j down more finely than τ, the hyperparameters move freely only with θ_j
held: the centred parameterisation. Where τ is the finer, they move only with z_j held: the
non-centred one. A posterior that reaches τ = 0 is a funnel with both cases, for different sequences
at once. Holding θ_j's quantile under its full conditional does the right thing in each, and in
between.

That conditional is approximated by a histogram of the likelihood, times a logistic distribution
with the prior's location and scale. The acceptance ratio has the exact Jacobian of the
approximation. J is the number of local unknowns, θ_j or z_j, whichever the model declares.
"""

import functools
from typing import Any

import numpy as np
from scipy.special import expit

from pmsym._common import Floats, Integers
from pmsym.samplers.chains.base import Chain
from pmsym.samplers.chains.cycles import Target
from pmsym.samplers.factors import Hierarchy, LogPrior
from pmsym.samplers.marginal.mixture import Mixture
from pmsym.samplers.quantile_slice import fit_pseudo_target, slice_update

#: A logistic distribution of this scale is closest to the standard normal.
_LOGISTIC_SCALE = 0.587
#: The independence proposals for the hyperparameters in each cycle.
_INDEPENDENCE_PROPOSALS = 6


def location_and_scale(hierarchy: Hierarchy, prior: LogPrior, x: Floats) -> tuple[Floats, Floats]:
    """μ_j and τ_j at the hyperparameters in `x`, each of shape (J,).

    In the centred form they belong to the prior of each local unknown. In the non-centred form
    they are the intercept and the slope of θ_j in z_j, so τ_j may be negative.
    """
    local = hierarchy.local
    if hierarchy.centred:
        location, scale = prior(x)[1][-2:]
        return location[local], scale[local]
    x = x.copy()
    thetas = []
    for z in (0.0, 1.0):
        x[local] = z
        thetas.append(np.concatenate(prior(x)[1])[hierarchy.rows])
    return thetas[0], thetas[1] - thetas[0]


class _Conditional:
    """The approximate full conditionals of the local unknowns, given the hyperparameters in `x`."""

    def __init__(self, chain: "HierarchyChain", prior: LogPrior, x: Floats) -> None:
        location, scale = location_and_scale(chain.hierarchy, prior, x)
        edges, self.likelihoods = chain.table
        # The local unknowns are shift + unit·w, where w is a standard logistic under the prior.
        if chain.hierarchy.centred:
            self.shift, self.unit = location, _LOGISTIC_SCALE * scale
        else:
            self.shift, self.unit = 0.0 * location, _LOGISTIC_SCALE * np.sign(scale)
        # The bins' edges in w, and the prior's distribution function there, shape (J, bins + 1).
        self.edges = (edges - location[:, None]) / (_LOGISTIC_SCALE * np.abs(scale[:, None]))
        self.prior_cdf = expit(self.edges)
        self.rows = np.arange(len(edges))
        masses = self.likelihoods * np.diff(self.prior_cdf)
        self.total_mass = masses.sum(axis=1)
        self.mass_below = np.cumsum(masses, axis=1) - masses

    def _log_density(self, w: Floats, bins: Integers) -> float:
        likelihoods = self.likelihoods[self.rows, bins] / (self.total_mass * np.abs(self.unit))
        return float(np.sum(np.log(likelihoods) - np.logaddexp(0, w) - np.logaddexp(0, -w)))

    def to_quantiles(self, values: Floats) -> tuple[Floats, float]:
        """Quantiles of the local unknowns' `values`, shape (J,), and their joint log density."""
        w = (values - self.shift) / self.unit
        bins = np.sum(self.edges[:, 1:-1] <= w[:, None], axis=1)
        index = self.rows, bins
        mass = self.mass_below[index] + self.likelihoods[index] * (expit(w) - self.prior_cdf[index])
        return mass / self.total_mass, self._log_density(w, bins)

    def from_quantiles(self, quantiles: Floats) -> tuple[Floats, float]:
        """Inverse of `to_quantiles`: the values, and their joint log density."""
        mass = quantiles * self.total_mass
        bins = np.sum(self.mass_below[:, 1:] <= mass[:, None], axis=1)
        index = self.rows, bins
        cdf = self.prior_cdf[index] + (mass - self.mass_below[index]) / self.likelihoods[index]
        w = np.log(cdf / (1 - cdf))
        return self.shift + self.unit * w, self._log_density(w, bins)


class HierarchyChain(Chain):
    """A chain on a block that has a `hierarchy`.

    `table` is the histogram of each θ_j's likelihood: the edges of its bins, shape (J, bins + 1),
    and the likelihood on each, shape (J, bins).
    """

    def __init__(
        self, block: Any, prior: LogPrior, x: Floats, *rest: Any, table: tuple[Floats, Floats]
    ) -> None:
        self.hierarchy = block.hierarchy
        self.table = table
        #: The independence proposal for the hyperparameters, once tuning has fitted it.
        self.mixture: Mixture | None = None
        #: The indices in x that move together: each local unknown, and then the hyperparameters.
        self.groups = [*self.hierarchy.local[:, None], self.hierarchy.shared]
        normals = np.random.default_rng(0).standard_normal((64, len(x)))
        self._fit_pseudo_targets(x + (0.1 * np.abs(x) + 0.01) * normals)
        super().__init__(block, prior, x, *rest)

    def _fit_pseudo_targets(self, draws: Floats) -> None:
        self.pseudo_targets = [fit_pseudo_target(draws[:, indices]) for indices in self.groups]

    def _fit_mixture(self, draws: Floats) -> None:
        """Fit the funnel of the hyperparameters' `draws`, with a positive one on the log scale."""
        self.on_log_scale = (draws > 0).all(axis=0)
        zs = self._unconstrained(draws)[0][:: 1 + len(draws) // 150]
        mixture = Mixture(np.ones(1), zs.mean(axis=0)[None], np.diag(zs.std(axis=0) + 1e-12)[None])
        rng = np.random.default_rng(0)
        for _ in range(3):
            mixture = mixture.refit(zs, np.full(len(zs), 1 / len(zs)), rng)
        self.mixture = mixture.defensive()

    def _unconstrained(self, xs: Floats) -> tuple[Floats, Floats]:
        """Hyperparameters in the mixture's coordinates z, one point a row; and log |dx/dz|."""
        with np.errstate(all="ignore"):
            zs = np.where(self.on_log_scale, np.log(xs), xs)
        return zs, zs[:, self.on_log_scale].sum(axis=1)

    def _independence_updates(self, target: Target, count: int, rng: np.random.Generator) -> None:
        """Propose the hyperparameters from the mixture `count` times, with the quantiles held."""
        assert self.mixture
        shared = self.hierarchy.shared
        zs = self.mixture.draw(count, rng)
        proposals = np.where(self.on_log_scale, np.exp(np.minimum(zs, 700)), zs)
        xs = np.vstack([self.x[shared], proposals])
        zs, log_jacobians = self._unconstrained(xs)
        log_proposals = self.mixture.log_density(zs) - log_jacobians
        move = _Move(self, target, shared, hold_quantiles=True)
        current = 0
        for k, exponential in enumerate(rng.standard_exponential(count), 1):
            if move.log_ratio(xs[k]) + log_proposals[current] - log_proposals[k] > -exponential:
                current = k
                self.x[:] = move.proposed_x
                move.log_conditional = move.proposed_log_conditional
                target.accept()

    def adapt(self) -> float:
        if len(self.history) >= 16:
            recent = self._recent_draws()
            self._fit_pseudo_targets(recent)
            self._fit_mixture(recent[:, self.hierarchy.shared])
        # Slow mixing here is not the orbits' fault, so it must not bring in Hamiltonian moves.
        return min(super().adapt(), 1.0)

    def _cycle_range(self) -> tuple[int, int]:
        return 1, 2

    def _cycles(self, target: Target, path: Floats, rng: np.random.Generator) -> int:
        """Update each group with the rest held, and the hyperparameters with the quantiles held."""
        evaluations = 0
        for cycle in range(len(path)):
            target.refresh(rng)
            # The plain moves are what mixes where the histograms fit badly. Once a draw will do.
            if cycle == 0:
                for group in range(len(self.groups)):
                    evaluations += self._slice_update(target, group, False, rng)
            evaluations += self._slice_update(target, -1, True, rng)
            if self.mixture:
                self._independence_updates(target, _INDEPENDENCE_PROPOSALS, rng)
                evaluations += _INDEPENDENCE_PROPOSALS
            path[cycle] = self.x
        return evaluations

    def _slice_update(
        self, target: Target, group: int, hold_quantiles: bool, rng: np.random.Generator
    ) -> int:
        """Slice-sample one of the `groups`. Returns the number of proposals."""
        indices = self.groups[group]
        move = _Move(self, target, indices, hold_quantiles)
        moved, proposals = slice_update(move, self.x[indices], self.pseudo_targets[group], rng)
        if moved:
            self.x[:] = move.proposed_x
            target.accept()
        return proposals


class _Move:
    """Target of an update of ``x[indices]``, with the local unknowns or their quantiles held."""

    def __init__(
        self, chain: HierarchyChain, target: Target, indices: Integers, hold_quantiles: bool
    ) -> None:
        self.chain = chain
        self.target = target
        self.indices = indices
        self.hold_quantiles = hold_quantiles
        self.local = chain.hierarchy.local
        self.conditional_at = functools.partial(_Conditional, chain, target.prior)
        if hold_quantiles:
            with np.errstate(all="ignore"):
                conditional = self.conditional_at(chain.x)
                self.quantiles, self.log_conditional = conditional.to_quantiles(chain.x[self.local])

    def log_ratio(self, values: Floats) -> float:
        """Log density with ``x[indices] = values``, less the current one; NaN if none can do."""
        x = self.proposed_x = self.chain.x.copy()
        x[self.indices] = values
        if not self.hold_quantiles:
            return self.target.log_ratio(x)
        # Far out in a tail a quantile is lost to rounding, and only the plain moves can act.
        if not np.all(np.abs(self.quantiles - 0.5) < 0.5 - 1e-9):
            return np.nan
        with np.errstate(all="ignore"):
            conditional = self.conditional_at(x)
            x[self.local], self.proposed_log_conditional = conditional.from_quantiles(
                self.quantiles
            )
        log_jacobian = self.log_conditional - self.proposed_log_conditional
        return log_jacobian + self.target.log_ratio(x) if np.isfinite(log_jacobian) else -np.inf
