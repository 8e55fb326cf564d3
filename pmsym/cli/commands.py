"""What each command does. Input is read and checked before anything slow is imported."""

import contextlib
import functools
import json
import logging
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pmsym._common import FitWarning, output_folder, replacing, status_line
from pmsym.cli.arguments import LEARNED_OPTIONS, READING_OPTIONS
from pmsym.cli.inputs import data_to_fit, read_groups, sites_to_pool
from pmsym.files.tokens import check_count
from pmsym.maps import Map
from pmsym.maps.catalogue import named_map
from pmsym.readings import Partition, Reading
from pmsym.readings.catalogue import READINGS
from pmsym.system import System

if TYPE_CHECKING:
    import pandas as pd

    from pmsym.results.result import Result


def fit(options: Namespace) -> int:
    """Fit one file or several."""
    system = None if options.learned else _system(options)
    if system and options.series and not (options.cuts or options.reading) and system.alphabet > 2:
        raise ValueError(
            f"One threshold gives two symbols, and this map has {system.alphabet}. Give --cuts."
        )
    settings = {k: getattr(options, k) for k in ("sigma", "flip_rate", "draws", "tune", "cores")}
    settings |= _parts(system) if system else _learned_parts(options)
    # Only what is given goes in, since a batch refits every sequence whose settings have changed.
    optional = {key: getattr(options, key) for key in ("keep_orbit", "chains", "robust", "y0")}
    optional |= {"readout_noise": options.readout_noise or None}
    optional |= {
        "reading": _reading(options, system.map if system else None),
        "ranges": dict(options.range) or None,
    }
    settings |= {key: setting for key, setting in optional.items() if setting is not None}
    if options.keep_orbit and not options.out:
        warnings.warn("--keep-orbit has no effect without --out, which saves it.", stacklevel=1)
    if (len(options.files) > 1 or options.by) and not options.pooled:
        return _fit_many(options, settings, system)
    if options.forecast and system and system.map.order > 1:
        settings["keep_orbit"] = True
    with _reading_from(options.files[0]):
        data = (
            sites_to_pool(options)
            if options.pooled
            else data_to_fit(options, options.files[0], system)
        )
    folder = options.out and output_folder(options.out)
    with _progress() as shown:
        from pmsym.workflow.assembly import fixed_seed
        from pmsym.workflow.backtest import backtest
        from pmsym.workflow.estimate import estimate

        # The backtest goes first, since it may refuse the map.
        seed = fixed_seed(options.seed)
        table = backtest(data, random_seed=seed, **settings) if options.backtest else None
        result = estimate(data, seed, progressbar=shown, **settings)
    _print(result, table, options)
    if folder:
        with _progress("Saving the result and its figures"):
            saved = [str(folder / name) for name in _save(result, table, folder, options.forecast)]
        if not options.json:
            print(f"\nSaved {' and '.join(saved)}.")
    return 0


def _print(result: "Result", table: "pd.DataFrame | None", options: Namespace) -> None:
    from pmsym.analysis import backtests, forecasts
    from pmsym.results.learned_report import made_up_futures
    from pmsym.results.report import backtest_text, forecast_text
    from pmsym.results.table import wrapped

    forecast = None
    if options.forecast:
        with _progress("Forecasting"):
            drawn = result.forecast(max(options.forecast, forecasts.OUTLOOK))
        quoted = result.quoted
        forecast = forecasts.digest_of(quoted, drawn, options.forecast)
        # The report and the table must not give one datum two forecasts.
        result.outlook = forecasts.digest_of(quoted, drawn, forecasts.OUTLOOK)
    report, text = result.to_dict(), str(result.summary())
    if table is not None:
        report["backtest"] = backtests.digest(table, table.attrs["start"])
        noun = "steps" if result.quoted.thinning else result.noun
        steps = "rows" if result.variables else noun
        text += f"\n\n{backtest_text(report['backtest'], noun, steps)}"
    if forecast:
        report["forecast"] = forecast
        nouns = report["data"].get("variables", {})
        text += f"\n\n{forecast_text(forecast, result.noun, nouns)}"
        text += "".join(f"\n\n{wrapped(x)}" for x in made_up_futures(report, options.forecast))
    print(json.dumps(report, indent=2) if options.json else text, flush=True)


def _save(
    result: "Result", table: "pd.DataFrame | None", folder: Path, steps: int | None
) -> list[str]:
    """Write the result, its figures and any backtest, and return the files' names."""
    from pmsym import plots
    from pmsym.plots.page import backtest_page
    from pmsym.plots.style import save
    from pmsym.results.batch_table import write_csv

    result.save(folder / "result.nc")
    figures = {"overview.png": plots.overview(result, steps=steps)}
    figures |= {"search.png": plots.search(result)} if result.levels else {}
    if table is not None:
        figures["backtest.png"] = backtest_page(table)
        write_csv(table.reset_index(), folder / "backtest.csv", ["site", "variable"])
    for name, figure in figures.items():
        save(figure, folder / name)
    names = ["result.nc", *figures]
    return names if table is None else [*names, "backtest.csv"]


