"""The command line's grammar. It imports nothing heavy, so help and refusals are quick."""

import argparse
import csv
import glob
import itertools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from pmsym import __version__
from pmsym._compat.argparse import accept_negative_numbers


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        accept_negative_numbers(self)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def _number(
    wanted: str, valid: Callable[[float], bool], kind: type = float, auto: bool = False
) -> Callable[[str], Any]:
    """An argparse type for a `valid` finite number, and with `auto` for that word too."""
    expected = f"{wanted} or auto" if auto else wanted

    def convert(text: str) -> Any:
        if auto and text == "auto":
            return text
        try:
            if math.isfinite(value := kind(text)) and valid(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"must be {expected}, not {text!r}")

    return convert


def _whole(least: int) -> Callable[[str], Any]:
    return _number(f"a whole number from {least} up", lambda value: value >= least, int)


def _or_none(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    """The same type, with False for a word that turns the setting off, and "auto" as it is."""
    words: dict[str, Any] = dict.fromkeys(("none", "off", "no", "0"), False) | {"auto": "auto"}
    return lambda text: words[text.lower()] if text.lower() in words else convert(text)


#: The options that are settings of a `LearnedMap`.
LEARNED_OPTIONS = ("season", "trend", "thin")
#: Each reading's parameters, and their defaults in a fit; None leaves that to the reading.
READING_OPTIONS: dict[str, dict[str, Any]] = {
    "normal": {"sd": "auto", "offset": 0.0, "gain": None},
    "lognormal": {"sd": "auto", "scale": None},
    "censored-lognormal": {"sd": "auto", "scale": None, "limit": None},
    "poisson": {"scale": "auto"},
    "negative-binomial": {"scale": "auto", "alpha": "auto"},
}
_BIT_ORDERS = ("big", "little")
_REAL = _number("a number", lambda value: True)
_NOISE = ("a number that is not negative", lambda value: value >= 0)


def _reals(text: str) -> list[float]:
    return [_REAL(part) for part in text.split(",")]


def _codes(text: str) -> list[str]:
    return text.split(",")


def _names(text: str) -> list[str]:
    """Names with commas between them. One that holds a comma is quoted, as in a CSV file."""
    names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    if not all(names) or not names:
        raise argparse.ArgumentTypeError(f"must be names such as hare,lynx, not {text!r}")
    return names


def _readings(text: str) -> str:
    """A reading's name, or one for each of several columns."""
    if not set(text.split(",")) <= set(READING_OPTIONS):
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r} (choose from {', '.join(READING_OPTIONS)})"
        )
    return text


def _range(text: str) -> tuple[str, tuple[float, ...]]:
    name, _, ends = text.partition("=")
    if ends.count(",") != 1:
        raise argparse.ArgumentTypeError(f"must be like sigma=0.01,3, not {text!r}")
    return name.replace("-", "_"), tuple(_reals(ends))


def _option(parser: Any, flag: str, kind: Any, metavar: str | None, help: str, **more: Any) -> None:
    parser.add_argument(flag, type=kind, metavar=metavar, help=help, **more)


def _switch(parser: Any, flag: str, help: str, **more: Any) -> None:
    parser.add_argument(flag, help=help, **{"action": "store_true", **more})


def _add_system(parser: argparse.ArgumentParser, auto: bool = False) -> None:
    def cuts(text: str) -> Any:
        return text if auto and text == "auto" else _reals(text)

    maps = "logistic, tent, power:P, cubic, chebyshev, henon, ricker, skew-tent, shift, "
    maps += "multiplier"
    if auto:
        maps += ", learned or learned:LAGS if it is not known"
    help = f"quadratic (default), {maps}, or FILE.py:NAME for a map of your own"
    _option(parser, "--map", str, None, help, default="quadratic")
    help = "where the symbol changes"
    if auto:
        help += ", or auto for one unknown cut"
    _option(parser, "--cuts", cuts, "A,B,..", f"{help} (default: where the map turns)")


