"""The posterior of one parameter under a uniform prior, by adaptive trapezoidal quadrature."""

from collections.abc import Callable

import numpy as np

from pmsym._common import Floats

LogDensity = Callable[[Floats], Floats]
_MAX_REFINEMENTS, _MAX_NODES = 60, 4000


class ImpossibleError(ValueError):
    """The likelihood is zero at every parameter value that was tried."""

    def __str__(self) -> str:
        return (
            "The data have probability zero at every parameter value that was tried. Check the "
            "map, the reading, the cuts and the labels, or allow for noise or wrong symbols "
            "(--sigma auto, --flip-rate auto)."
        )


class Quadrature:
    """An unnormalised density on [lower, upper], tabulated where it has mass.

    The variable of integration is t in [0, 1], with θ = lower + (upper − lower)·sin²(πt/2). That
    removes the inverse square root singularity which the noise-free likelihood has at an end. The
    density is linear in t between the nodes. A panel is bisected while its width times its change
    in density exceeds `tolerance`, as a fraction of the whole mass.

    A `scan` holds values of θ on every peak, and their log densities. Without it, the mass is taken
    to lie against an end, perhaps within a few rounding errors.

    Attributes
    ----------
    nodes, log_densities
        The sorted values of θ, and the unnormalised log density at each.
    log_integral
        The log of the normalising constant.
    """

    def __init__(
        self,
        log_density: LogDensity,
        lower: float,
        upper: float,
        tolerance: float = 1e-3,
        scan: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.lower, self.upper = lower, upper
        self._log_density = log_density
        if scan is None:
            near_end = 0.5 ** np.arange(6, 28)
            t = np.unique([*np.linspace(0, 1, 33), *near_end, *(1 - near_end)])
            log_densities = log_density(self._theta(t))
        else:
            fractions = np.clip((scan[0] - lower) / (upper - lower), 0, 1)
            t, first = np.unique(2 / np.pi * np.arcsin(np.sqrt(fractions)), return_index=True)
            log_densities = scan[1][first]
        if not np.isfinite(log_densities).any():
            raise ImpossibleError
        for _ in range(_MAX_REFINEMENTS):
            self._tabulate(t, log_densities)
            midpoints = 0.5 * (t[:-1] + t[1:])
            ends, centres = self._theta(t), self._theta(midpoints)
            # The tails hold little of the mass, but much of the variance.
            low, median, high = self.quantile([0.1, 0.5, 0.9])
            leverage = 1 + (2 * (centres - median) / (high - low + 1e-30)) ** 2
            too_coarse = np.diff(t) * np.abs(np.diff(self._density)) * leverage > tolerance
            too_coarse |= np.diff(self._cdf) > 100 * tolerance
            divisible = (ends[:-1] < centres) & (centres < ends[1:])
            new = midpoints[too_coarse & divisible]
            if not len(new) or len(t) > _MAX_NODES:
                break
            order = np.argsort(np.append(t, new))
            t = np.append(t, new)[order]
            log_densities = np.append(log_densities, log_density(self._theta(new)))[order]

    def _theta(self, t: Floats) -> Floats:
        """θ(t), measured from the nearer end so that it keeps its precision there."""
        distance = (self.upper - self.lower) * np.sin(0.5 * np.pi * np.minimum(t, 1 - t)) ** 2
        return np.where(t < 0.5, self.lower + distance, self.upper - distance)

    def _tabulate(self, t: Floats, log_densities: Floats) -> None:
        """Take `t` for the nodes, and normalise the density and the CDF on them."""
        self._t = t
        self.nodes = self._theta(t)
        self.log_densities = log_densities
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
        """The inverse of the CDF, which is quadratic in t on each panel."""
        p = np.asarray(probability)
        panel = np.clip(np.searchsorted(self._cdf, p), 1, len(self._t) - 1) - 1
        left, right = self._density[panel], self._density[panel + 1]
        width = np.diff(self._t)[panel]
        mass = p - self._cdf[panel]
        root = np.sqrt(np.maximum(left**2 + 2 * (right - left) * mass / width, 0))
        return self._theta(self._t[panel] + np.minimum(2 * mass / (left + root + 1e-300), width))

    def cdf(self, theta: float) -> float:
        """The probability below `theta`."""
        return float(np.interp(theta, self.nodes, self._cdf))

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        t = np.linspace(self._t[:-1], self._t[1:], 17, axis=1)
        midpoints = (0.5 * (t[:, 1:] + t[:, :-1])).ravel()
        weights = np.interp(midpoints, self._t, self._density) * np.diff(t).ravel()
        # Sums are taken about the median, since the sd may be near the rounding error of θ.
        median = float(self.quantile([0.5])[0])
        offsets = self._theta(midpoints) - median
        mean_offset = np.average(offsets, weights=weights)
        variance = np.average((offsets - mean_offset) ** 2, weights=weights)
        return median + float(mean_offset), float(variance**0.5)

    def mode(self) -> float:
        """The θ of greatest density, by repeated grid search; on a plateau, its middle."""
        nodes, log_densities = self.nodes, self.log_densities
        plateau = nodes[log_densities >= log_densities.max() - 1e-10]
        if plateau[-1] - plateau[0] > 1e-2 * (self.upper - self.lower):
            return float(plateau[np.argmin(np.abs(plateau - plateau[[0, -1]].mean()))])
        for _ in range(12):
            best = int(log_densities.argmax())
            if nodes[best] in (self.lower, self.upper):
                break
            bracket = nodes[max(best - 1, 0)], nodes[min(best + 1, len(nodes) - 1)]
            nodes = np.unique([*np.linspace(*bracket, 15), nodes[best]])
            log_densities = self._log_density(nodes)
        return float(nodes[log_densities.argmax()])