def _fit_many(options: Namespace, settings: dict[str, Any], system: System | None) -> int:
    from pmsym.results.batch_table import batch_text
    from pmsym.workflow.batches.run import fit_all

    sequences: Any = [Path(file) for file in options.files]
    if options.by:
        sequences = {
            f"{file}: {key}" if len(options.files) > 1 else key: series
            for file in options.files
            for key, series in read_groups(options, file, system).items()
        }
    with _progress():
        read = functools.partial(data_to_fit, options, system=system)
        reports = fit_all(sequences, None, options.seed, options.out, settings, read)
    print(json.dumps(reports, indent=2) if options.json else batch_text(reports))
    return int(any("error" in report for report in reports))


def simulate(options: Namespace) -> int:
    """Write simulated symbols, a hundred to a line, or values, one to a line."""
    from pmsym.system import simulation

    system = _system(options)
    reading = _reading(options, system.map)
    check_count(options.n, "The sequence asked for")
    theta, y0 = (np.squeeze(values).tolist() for values in (options.theta, options.y0))
    faults = {key: getattr(options, key) for key in ("flip_rate", "readout_noise", "missing_rate")}
    if options.seed is not None and not (options.sigma or reading or any(faults.values())):
        warnings.warn("--seed has no effect, since nothing here is random.", stacklevel=1)
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        parts: Any = faults | {"map": system.map, "partition": system.partition, "reading": reading}
        data = simulation.simulate(theta, y0, options.n, options.sigma, options.seed, **parts).data
    header = f"# {system.map.name} map, theta = {theta}, y0 = {y0}, sigma = {options.sigma}"
    stated = {"cuts": options.cuts, **faults, "reading": reading}
    header += "".join(f", {key} = {setting}" for key, setting in stated.items() if setting)
    if reading:
        form = ".0f" if reading.discrete else ".17g"
        rows = ["NaN" if math.isnan(z) else format(z, form) for z in data.tolist()]
    else:
        separator = "" if system.alphabet <= 10 else " "
        spelling = np.array([*map(str, range(system.alphabet)), "?"])
        codes = np.nan_to_num(data, nan=-1).astype(np.int8)
        rows = [
            separator.join(spelling[codes[k : k + 100]].tolist()) for k in range(0, len(codes), 100)
        ]
    text = "\n".join([header, *rows, ""])
    if options.out in (None, "-"):
        sys.stdout.write(text)
    else:
        with replacing(options.out) as scratch:
            scratch.write_text(text, encoding="utf-8")
    return 0


def bounds(options: Namespace) -> int:
    """Print the admissible range: proved where that can be done, and else in floating point."""
    from pmsym.likelihood import admissible_range
    from pmsym.likelihood.exact.certified import provable

    system = _system(options)
    if options.by:
        raise ValueError("bounds takes one series. Leave --by out.")
    with _reading_from(options.file):
        symbols = read_groups(options, options.file, system)[None].to_numpy()
    digits = options.digits or (16 if provable(system) else None)
    with _progress("Bounding the parameter"):
        ends = admissible_range(symbols, digits, **_parts(system))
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


def _reading(options: Namespace, map: Map | None) -> Any:
    """The observation model that --reading and its options describe; or a list of them, or None."""
    if not (kinds := getattr(options, "reading", None)):
        return None
    readings = [_named_reading(kind, options, map) for kind in kinds.split(",")]
    return readings if len(readings) > 1 else readings[0]


def _named_reading(kind: str, options: Namespace, map: Map | None) -> Reading:
    given = {name: getattr(options, name) for name in READING_OPTIONS[kind]}
    settings = READING_OPTIONS[kind] | {name: x for name, x in given.items() if x is not None}
    if kind.endswith("lognormal") and options.command == "fit" and map and map.logarithmic:
        settings["scale"] = settings["scale"] or "auto"
    unknown = [name for name, setting in settings.items() if setting == "auto"]
    if unknown and options.command != "fit":
        raise ValueError(f"To simulate a {kind} reading, give --{unknown[0]}.")
    return READINGS[kind](**{name: x for name, x in settings.items() if x is not None})


def _system(options: Namespace) -> System:
    partition = options.cuts if options.cuts in (None, "auto") else Partition(options.cuts)
    map = named_map(options.map)
    first = getattr(options, "first_symbol", None)
    return System(map, partition, first, reading=_reading(options, map))


def _parts(system: System) -> dict[str, Any]:
    return {"map": system.map, "partition": system.partition, "first_symbol": system.first_symbol}


def _learned_parts(options: Namespace) -> dict[str, Any]:
    from pmsym.learned.map import LearnedMap

    lags = options.map.partition(":")[2]
    if lags and not lags.isdigit():
        raise ValueError(f"Give the lags as a whole number, such as learned:4, not {options.map}.")
    stated = {name: x for name in LEARNED_OPTIONS if (x := getattr(options, name)) is not None}
    parts = {
        "map": LearnedMap(int(lags) if lags else None, **stated),
        "covariates": options.covariate or None,
    }
    return parts | {"partition": options.cuts, "first_symbol": options.first_symbol}


@contextlib.contextmanager
def _progress(stage: str = "Loading") -> Iterator[bool]:
    """Show the stages on standard error if that is a terminal, and keep standard output clean."""
    with contextlib.redirect_stdout(sys.stderr), status_line():
        logging.getLogger("pmsym").info(stage)
        yield sys.stderr.isatty()


def _reading_from(file: str) -> contextlib.AbstractContextManager[Any]:
    # Whoever types the data at the terminal needs it to themselves.
    return contextlib.nullcontext() if file == "-" else _progress("Reading the data")