def _add_reading(parser: argparse.ArgumentParser, auto: bool) -> None:
    """Add the faults of symbols, and the other readings. With `auto`, each may be inferred."""
    either = ", or auto" if auto else ""
    inferred = " (default: auto)" if auto else ""
    positive = _number("a positive number", lambda value: value > 0, auto=auto)
    real = _number("a number", lambda value: True, auto=auto)
    rate = _number("a probability below 0.5", lambda value: 0 <= value < 0.5, auto=auto)
    help = f"the probability that a symbol is wrong{either}"
    _option(parser, "--flip-rate", rate, "P", help, default=0.0)
    help = f"the sd of noise that is added before the threshold{either}"
    _option(parser, "--readout-noise", _number(*_NOISE, auto=auto), "S", help, default=0.0)
    group = parser.add_argument_group("values and counts")
    help = f"how a state becomes a datum: {', '.join(READING_OPTIONS)}"
    _option(group, "--reading", _readings, None, help + "; A,B for each of --columns" * auto)
    _option(group, "--sd", positive, None, f"a normal or lognormal reading's noise{inferred}")
    _option(group, "--offset", real, None, f"a normal reading's offset{either} (default: 0)")
    _option(group, "--gain", real, None, f"a normal reading's gain{either} (default: 1)")
    help = " (default: auto for counts and for Ricker's map, else 1)" if auto else ""
    _option(group, "--scale", positive, None, f"the typical datum for a state of 1{help}")
    _option(group, "--alpha", positive, None, f"a negative binomial's shape{inferred}")
    help = "a censored lognormal's limit of detection, below which a datum is recorded as 0"
    _option(group, "--limit", _number("a positive number", lambda value: value > 0), None, help)


def _add_columns(parser: argparse.ArgumentParser) -> None:
    help = "a column, by name or number from 1; or Sheet!NAME, or an array"
    _option(parser, "--column", str, "NAME", help)
    help = "the clock, by which the rows are sorted; year,month for several columns"
    _option(parser, "--time", str, "NAME", help)
    _option(parser, "--by", str, "NAME", "the column that tells several series apart")
    help = "what marks a missing value, such as -1 or n.d.; A,B for several; may be repeated"
    _option(parser, "--missing", _codes, "CODE", help, action="extend")
    help = "unpack each byte into eight symbols, from its highest bit (big, default) or its lowest"
    _option(parser, "--bits", str, None, help, nargs="?", choices=_BIT_ORDERS)
    _option(parser, "--head", _whole(1), "N", "take only the first N data of each series")
    _switch(parser, "--json", "print JSON, and nothing else")


def _add_input(parser: argparse.ArgumentParser, auto: bool = False) -> None:
    _add_columns(parser)
    _add_system(parser, auto)
    _option(parser, "--first-symbol", _whole(0), "B", "the symbol of y0, if known")


