"""The posterior of one parameter under a uniform prior, by adaptive quadrature."""

from collections.abc import Callable

import numpy as np

from pmsym._common import Floats

LogDensity = Callable[[Floats], Floats]


class ImpossibleError(ValueError):
    """No parameter value gives the data."""

    def __str__(self) -> str:
        return (
            "The data have probability zero at every parameter value that was tried. Check the "
            "map, the reading, the cuts and the labels, or allow for noise or wrong symbols "
            "(--sigma auto, --flip-rate auto)."
        )


class Quadrature:
    """A density on [lower, upper], tabulated where it has mass.

    The variable of integration is t in [0, 1], with θ = lower + (upper − lower)·sin²(πt/2).
    That flattens the inverse square root with which the exact likelihood climbs to an edge.
    The density is linear in t between the nodes, and a panel is halved while its width times its
    change in density exceeds the `tolerance`, as a share of the mass.

    A `scan` holds values of θ on every peak, and their log densities. Without it, the mass is taken
    to lie against an end, perhaps within a few rounding errors.
    """

    def __init__(
        self,
        log_density: LogDensity,
        lower: float,
        upper: float,
        tolerance: float = 1e-3,
        scan: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.lower, self.upper, self._log_density = lower, upper, log_density
        if scan is None:
            ladder = 0.5 ** np.arange(6, 28)
            t = np.unique([*np.linspace(0, 1, 33), *ladder, *(1 - ladder)])
            log_densities = log_density(self._theta(t))
        else:
            shares = np.clip((scan[0] - lower) / (upper - lower), 0, 1)
            t, first = np.unique(2 / np.pi * np.arcsin(np.sqrt(shares)), return_index=True)
            log_densities = scan[1][first]
        if not np.isfinite(log_densities).any():
            raise ImpossibleError
        for _ in range(60):
            self._tabulate(t, log_densities)
            middles = 0.5 * (t[:-1] + t[1:])
            ends, centres = self._theta(t), self._theta(middles)
            # The tails hold little of the mass, but much of the variance.
            low, median, high = self.quantile([0.1, 0.5, 0.9])
            leverage = 1 + (2 * (centres - median) / (high - low + 1e-30)) ** 2
            rough = np.diff(t) * np.abs(np.diff(self._density)) * leverage > tolerance
            rough |= np.diff(self._cdf) > 100 * tolerance
            new = middles[rough & (ends[:-1] < centres) & (centres < ends[1:])]
            if not len(new) or len(t) > 4000:
                break
            order = np.argsort(np.append(t, new))
            t = np.append(t, new)[order]
            log_densities = np.append(log_densities, log_density(self._theta(new)))[order]

    def _theta(self, t: Floats) -> Floats:
        inwards = (self.upper - self.lower) * np.sin(0.5 * np.pi * np.minimum(t, 1 - t)) ** 2
        return np.where(t < 0.5, self.lower + inwards, self.upper - inwards)

    def _tabulate(self, t: Floats, log_densities: Floats) -> None:
        self._t, self.nodes, self.log_densities = t, self._theta(t), log_densities
        # The Jacobian is taken at the rounded θ, where the likelihood was.
        ulp = np.spacing(max(abs(self.lower), abs(self.upper)))
        jacobian = np.sqrt(
            (self.nodes - self.lower + ulp / 2) * (self.upper - self.nodes + ulp / 2)
        )
        density = np.exp(log_densities - log_densities.max()) * jacobian
        cdf = np.append(0.0, np.cumsum(0.5 * np.diff(t) * (density[:-1] + density[1:])))
        self._density, self._cdf = density / cdf[-1], cdf / cdf[-1]
        self.log_integral = float(log_densities.max() + np.log(np.pi * cdf[-1]))

    def quantile(self, probability: Floats | list[float]) -> Floats:
        """Invert the distribution function."""
        p = np.asarray(probability)
        panel = np.clip(np.searchsorted(self._cdf, p), 1, len(self._t) - 1) - 1
        left, right = self._density[panel], self._density[panel + 1]
        width, mass = np.diff(self._t)[panel], p - self._cdf[panel]
        root = np.sqrt(np.maximum(left**2 + 2 * (right - left) * mass / width, 0))
        return self._theta(self._t[panel] + np.minimum(2 * mass / (left + root + 1e-300), width))

    def cdf(self, theta: float) -> float:
        """Give the probability below `theta`."""
        return float(np.interp(theta, self.nodes, self._cdf))

    def moments(self) -> tuple[float, float]:
        """Give the mean and the standard deviation."""
        t = np.linspace(self._t[:-1], self._t[1:], 17, axis=1)
        middles = (0.5 * (t[:, 1:] + t[:, :-1])).ravel()
        weights = np.interp(middles, self._t, self._density) * np.diff(t).ravel()
        centre = float(self.quantile([0.5])[0])
        offsets = self._theta(middles) - centre
        shift = np.average(offsets, weights=weights)
        variance = np.average((offsets - shift) ** 2, weights=weights)
        return centre + float(shift), float(variance**0.5)

    def mode(self) -> float:
        """Give the θ of greatest density; on a plateau, the middle of the plateau."""
        nodes, log_densities = self.nodes, self.log_densities
        top = np.flatnonzero(log_densities >= log_densities.max() - 1e-10)
        if nodes[top[-1]] - nodes[top[0]] > 1e-2 * (self.upper - self.lower):
            return float(nodes[top[np.argmin(np.abs(nodes[top] - nodes[top[[0, -1]]].mean()))]])
        for _ in range(12):
            best = int(log_densities.argmax())
            if nodes[best] in (self.lower, self.upper):
                break
            around = nodes[max(best - 1, 0)], nodes[min(best + 1, len(nodes) - 1)]
            nodes = np.unique([*np.linspace(*around, 15), nodes[best]])
            log_densities = self._log_density(nodes)
        return float(nodes[log_densities.argmax()])
