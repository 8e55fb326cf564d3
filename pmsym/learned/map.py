"""The map that is not known beforehand."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, Literal

from pmsym._common import whole_number

_DEFAULT_LAGS, _MOST_LAGS = 3, 24
_SETTINGS = ("season", "trend", "thin")


class LearnedMap:
    """A smooth unknown function of the last few states, and of any season, trend and covariates.

    It is a linear term plus a Gaussian process, with a lengthscale for each input, and it may have
    a cusp. A spike-and-slab prior lets any input drop out, so the data decide which matter, and
    whether a line is enough. Give it to `pmsym.estimate` as `map`, or declare it in a model of your
    own with `prior`.

    Parameters
    ----------
    lags
        The most past states that the map may read: by default 3, or about two cycles of a waveform.
    season
        The period of a season in steps, such as 12 for monthly data, or False for none. By default
        it is the day, week or year of a calendar clock, if the data span enough of them.
    trend
        Whether the map may read the time, as a linear trend. By default it may if the data rise or
        fall steadily.
    thin
        For a waveform, how many samples are averaged into each step; or False, to take the series
        as it is. By default pmsym sees whether it is finely sampled, and chooses.

    Examples
    --------
    >>> values = pmsym.simulate(-1.9, 0.3, 40, 0.02, 1).orbit
    >>> result = pmsym.estimate(values, 1, map=pmsym.LearnedMap(lags=2))
    >>> result.learned["verdict"]
    'chaotic'
    """

    name, state = "learned", "y"

    def __init__(
        self,
        lags: int | None = None,
        *,
        season: float | Literal["auto", False] | None = "auto",
        trend: bool | Literal["auto"] = "auto",
        thin: int | Literal["auto", False] | None = "auto",
    ) -> None:
        #: Whether `lags` was given. If not, a waveform gets more.
        self.lags_are_stated = lags is not None
        self.lags = _DEFAULT_LAGS if lags is None else whole_number("lags", lags, 1)
        if self.lags > _MOST_LAGS:
            raise ValueError(
                f"lags can be at most {_MOST_LAGS}, not {lags}. For a signal that is sampled "
                "finely, give thin (--thin); for seasons, give season (--season)."
            )
        if season not in ("auto", False, None) and not (
            isinstance(season, Real) and 2 <= float(season) < math.inf
        ):
            raise ValueError(
                f"season must be a period of 2 steps or more, 'auto' or False, not {season!r}."
            )
        if trend not in ("auto", True, False):
            raise ValueError(f"trend must be True, False or 'auto', not {trend!r}.")
        self.season: Any = season if season == "auto" else bool(season) and float(season or 0)
        self.trend: Any = trend if trend == "auto" else bool(trend)
        self.thin: Any = thin if thin == "auto" else bool(thin) and whole_number("thin", thin, 1)

    @property
    def stated(self) -> dict[str, Any]:
        """Those of `season`, `trend` and `thin` that are not left to pmsym."""
        return {name: getattr(self, name) for name in _SETTINGS if getattr(self, name) != "auto"}

    def prior(
        self,
        name: str,
        data: Any,
        *,
        log: bool = False,
        covariates: Mapping[str, Any] | list[Mapping[str, Any]] | None = None,
    ) -> Callable[..., Any]:
        """Add the map's variables to the open model, and return its function for `StateSpace`.

        `pymc.sample` then finds the step method `LearnedGibbs`. The model has only what you
        declare: give a season or a trend as covariates, and thin a waveform beforehand.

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

        for setting, value in self.stated.items():
            if value:
                raise ValueError(
                    f"{setting} serves pmsym.estimate, and not a model of your own. There, give a "
                    "season's sine and cosine or a trend as covariates, and thin the data yourself."
                )
        return declare(name, self.lags, data, log, covariates)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LearnedMap) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        settings = {"lags": self.lags, **self.stated}
        return f"LearnedMap({', '.join(f'{name}={x!r}' for name, x in settings.items())})"