def _add_fit(fit: argparse.ArgumentParser) -> None:
    _option(fit, "files", str, "FILE", "the data; - for standard input", nargs="+")
    _option(fit, "--seed", _whole(0), "N", "makes the fit repeatable")
    help = "the noise of each step: a number, 0 for the exact posterior, or auto"
    help += " (default: negligible; auto with --reading)"
    _option(fit, "--sigma", _number(*_NOISE, auto=True), "S", help)
    _option(fit, "--out", str, "DIR", "save the result and a figure; a batch resumes from here")
    _add_input(fit, auto=True)
    _add_reading(fit, auto=True)
    learned = fit.add_argument_group("a learned map")
    help = "several variables to fit together, with the links between them"
    _option(learned, "--columns", _names, "A,B,..", help, action="extend")
    _switch(learned, "--pooled", "let the series of --by, or of several files, share one map")
    help = "another column that it may read, or NAME:1 for that of the step before; may be repeated"
    _option(learned, "--covariate", str, "NAME", help, action="append", default=[])
    help = "the steps in a season, or none (default: by the calendar)"
    period = _number("a period of 2 steps or more, or none", lambda value: value >= 2)
    _option(learned, "--season", _or_none(period), "P", help)
    help = "let it read a linear trend (default: if the data show one)"
    _switch(learned, "--trend", help, action=argparse.BooleanOptionalAction)
    help = "the samples of a waveform in each step, or none (default: about a fifth of a cycle)"
    _option(learned, "--thin", _or_none(_whole(1)), "N", help)
    _option(fit, "--y0", _REAL, "Y", "the initial state, if it is known")
    help = "also give the answer that allows for faults (default: unless one is stated)"
    _switch(fit, "--robust", help, action=argparse.BooleanOptionalAction)
    _option(fit, "--forecast", _whole(1), "N", "forecast the next N data")
    _switch(fit, "--backtest", "fit two thirds of the data too, and predict each later datum")
    help = "other ends for the prior of something that is auto; may be repeated"
    _option(fit, "--range", _range, "NAME=A,B", help, action="append", default=[])
    series = fit.add_argument_group("measured signals")
    _switch(series, "--series", "the file holds real values")
    _switch(series, "--maxima", "use the signal's successive peaks")
    help = "1 from here up (default: the return map's turning point)"
    _option(series, "--threshold", _REAL, "X", help)
    effort = fit.add_argument_group("effort")
    _option(effort, "--draws", _whole(4), "N", "draws in each chain")
    _option(effort, "--chains", _whole(1), "N", "default: 4")
    _option(effort, "--tune", _whole(0), "N", "tuning draws before those")
    _option(effort, "--cores", _whole(1), "N", "the most cores to use")
    _switch(effort, "--keep-orbit", "save the orbit's draws, however long", default=None)


def _add_simulate(simulate: argparse.ArgumentParser) -> None:
    _option(simulate, "--theta", _reals, None, "the parameter; a,b for two", required=True)
    _option(simulate, "--y0", _reals, None, "the initial condition", required=True)
    simulate.add_argument("-n", "--n", type=_whole(1), default=1000, help="steps (default: 1000)")
    _option(simulate, "--sigma", _number(*_NOISE), "S", "noise (default: 0)", default=0.0)
    _option(simulate, "--seed", _whole(0), "N", "seeds the noise and the faults")
    _option(simulate, "--out", str, "FILE", "default: standard output")
    rate = _number("a probability below 1", lambda value: 0 <= value < 1)
    help = "the probability that a datum is lost"
    _option(simulate, "--missing-rate", rate, "P", help, default=0.0)
    _add_system(simulate)
    _add_reading(simulate, auto=False)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Read the arguments, or raise ValueError."""
    parser = _Parser(
        prog="pmsym", description="Recover a chaotic map's parameter from its symbols."
    )
    parser.add_argument("--version", action="version", version=f"pmsym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    _add_fit(command("fit", "give the posterior of the parameter and the initial condition"))
    _add_simulate(command("simulate", "write the symbols, values or counts of a simulated orbit"))
    bounds = command("bounds", "give the range of the parameter that admits the symbols")
    _option(bounds, "file", str, "FILE", "symbols; - for standard input")
    _option(bounds, "--digits", _whole(1), "D", "decimals to prove, up to 300 (default: 16)")
    _add_input(bounds)
    show = command("show", "say what would be read from a file, and list its other columns")
    _option(show, "file", str, "FILE", "the data; - for standard input")
    _add_columns(show)
    reproduce = command("reproduce", "run the paper's experiment, and write its figures and tables")
    _option(reproduce, "--out", str, "DIR", "default: figures", default="figures")
    _switch(reproduce, "--quick", "use a twentieth of the iterations")
    _option(reproduce, "--seed", _whole(0), "N", "default: 0", default=0)

    options = parser.parse_args(_with_bit_order(arguments))
    if options.command == "fit":
        options.files = [file for pattern in options.files for file in _expanded(pattern)]
    elif options.command in ("bounds", "show"):
        files = _expanded(options.file)
        if len(files) > 1:
            raise ValueError(
                f"{options.command} takes one file, and {options.file} matches {len(files):,}. "
                "Name one of them."
            )
        options.file = files[0]
    if options.command in ("fit", "simulate"):
        _refuse_conflicts(options)
    return options


def _with_bit_order(arguments: Sequence[str]) -> list[str]:
    """Spell out the default of a bare --bits, or argparse would take a file after it for one."""
    return [
        "--bits=big" if word == "--bits" and following not in _BIT_ORDERS else word
        for word, following in itertools.pairwise([*arguments, ""])
    ]


def _expanded(pattern: str) -> list[str]:
    """The files that a name stands for. Windows's shells leave a pattern to the program."""
    if glob.escape(pattern) == pattern or os.path.lexists(pattern):
        return [pattern]
    if files := sorted(glob.glob(pattern)):
        return files
    raise ValueError(f"No file matches {pattern}. Check the pattern, and the working folder.")


