"""A mixture of multivariate Student-t distributions as a proposal, and its fit by weighted EM.

    q(z) = Σ_k w_k · t_ν(z; m_k, L_k·L_kᵀ),    ν = 8

There are K components in d dimensions, and arrays of points have the shape (count, d).
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pmsym._common import Floats

_DEGREES_OF_FREEDOM = 8.0
#: `refit` splits components until there are at most this many.
_MOST_COMPONENTS = 12
_MOST_PATCHES = 96
#: A gap that reaches far past an edge claims much more than it holds, so its mass is capped.
_HEAVIEST_PATCH = 0.03
#: The density takes memory for each point and component, so it is computed in batches of this size.
_BATCH_SIZE = 10_000


def _cholesky(scale_matrices: Floats) -> Floats:
    return np.asarray(np.linalg.cholesky(scale_matrices), dtype=float)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of Student-t distributions."""

    #: The mixing weights w_k, shape (K,).
    weights: Floats
    #: The locations m_k, shape (K, d).
    centres: Floats
    #: The lower Cholesky factors L_k of the scale matrices, shape (K, d, d).
    choleskys: Floats

    @classmethod
    def join(cls, mixtures: list["Mixture"], shares: Floats) -> "Mixture":
        """The mixture of some mixtures, in proportion to their `shares`."""
        weights = np.concatenate([m.weights * s for m, s in zip(mixtures, shares, strict=True)])
        centres = np.concatenate([mixture.centres for mixture in mixtures])
        choleskys = np.concatenate([mixture.choleskys for mixture in mixtures])
        return cls(weights / weights.sum(), centres, choleskys)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent draws, shape (count, d)."""
        components = np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(count))
        noise = rng.standard_normal((count, self.centres.shape[1]))
        noise *= np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        return self.centres[components] + np.einsum("nij,nj->ni", self.choleskys[components], noise)

    @functools.cached_property
    def _inverse_choleskys(self) -> Floats:
        return np.asarray(np.linalg.inv(self.choleskys), dtype=float)

    def squared_distances(self, points: Floats) -> Floats:
        """Squared Mahalanobis distance of each point from each component, shape (K, count)."""
        offsets = points.T[None] - self.centres[:, :, None]
        return np.sum((self._inverse_choleskys @ offsets) ** 2, axis=1)

    @functools.cached_property
    def _log_constants(self) -> Floats:
        """Log of each component's weight times its density at its centre, shape (K,)."""
        nu, size = _DEGREES_OF_FREEDOM, self.centres.shape[1]
        constant = math.lgamma((nu + size) / 2) - math.lgamma(nu / 2)
        constant -= size / 2 * math.log(nu * math.pi)
        log_determinants = np.log(np.einsum("kii->ki", self.choleskys)).sum(1)
        return constant + np.log(self.weights) - log_determinants

    def _log_components(self, points: Floats) -> Floats:
        """Log of each component's weight times its density at each point, shape (K, count)."""
        nu, size = _DEGREES_OF_FREEDOM, self.centres.shape[1]
        log_kernels = (nu + size) / 2 * np.log1p(self.squared_distances(points) / nu)
        return self._log_constants[:, None] - log_kernels

    def log_density(self, points: Floats) -> Floats:
        """log q at each point, shape (count,)."""
        if len(points) > _BATCH_SIZE:
            batches = np.split(points, range(_BATCH_SIZE, len(points), _BATCH_SIZE))
            return np.concatenate([self.log_density(batch) for batch in batches])
        log_components = self._log_components(points)
        largest = log_components.max(axis=0)
        return largest + np.log(np.exp(log_components - largest).sum(axis=0))

    def refit(self, points: Floats, weights: Floats, rng: np.random.Generator) -> "Mixture":
        """Fit to weighted points by four steps of EM, starting from this mixture.

        Components are first split until there are as many as the effective sample size supports.
        Each scale matrix is shrunk towards its former value as if by d more points, so that it can
        narrow quickly but never collapse. The `weights` sum to one.
        """
        relevant = weights > 1e-9
        points, weights = points[relevant], weights[relevant]
        size = points.shape[1]
        ess = 1 / np.sum(weights**2)
        fitted = self
        while len(fitted.weights) < min(ess / (6 * size + 6), _MOST_COMPONENTS):
            fitted = fitted._split_heaviest(rng)
        former = fitted.choleskys
        for _ in range(4):
            # The E step, which also drops the components that explain next to nothing.
            log_components = fitted._log_components(points)
            responsibilities = np.exp(log_components - log_components.max(axis=0))
            responsibilities *= weights / responsibilities.sum(axis=0)
            masses = responsibilities.sum(axis=1)
            kept = (masses > 0.005) | (masses == masses.max())
            masses, former = masses[kept], former[kept]
            responsibilities = responsibilities[kept] / masses[:, None]
            # The M step. `counts` is each component's effective number of points.
            counts = np.minimum(1 / np.sum(responsibilities**2, axis=1), 2 * ess * masses)
            counts = counts[:, None, None]
            centres = responsibilities @ points
            offsets = points[None] - centres[:, None]
            scatter = np.einsum("kn,kni,knj->kij", responsibilities, offsets, offsets)
            scales = (counts * scatter + size * former @ former.swapaxes(1, 2)) / (counts + size)
            scales *= 1 + 1e-10 * np.eye(size)
            fitted = Mixture(masses / masses.sum(), centres, _cholesky(scales))
        return fitted

    def _split_heaviest(self, rng: np.random.Generator) -> "Mixture":
        """Replace the heaviest component by two, moved apart in a random direction."""
        heaviest = self.weights.argmax()
        direction = rng.standard_normal(self.centres.shape[1])
        shift = 0.6 * self.choleskys[heaviest] @ direction / np.linalg.norm(direction)
        indices = np.append(np.arange(len(self.weights)), heaviest)
        weights, centres = self.weights[indices], self.centres[indices]
        halves = np.array([heaviest, -1])
        weights[halves] /= 2
        centres[halves] += [shift, -shift]
        return Mixture(weights, centres, self.choleskys[indices])

    def centred_at(self, point: Floats) -> "Mixture":
        """Two components at `point`: one shaped as the likeliest there, and one a third as wide."""
        cholesky = self.choleskys[self._log_components(point[None]).argmax()]
        choleskys = np.array([cholesky, cholesky / 3])
        return Mixture(np.full(2, 0.5), np.array([point, point]), choleskys)

    def patched(self, points: Floats, log_targets: Floats) -> "Mixture":
        """The `defensive` mixture, with *patches* where it is too thin along the first unknown.

        A likelihood of symbols climbs to each of many edges in θ like an inverse square root, which
        no few components can follow. So a gap in θ between neighbouring points gets a narrow
        component, whose weight is the gap's width times the larger deficit of density at its two
        ends. Draws from it then close in on the edge. `log_targets` is the normalised log target
        density at the points, shape (count,).
        """
        order = np.argsort(points[:, 0])
        points = points[order]
        gaps = np.diff(points[:, 0])
        log_components = self._log_components(points)
        log_ratios = log_targets[order] - np.logaddexp.reduce(log_components)
        ratios = np.exp(np.minimum(log_ratios, 300.0))
        marginal = Mixture(self.weights, self.centres[:, :1], self.choleskys[:, :1, :1])
        deficits = (ratios - 1) * np.exp(marginal.log_density(points[:, :1]))
        masses = np.maximum(deficits[:-1], deficits[1:]) * gaps
        kept = np.argsort(-masses)[: min(np.sum(masses > 0), _MOST_PATCHES)]
        if not len(kept):
            return self.defensive()

        # In the other unknowns a patch copies the likeliest component at the gap's worse end.
        worse_ends = kept + (deficits[kept + 1] > deficits[kept])
        likeliest = log_components[:, worse_ends].argmax(axis=0)
        centres, choleskys = self.centres[likeliest], self.choleskys[likeliest]
        centres[:, 0] = points[kept, 0] + gaps[kept] / 2
        scales = choleskys @ choleskys.swapaxes(1, 2)
        scales[:, 0, :] = 0.0
        scales[:, :, 0] = 0.0
        scales[:, 0, 0] = (gaps[kept] / 2) ** 2
        masses = np.minimum(masses[kept], _HEAVIEST_PATCH)
        patches = Mixture(masses / masses.sum(), centres, _cholesky(scales))
        return Mixture.join([self.defensive(), patches], np.array([1.0, min(masses.sum(), 1.0)]))

    def defensive(self) -> "Mixture":
        """Hesterberg's defensive mixture: this one, and wider copies to reach what it has not seen.

        One copy is three times as wide in all directions. Then for each unknown but the first, the
        three heaviest components are stretched along its axis alone. A noise that is too small to
        matter leaves the posterior flat along its axis, over a range that those cover.
        """
        size = self.centres.shape[1]
        heaviest = np.argsort(-self.weights)[:3]
        weights, centres = self.weights[heaviest], self.centres[heaviest]
        choleskys = self.choleskys[heaviest]
        copies = [Mixture(self.weights, self.centres, 3 * self.choleskys)]
        for k in range(1, size):
            scales = choleskys @ choleskys.swapaxes(1, 2)
            scales[:, k, k] += 2.0
            copies.append(Mixture(weights / weights.sum(), centres, _cholesky(scales)))
        shares = np.append([0.86, 0.06], np.full(size - 1, 0.08 / size))
        return Mixture.join([self, *copies], shares)
