"""A hierarchy of θ, in which the shared unknowns move with each θ's conditional quantile held.

Where a sequence pins its θ down more finely than the scale τ, the shared unknowns move freely only
with θ held. Where τ is the finer, they move only with (θ − μ)/τ held. A posterior that reaches
τ = 0 has both cases, for different sequences at once. Holding θ's quantile under its conditional
does the right thing in each, and in between. The conditional is only approximated, by a table of
the likelihood times a logistic law with the prior's location and scale, and the move counts the
exact Jacobian of that approximation.
"""

import functools
import itertools
from typing import Any

import numpy as np
from scipy.special import expit

from pmsym._common import Floats, Integers
from pmsym.samplers.chains.base import Chain
from pmsym.samplers.chains.cycles import Target
from pmsym.samplers.factors import Hierarchy, LogPrior
from pmsym.samplers.marginal.mixture import Mixture
from pmsym.samplers.quantile_slice import fit_pseudo_target, slice_update

#: A logistic law of this scale is closest to the standard normal.
_LOGISTIC = 0.587
_JUMPS = 6


def frame(hierarchy: Hierarchy, prior: LogPrior, x: Floats) -> tuple[Floats, Floats]:
    """Give the location and the scale of each θ's prior; in the centred form, of its unknown's."""
    own = hierarchy.own
    if hierarchy.centred:
        location, scale = prior(x)[1][-2:]
        return location[own], scale[own]
    x, thetas = x.copy(), []
    for x[own] in (0.0, 1.0):
        thetas.append(np.concatenate(prior(x)[1])[hierarchy.rows])
    return thetas[0], thetas[1] - thetas[0]


class _Conditional:
    """The approximate conditionals of the own unknowns, given the shared ones in `x`.

    A table has a line for each θ: the edges of its bins, and the likelihood on each.
    """

    def __init__(self, chain: "HierarchyChain", prior: LogPrior, x: Floats) -> None:
        location, scale = frame(chain.hierarchy, prior, x)
        edges, self.likelihoods = chain.table
        # The own unknowns are shift + unit·w, where w is a standard logistic under the prior.
        self.shift, self.unit = 0.0 * location, _LOGISTIC * np.sign(scale)
        if chain.hierarchy.centred:
            self.shift, self.unit = location, _LOGISTIC * scale
        self.edges = (edges - location[:, None]) / (_LOGISTIC * np.abs(scale[:, None]))
        self.lines, self.prior_cdf = np.arange(len(edges)), expit(self.edges)
        masses = self.likelihoods * np.diff(self.prior_cdf)
        self.total = masses.sum(axis=1)
        self.cdf = np.cumsum(masses, axis=1) - masses

    def _log_density(self, w: Floats, bins: Integers) -> float:
        likelihoods = self.likelihoods[self.lines, bins] / (self.total * np.abs(self.unit))
        return float(np.sum(np.log(likelihoods) - np.logaddexp(0, w) - np.logaddexp(0, -w)))

    def quantiles(self, own: Floats) -> tuple[Floats, float]:
        """Give the quantiles of some own unknowns, and their log density."""
        w = (own - self.shift) / self.unit
        at = self.lines, np.sum(self.edges[:, 1:-1] <= w[:, None], axis=1)
        mass = self.cdf[at] + self.likelihoods[at] * (expit(w) - self.prior_cdf[at])
        return mass / self.total, self._log_density(w, at[1])

    def place(self, quantiles: Floats) -> tuple[Floats, float]:
        """Undo `quantiles`."""
        mass = quantiles * self.total
        at = self.lines, np.sum(self.cdf[:, 1:] <= mass[:, None], axis=1)
        below = self.prior_cdf[at] + (mass - self.cdf[at]) / self.likelihoods[at]
        w = np.log(below / (1 - below))
        return self.shift + self.unit * w, self._log_density(w, at[1])