def _refuse_conflicts(options: argparse.Namespace) -> None:
    """Refuse an option that belongs to another kind of data."""
    readings = options.reading.split(",") if options.reading else []
    if len(readings) > 1 and len(readings) != len(getattr(options, "columns", None) or ()):
        raise ValueError("--reading takes one name, or one for each of --columns.")
    accepted = [name for reading in readings for name in READING_OPTIONS[reading]]
    for name in {name for known in READING_OPTIONS.values() for name in known} - set(accepted):
        if getattr(options, name) is not None:
            kinds = " or ".join(kind for kind, known in READING_OPTIONS.items() if name in known)
            raise ValueError(f"--{name} belongs to --reading {kinds}. Add that, or leave it out.")
    if "censored-lognormal" in readings and options.limit is None:
        raise ValueError("A censored lognormal needs its limit of detection. Give --limit.")
    if options.command == "simulate":
        return
    if options.reading and options.threshold is not None:
        raise ValueError("--threshold makes symbols, and --reading fits the values. Give one.")
    options.learned = options.map.lower().partition(":")[0] == "learned"
    if options.covariate and not options.learned:
        raise ValueError("Only a learned map reads covariates. Add --map learned.")
    for name in () if options.learned else LEARNED_OPTIONS:
        if getattr(options, name) is not None:
            raise ValueError(f"--{name} belongs to a learned map. Add --map learned.")
    for name in () if options.learned else ("columns", "pooled"):
        if getattr(options, name):
            raise ValueError(f"--{name} belongs to a learned map. Add --map learned.")
    if options.columns and (options.column or options.maxima or options.bits):
        raise ValueError(
            "--columns names all the variables, and takes no --column, --maxima or --bits."
        )
    several = len(options.files) > 1 or options.by
    if options.pooled and not several:
        raise ValueError("--pooled takes several series. Give --by, or several files.")
    if options.maxima and options.thin:
        raise ValueError("--maxima fits a signal's peaks, and --thin its waveform. Give one.")
    if options.learned and options.threshold is not None:
        raise ValueError("--threshold makes symbols, which fix no map's slopes. Leave it out.")
    if options.covariate and options.maxima:
        raise ValueError("--covariate takes a file with a row for each step, and no --maxima.")
    if options.covariate and options.bits:
        raise ValueError("--bits gives one series, which has no covariates. Leave one out.")
    signal = options.series or options.reading or options.learned
    if not signal and (options.maxima or options.threshold is not None):
        raise ValueError("--maxima and --threshold apply to a measured signal. Add --series.")
    for name in ("forecast", "backtest"):
        if getattr(options, name) and several and not options.pooled:
            raise ValueError(f"--{name} takes one file, and no --by. Fit them one at a time.")
