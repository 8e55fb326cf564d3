"""What data must be like for a map to be learned from them, and the refusals if they are not."""

import itertools
from collections.abc import Mapping

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.stats import rankdata

from pmsym._common import Floats
from pmsym.analysis.seasons import is_linear
from pmsym.files.names import clock_rank
from pmsym.readings import Reading
from pmsym.timeseries import TimeSeries

#: The fewest data beyond the first lags.
SHORTEST = 8
#: A variable is a copy if the others leave under this share of its changes' variance unexplained.
_COPIED = 1e-3
#: Among so many rows, two variables in the very same order are not so by chance.
_MANY_ROWS = 12
NO_SYMBOLS = (
    "A map cannot be learned from symbols: they fix the order in which it visits its cells, and "
    "not its slopes. Fit the values behind them, or assume a map."
)


def check_values(
    values: Floats, lags: int, reading: Reading | None, source: str, sites: int = 1
) -> None:
    """Refuse one variable's values if they are constant, symbols, or too few."""
    known = values[~np.isnan(values)]
    levels = np.unique(known)
    if len(levels) == 1:
        raise ValueError(f"All of {source} are {levels[0]:g}, so there is no map to learn.")
    if reading is None and 1 < len(levels) <= 4 and set(levels) <= {-1.0, 0.0, 1.0, 2.0}:
        raise ValueError(
            f"{NO_SYMBOLS} If {source} are counts, say so with reading (--reading); and if they "
            "mark a treatment or a site, give them as a covariate, or pool the sites by them."
        )
    if len(known) < (needed := lags * sites + SHORTEST):
        raise ValueError(
            f"To learn a map of {lags} lag{'s' if lags > 1 else ''} takes at least {needed} data, "
            f"and there are {len(known)} in {source}. Give more, or assume a map."
        )


def check_variables(series: TimeSeries, lags: int) -> None:
    """Refuse a variable that is a clock, that hardly overlaps another, or that copies others."""
    names, table = series.variables, series.values
    for k, name in enumerate(names):
        columns = [site.values[:, k] for site in series.by_site]
        named_so = clock_rank(name) and all((np.diff(x) > 0).all() for x in columns)
        if named_so or all(is_linear(x) and np.ptp(x) for x in columns):
            raise ValueError(
                f"`{name}` looks like a clock, and not a variable. Make it the index (--time), or "
                "leave it out."
            )
    known = ~np.isnan(table)
    # A link needs a datum of its effect within `lags` steps of one of its cause.
    near = maximum_filter1d(known, 2 * lags + 1, axis=0)
    for j, k in itertools.permutations(range(len(names)), 2):
        if np.sum(known[:, j] & near[:, k]) < lags + SHORTEST:
            raise ValueError(
                f"`{names[j]}` and `{names[k]}` were measured together at only "
                f"{np.sum(known[:, j] & known[:, k])} steps, which cannot show a link. Check their "
                "clocks, or fit them apart."
            )
    for count in range(2, len(names) + 1):
        for chosen in itertools.combinations(range(len(names)), count):
            if _is_redundant(table[:, chosen]):
                *others, last = (f"`{names[k]}`" for k in chosen)
                raise ValueError(
                    f"{last} is a copy of {others[0]}, perhaps in another unit. Keep one of them."
                    if count == 2
                    else f"{last} follows from {', '.join(others)} within each row, as a total and "
                    "its parts do. Leave one of them out."
                )


def _is_redundant(table: Floats) -> bool:
    """Whether some columns are linearly dependent, or two are a monotone function of each other.

    Changes are compared, since any two series with a strong trend are nearly proportional.
    """
    rows = table[~np.isnan(table).any(axis=1)]
    changes = np.diff(rows, axis=0)
    if len(changes) < table.shape[1] + SHORTEST // 2 or not changes.std(axis=0).all():
        return False
    # In ranks, a single huge value that both columns share would not pass for a copy.
    ranks = rankdata(rows, axis=0)
    agreement = abs(np.corrcoef(np.diff(ranks, axis=0).T)[0, 1]) if _turns(changes) else 0.0
    if table.shape[1] == 2 and len(rows) >= _MANY_ROWS and agreement > 1 - 1e-9:
        return True
    typical = np.quantile(np.abs(changes), 0.9, axis=0)
    changes = changes[(np.abs(changes) <= 3 * typical).all(axis=1)]
    changes = changes / np.maximum(np.linalg.norm(changes, axis=0), 1e-300)
    return bool(typical.all() and np.linalg.svd(changes, compute_uv=False)[-1] ** 2 < _COPIED / 2)


def _turns(changes: Floats) -> bool:
    """Whether every column both rises and falls several times."""
    return bool((np.minimum((changes > 0).sum(axis=0), (changes < 0).sum(axis=0)) > 2).all())


def check_sites(sites: Mapping[str, TimeSeries], lags: int) -> None:
    """Refuse sites that are too short, or that differ in their covariates or their step."""
    (first_name, first), *_ = sites.items()
    clocks = {name: x.clock for name, x in sites.items() if x.clock and x.clock.regular}
    steps = {name: clock.duration or (clock.step, "") for name, clock in clocks.items()}
    for (other, (other_size, other_unit)), (name, (size, unit)) in itertools.combinations(
        steps.items(), 2
    ):
        comparable = bool(unit) == bool(other_unit)
        if comparable and (unit != other_unit or not np.isclose(size, other_size, rtol=0.05)):
            raise ValueError(
                f"A step is {size:g} {unit or 'units'} at site {name}, and {other_size:g} "
                f"{other_unit or 'units'} at site {other}. One map has one step, so put them on "
                "the same clock or fit them apart."
            )
    for name, site in sites.items():
        if len(site) <= lags:
            raise ValueError(
                f"Site {name} has {len(site)} steps, and a map of {lags} lags learns nothing from "
                "so few. Leave it out, or give fewer lags."
            )
        if site.covariates.keys() != first.covariates.keys():
            raise ValueError(f"Give site {name} the same covariates as site {first_name}.")
    for (other, earlier), (name, site) in itertools.combinations(sites.items(), 2):
        # Short or sparse records may agree by chance.
        varied = len(np.unique(site.values[~np.isnan(site.values)])) >= SHORTEST
        if (
            len(site) == len(earlier)
            and varied
            and np.array_equal(site.values, earlier.values, True)
        ):
            raise ValueError(f"Site {name} is a copy of site {other}. Keep one of them.")


def require_one_calendar(sites: Mapping[str, TimeSeries]) -> None:
    """Refuse a season if only some of the sites have times, by which to place them in it."""
    undated = [name for name, site in sites.items() if not site.timeline.regular]
    if 0 < len(undated) < len(sites):
        raise ValueError(
            f"Site {undated[0]} has no regular times, as the others have, so its place in the "
            "season is not known. Give it its times, or give season=False (--season none)."
        )


def require_one_start(sites: Mapping[str, TimeSeries], covariate: str) -> None:
    """Refuse a covariate with no labels that is to serve sites which start at different times."""
    labels = (site.timeline.labels for site in sites.values())
    if len({index[0] for index in labels if index is not None}) > 1:
        raise ValueError(
            f"The covariate {covariate!r} has no times, and the sites start at different ones. "
            "Give it as a Series on its times, or as a dict with its values at each site."
        )
