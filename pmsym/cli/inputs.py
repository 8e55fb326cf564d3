"""Reading what a command is to work on, as its options describe it."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from pmsym.files.reader import read_all, read_columns
from pmsym.signals.return_maps import return_map, steps_of
from pmsym.system import System


def _is_table(options: Namespace) -> bool:
    return options.command == "fit" and bool(options.columns or options.covariate)


def read_groups(options: Namespace, file: str | Path, system: System | None) -> dict[Any, Any]:
    """A file's series by group, or under None. Several columns or covariates give DataFrames.

    `system` is None for a learned map.
    """
    source = "-" if str(file) == "-" else file
    columns = options.column, options.time, options.by
    # With --maxima the data are the peaks, so --head counts those and not the samples.
    maxima = getattr(options, "maxima", False)
    head = None if maxima else options.head
    if _is_table(options):
        variables = options.columns or [options.column]
        return read_columns(
            source, variables, options.covariate, *columns[1:], options.missing, head
        )
    values = getattr(options, "reading", None) or getattr(options, "series", None)
    alphabet = None if values or not system else system.alphabet
    # A learned map refuses symbols, so a file that spells them must not be read as long numbers.
    symbols = bool(alphabet) if system or values or maxima else None
    _, groups = read_all(
        source, *columns, symbols, alphabet, missing=options.missing, bits=options.bits, head=head
    )
    return groups


def data_to_fit(options: Namespace, given: Any, system: System | None) -> Any:
    """What `estimate` is to take of a file, or of a series that `read_groups` has read."""
    is_file = isinstance(given, str | Path)
    series = read_groups(options, given, system)[None] if is_file else given
    if system is None:
        return series if _is_table(options) else steps_of(series, options.maxima, head=options.head)
    if options.reading:
        timed = steps_of(series, options.maxima, head=options.head)
        source = str(given) if is_file else "the series"
        return timed.with_values(system.reading.check(timed.values, source))
    if not options.series:
        return series
    threshold = options.threshold
    if options.cuts not in (None, "auto"):
        if threshold is not None:
            raise ValueError("--cuts and --threshold both say where to cut the series. Give one.")
        threshold = options.cuts
    if options.maxima and options.head:
        return return_map(steps_of(series, True, head=options.head), threshold)
    return return_map(series, threshold, maxima=options.maxima)


def sites_to_pool(options: Namespace) -> dict[Any, Any]:
    """The series of each file, or of each group in each file, by name."""
    sites = {}
    for file in options.files:
        for key, series in read_groups(options, file, None).items():
            name = file if key is None else key if len(options.files) == 1 else f"{file}: {key}"
            sites[name] = data_to_fit(options, series, None)
    return sites
