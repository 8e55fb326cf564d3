"""The map that is not known beforehand."""

from collections.abc import Callable, Mapping
from typing import Any

from pmsym._common import whole_number

_MOST_LAGS = 12


class LearnedMap:
    """A smooth unknown function of the last few states, and of any covariates.

    It is a linear term plus a Gaussian process, with a lengthscale for each input. A spike-and-slab
    prior lets any lag or covariate drop out of either, so the data decide which matter, and
    whether a line is enough. Give it to `pmsym.estimate` as `map`, or
    declare it in a model of your own with `prior`.

    Parameters
    ----------
    lags
        The most past states that the map may read.

    Examples
    --------
    >>> values = pmsym.simulate(-1.9, 0.3, 40, 0.02, 1).orbit
    >>> result = pmsym.estimate(values, 1, map=pmsym.LearnedMap(lags=2))
    >>> result.learned["verdict"]
    'chaotic'
    """

    name, state = "learned", "y"

    def __init__(self, lags: int = 3) -> None:
        self.lags = whole_number("lags", lags, 1)
        if self.lags > _MOST_LAGS:
            raise ValueError(
                f"lags can be at most {_MOST_LAGS}, not {lags}. For a signal that is sampled "
                "finely, fit its peaks (--maxima); for seasons, give a covariate."
            )

    def prior(
        self,
        name: str,
        data: Any,
        *,
        log: bool = False,
        covariates: Mapping[str, Any] | list[Mapping[str, Any]] | None = None,
    ) -> Callable[..., Any]:
        """Add the map's variables to the open model, and return its function for `StateSpace`.

        Parameters
        ----------
        name
            The start of the variables' names: ``name + "_gates"`` and ``name + "_weights"``.
        data
            A series, or a list with one for each site that shares the map, in the states' unit.
            They set the map's scale and its inducing points, and are not observed here.
        log
            Whether the states are logarithms, as for `StateSpace`.
        covariates
            Their values by name, or a list with those of each site.

        Examples
        --------
        >>> import pymc as pm
        >>> values = pmsym.simulate(-1.9, 0.3, 40, 0.02, 1).orbit
        >>> with pm.Model() as model:
        ...     f = pmsym.LearnedMap(lags=2).prior("f", values)
        ...     reading = pmsym.readings.Normal(0.05)
        ...     z = pmsym.StateSpace("z", f, 0.05, reading, lags=2, observed=values)
        >>> [variable.name for variable in model.free_RVs]
        ['f_gates', 'f_weights', 'z_state']
        """
        from pmsym.learned.declaration import declare

        return declare(name, self.lags, data, log, covariates)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LearnedMap) and other.lags == self.lags

    def __hash__(self) -> int:
        return hash((LearnedMap, self.lags))

    def __repr__(self) -> str:
        return f"LearnedMap(lags={self.lags})"
