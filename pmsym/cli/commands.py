"""What each command does. Input is read and checked before anything slow is imported."""

import contextlib
import functools
import json
import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pmsym._files import output_folder, replacing
from pmsym.files.reader import read_series, read_symbols
from pmsym.files.tokens import check_count
from pmsym.maps.catalogue import named_map
from pmsym.readings import Partition
from pmsym.signals.return_maps import return_map
from pmsym.system import System


def fit(options: Namespace) -> int:
    """Fit one file or several."""
    system = _system(options)
    system.require_generating()
    if options.series and not options.cuts and system.alphabet > 2:
        raise ValueError(
            f"One threshold gives two symbols, and this map has {system.alphabet}. Give --cuts."
        )
    settings = {
        key: getattr(options, key) for key in ("sigma", "flip_rate", "draws", "tune", "cores")
    }
    settings |= {
        "map": system.map,
        "partition": system.partition,
        "first_symbol": system.first_symbol,
    }
    settings |= {"keep_orbit": True} if options.keep_orbit else {}
    if len(options.files) > 1:
        return _fit_many(options, settings)
    data = _read(options, options.files[0], system.alphabet)
    folder = options.out and output_folder(options.out)
    with _progress() as shown:
        from pmsym.pipeline.estimate import estimate

        result = estimate(data, options.seed, progressbar=shown, **settings)
    print(json.dumps(result.to_dict(), indent=2) if options.json else result.summary(), flush=True)
    if folder:
        from pmsym.plots import overview
        from pmsym.plots.style import save

        result.save(folder / "result.nc")
        save(overview(result), folder / "overview.png")
        if not options.json:
            print(f"\nSaved {folder / 'result.nc'} and {folder / 'overview.png'}.")
    return 0


def _fit_many(options: Namespace, settings: dict[str, Any]) -> int:
    from pmsym.pipeline.batch import fit_all
    from pmsym.results.batch_table import batch_text

    paths, read = [Path(file) for file in options.files], functools.partial(_read, options)
    with _progress():
        reports = fit_all(paths, None, options.seed, options.out, settings, read)
    print(json.dumps(reports, indent=2) if options.json else batch_text(reports))
    return int(any("error" in report for report in reports))


def simulate(options: Namespace) -> int:
    """Write simulated symbols, a hundred to a line."""
    from pmsym import simulation

    system = _system(options)
    check_count(options.n, "The sequence asked for")
    theta, y0 = (np.squeeze(values).tolist() for values in (options.theta, options.y0))
    arguments = theta, y0, options.n, options.sigma, options.seed
    symbols = simulation.simulate(*arguments, map=system.map, partition=system.partition).symbols
    header = f"# {system.map.name} map, theta = {theta}, y0 = {y0}, sigma = {options.sigma}"
    joint = "" if system.alphabet <= 10 else " "
    rows = (
        joint.join(map(str, symbols[k : k + 100].tolist())) for k in range(0, len(symbols), 100)
    )
    text = "\n".join([header + (f", cuts = {options.cuts}" if options.cuts else ""), *rows, ""])
    if options.out in (None, "-"):
        sys.stdout.write(text)
    else:
        with replacing(options.out) as scratch:
            scratch.write_text(text, encoding="utf-8")
    return 0


def bounds(options: Namespace) -> int:
    """Print the admissible range: proved where that can be done, and else in floating point."""
    from pmsym.likelihood import admissible_range
    from pmsym.likelihood.certified import provable

    system = _system(options)
    symbols = read_symbols(options.file, options.column, system.alphabet)
    digits = options.digits or (16 if provable(system) else None)
    ends = admissible_range(
        symbols,
        digits,
        map=system.map,
        partition=system.partition,
        first_symbol=system.first_symbol,
    )
    lower, upper = (format(end, "f" if digits else "") for end in ends)
    if options.json:
        # Strings, since a reader of JSON would round the digits away.
        report = {"n": len(symbols), "map": system.map.name, "admissible": [lower, upper]}
        print(json.dumps({**report, "proved": bool(digits)}, indent=2))
    else:
        how = "proved, rounded outwards" if digits else "in floating point, not proved"
        print(
            f"Admissible {next(iter(system.map.parameters))} ({how})\nlower {lower}\nupper {upper}"
        )
    return 0


def reproduce(options: Namespace) -> int:
    """Run the paper's experiment."""
    folder = output_folder(options.out)
    with _progress():
        from pmsym.paper.experiment import run_experiment
        from pmsym.paper.report import write_report

        text = write_report(run_experiment(options.quick, options.seed), folder)
    print(f"{text}\nThe figures and tables are in {folder}.")
    return 0


def _system(options: Namespace) -> System:
    partition = Partition(options.cuts) if options.cuts else None
    return System(named_map(options.map), partition, getattr(options, "first_symbol", None))


def _read(options: Namespace, file: str | Path, alphabet: int) -> Any:
    source = "-" if str(file) == "-" else file
    if not options.series:
        return read_symbols(source, options.column, alphabet)
    series = read_series(source, options.column)
    if not options.cuts:
        return return_map(series, options.threshold, maxima=options.maxima)
    if options.threshold is not None:
        raise ValueError("--cuts and --threshold both say where to cut the series. Give one.")
    values = return_map(series, options.cuts[0], maxima=options.maxima).values
    return np.where(np.isnan(values), np.nan, np.searchsorted(options.cuts, values, side="right"))


@contextlib.contextmanager
def _progress() -> Iterator[bool]:
    """Show the stages on standard error if that is a terminal, and keep standard output clean."""
    shown, logger = sys.stderr.isatty(), logging.getLogger("pmsym")
    handler = logging.StreamHandler(sys.stderr) if shown else logging.NullHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with contextlib.redirect_stdout(sys.stderr):
            logger.info("Loading; the first run also compiles, for about half a minute")
            yield shown
    finally:
        logger.removeHandler(handler)
