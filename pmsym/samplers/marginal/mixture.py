"""A mixture of Student distributions, to propose from, and its fit to weighted points."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pmsym._common import Floats

_FREEDOM = 8.0
_MOST_COMPONENTS = 12
#: A gap that reaches far past an edge claims much more than it holds, so its mass is capped.
_MOST_PATCHES, _HEAVIEST_PATCH = 96, 0.03
#: A density takes memory for each point and component, so it is found for so many points at once.
_BLOCK = 10_000


def _factors(scales: Floats) -> Floats:
    return np.asarray(np.linalg.cholesky(scales), dtype=float)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each component's weight, centre, and the lower Cholesky factor of its scale matrix."""

    weights: Floats
    centres: Floats
    factors: Floats

    @classmethod
    def join(cls, mixtures: list["Mixture"], shares: Floats) -> "Mixture":
        """Give the mixture of some mixtures."""
        weights = np.concatenate([m.weights * s for m, s in zip(mixtures, shares, strict=True)])
        centres, factors = [m.centres for m in mixtures], [m.factors for m in mixtures]
        return cls(weights / weights.sum(), np.concatenate(centres), np.concatenate(factors))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Give independent draws, one a line."""
        own = np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(count))
        steps = rng.standard_normal((count, self.centres.shape[1]))
        steps *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self.centres[own] + np.einsum("nij,nj->ni", self.factors[own], steps)

    @functools.cached_property
    def _inverses(self) -> Floats:
        return np.asarray(np.linalg.inv(self.factors), dtype=float)

    def distances(self, points: Floats) -> Floats:
        """Give each point's squared distance from each centre, in that component's units."""
        offsets = points.T[None] - self.centres[:, :, None]
        return np.sum((self._inverses @ offsets) ** 2, axis=1)

    @functools.cached_property
    def _log_peaks(self) -> Floats:
        size = self.centres.shape[1]
        constant = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
        constant -= size / 2 * math.log(_FREEDOM * math.pi)
        return constant + np.log(self.weights) - np.log(np.einsum("kii->ki", self.factors)).sum(1)

    def _parts(self, points: Floats) -> Floats:
        power = (_FREEDOM + self.centres.shape[1]) / 2
        return self._log_peaks[:, None] - power * np.log1p(self.distances(points) / _FREEDOM)

    def log_density(self, points: Floats) -> Floats:
        """Give the log density at each point."""
        if len(points) > _BLOCK:
            blocks = np.split(points, range(_BLOCK, len(points), _BLOCK))
            return np.concatenate([self.log_density(block) for block in blocks])
        parts = self._parts(points)
        top = parts.max(axis=0)
        return top + np.log(np.exp(parts - top).sum(axis=0))

    def refit(self, points: Floats, weights: Floats, rng: np.random.Generator) -> "Mixture":
        """Fit by a few steps of EM from here, with as many components as the points support.

        Each scale matrix is shrunk towards its former self as if by a few more points, so that it
        can narrow quickly but never collapse.
        """
        points, weights = points[weights > 1e-9], weights[weights > 1e-9]
        size, ess, fitted = points.shape[1], 1 / np.sum(weights**2), self
        while len(fitted.weights) < min(ess / (6 * size + 6), _MOST_COMPONENTS):
            fitted = fitted._split(rng)
        former = fitted.factors
        for _ in range(4):
            parts = fitted._parts(points)
            shares = np.exp(parts - parts.max(axis=0))
            shares *= weights / shares.sum(axis=0)
            masses = shares.sum(axis=1)
            kept = (masses > 0.005) | (masses == masses.max())
            shares, masses, former = shares[kept] / masses[kept, None], masses[kept], former[kept]
            counts = np.minimum(1 / np.sum(shares**2, axis=1), 2 * ess * masses)[:, None, None]
            centres = shares @ points
            offsets = points[None] - centres[:, None]
            scatter = np.einsum("kn,kni,knj->kij", shares, offsets, offsets)
            scales = (counts * scatter + size * former @ former.swapaxes(1, 2)) / (counts + size)
            scales *= 1 + 1e-10 * np.eye(size)
            fitted = Mixture(masses / masses.sum(), centres, _factors(scales))
        return fitted

    def _split(self, rng: np.random.Generator) -> "Mixture":
        heaviest, direction = self.weights.argmax(), rng.standard_normal(self.centres.shape[1])
        shift = 0.6 * self.factors[heaviest] @ direction / np.linalg.norm(direction)
        order = np.append(np.arange(len(self.weights)), heaviest)
        weights, centres = self.weights[order], self.centres[order]
        halves = np.array([heaviest, -1])
        weights[halves] /= 2
        centres[halves] += [shift, -shift]
        return Mixture(weights, centres, self.factors[order])

    def centred_at(self, point: Floats) -> "Mixture":
        """Two components at `point`: one shaped as the likeliest there, and one a third as wide."""
        factor = self.factors[self._parts(point[None]).argmax()]
        return Mixture(np.full(2, 0.5), np.array([point, point]), np.array([factor, factor / 3]))

    def patched(self, points: Floats, log_targets: Floats) -> "Mixture":
        """Give this mixture defended, and with what it lacks of a density along the first unknown.

        A likelihood of symbols climbs to each of many edges in θ like an inverse square root, which
        no few components can follow. So a gap between neighbouring points gets a narrow one of its
        own, with the mass that the needier of its ends says is lacking. Draws from it then close in
        on the edge. `log_targets` is the normalised log density at the points.
        """
        order = np.argsort(points[:, 0])
        points, gaps = points[order], np.diff(points[order, 0])
        parts = self._parts(points)
        ratios = np.exp(np.minimum(log_targets[order] - np.logaddexp.reduce(parts), 300.0))
        margin = Mixture(self.weights, self.centres[:, :1], self.factors[:, :1, :1])
        lacking = (ratios - 1) * np.exp(margin.log_density(points[:, :1]))
        masses = np.maximum(lacking[:-1], lacking[1:]) * gaps
        kept = np.argsort(-masses)[: min(np.sum(masses > 0), _MOST_PATCHES)]
        if not len(kept):
            return self.defended()
        nearest = parts[:, kept + (lacking[kept + 1] > lacking[kept])].argmax(axis=0)
        centres, factors = self.centres[nearest], self.factors[nearest]
        scales = factors @ factors.swapaxes(1, 2)
        scales[:, 0], scales[:, :, 0] = 0.0, 0.0
        centres[:, 0], scales[:, 0, 0] = points[kept, 0] + gaps[kept] / 2, (gaps[kept] / 2) ** 2
        masses = np.minimum(masses[kept], _HEAVIEST_PATCH)
        patches = Mixture(masses / masses.sum(), centres, _factors(scales))
        return Mixture.join([self.defended(), patches], np.array([1.0, min(masses.sum(), 1.0)]))

    def defended(self) -> "Mixture":
        """Add wider copies, to reach what the fit has not seen: in all directions, and in each.

        A noise that is too small to matter leaves the posterior flat along its axis, over a range
        that the copies of the second kind cover.
        """
        size, count = self.centres.shape[1], min(3, len(self.weights))
        top = np.argsort(-self.weights)[:count]
        weights, centres, factors = self.weights[top], self.centres[top], self.factors[top]
        copies = [Mixture(self.weights, self.centres, 3 * self.factors)]
        for k in range(1, size):
            scales = factors @ factors.swapaxes(1, 2)
            scales[:, k, k] += 2.0
            copies.append(Mixture(weights / weights.sum(), centres, _factors(scales)))
        return Mixture.join([self, *copies], np.array([0.86, 0.06, *[0.08 / size] * (size - 1)]))