class HierarchyChain(Chain):
    """A chain on a block that has a `hierarchy`, given the `table` of its likelihoods."""

    def __init__(
        self, block: Any, prior: LogPrior, x: Floats, *rest: Any, table: tuple[Floats, Floats]
    ) -> None:
        self.hierarchy, self.table = block.hierarchy, table
        self.mixture: Mixture | None = None
        self.groups = [*self.hierarchy.own[:, None], self.hierarchy.shared]
        normals = np.random.default_rng(0).standard_normal((64, len(x)))
        self._fit_pseudo_targets(x + (0.1 * np.abs(x) + 0.01) * normals)
        super().__init__(block, prior, x, *rest)

    def _fit_pseudo_targets(self, draws: Floats) -> None:
        self.pseudo_targets = [fit_pseudo_target(draws[:, places]) for places in self.groups]

    def _fit_mixture(self, draws: Floats) -> None:
        """Fit the funnel that the shared unknowns make, with a positive one as its logarithm."""
        self.logged, rng = (draws > 0).all(axis=0), np.random.default_rng(0)
        zs = self._coordinates(draws)[0][:: 1 + len(draws) // 150]
        mixture = Mixture(np.ones(1), zs.mean(axis=0)[None], np.diag(zs.std(axis=0) + 1e-12)[None])
        for _ in range(3):
            mixture = mixture.refit(zs, np.full(len(zs), 1 / len(zs)), rng)
        self.mixture = mixture.defended()

    def _coordinates(self, xs: Floats) -> tuple[Floats, Floats]:
        """Give points in the mixture's coordinates, and the log of the Jacobian from there."""
        with np.errstate(all="ignore"):
            zs = np.where(self.logged, np.log(xs), xs)
        return zs, zs[:, self.logged].sum(axis=1)

    def _jump(self, target: Target, count: int, rng: np.random.Generator) -> None:
        """Propose the shared unknowns from the mixture so many times, with the rest carried."""
        assert self.mixture
        shared, zs = self.hierarchy.shared, self.mixture.draw(count, rng)
        xs = np.vstack([self.x[shared], np.where(self.logged, np.exp(np.minimum(zs, 700)), zs)])
        zs, log_jacobians = self._coordinates(xs)
        log_proposals, current = self.mixture.log_density(zs) - log_jacobians, 0
        move = _Move(self, target, shared, True)
        for k, level in enumerate(rng.standard_exponential(count), 1):
            if move.log_ratio(xs[k]) + log_proposals[current] - log_proposals[k] > -level:
                self.x[:], current, move.log_density = move.x, k, move.proposed
                target.accept()

    def adapt(self) -> float:
        if len(self.paths) >= 16:
            self._fit_pseudo_targets(recent := np.vstack(self.paths[len(self.paths) // 3 :]))
            self._fit_mixture(recent[:, self.hierarchy.shared])
        # Slow mixing here is not the orbits' fault, so it must not bring in Hamiltonian moves.
        return min(super().adapt(), 1.0)

    def _cycle_range(self) -> tuple[int, int]:
        return 1, 2

    def _cycles(self, target: Target, path: Floats, rng: np.random.Generator) -> int:
        """Move each own unknown, then the shared ones: alone, and with the rest carried along."""
        moves = list(zip(self.groups, self.pseudo_targets, itertools.repeat(False)))
        evaluations = 0
        for cycle in range(len(path)):
            target.refresh(rng)
            # The plain moves are what mixes where the tables fit badly, so once a draw will do.
            for places, pseudo_target, carried in [*moves * (not cycle), (*moves[-1][:2], True)]:
                move = _Move(self, target, places, carried)
                moved, count = slice_update(move, self.x[places], pseudo_target, rng)
                evaluations += count
                if moved:
                    self.x[:] = move.x
                    target.accept()
            if self.mixture:
                self._jump(target, _JUMPS, rng)
                evaluations += _JUMPS
            path[cycle] = self.x
        return evaluations


class _Move:
    """A change of some unknowns, with the own unknowns either held or `carried` along."""

    def __init__(
        self, chain: HierarchyChain, target: Target, places: Integers, carried: bool
    ) -> None:
        self.chain, self.target, self.places, self.carried = chain, target, places, carried
        self.own = chain.hierarchy.own
        self.conditional = functools.partial(_Conditional, chain, target.prior)
        if carried:
            with np.errstate(all="ignore"):
                self.held, self.log_density = self.conditional(chain.x).quantiles(chain.x[self.own])

    def log_ratio(self, values: Floats) -> float:
        self.x = self.chain.x.copy()
        self.x[self.places] = values
        if not self.carried:
            return self.target.log_ratio(self.x)
        # Far out in a tail a quantile is lost to rounding, and only the plain moves can act.
        if not np.all(np.abs(self.held - 0.5) < 0.5 - 1e-9):
            return np.nan
        with np.errstate(all="ignore"):
            self.x[self.own], self.proposed = self.conditional(self.x).place(self.held)
        gain = self.log_density - self.proposed
        return gain + self.target.log_ratio(self.x) if np.isfinite(gain) else -np.inf
