"""The command line's grammar. It imports nothing heavy, so help and refusals are quick."""

import argparse
import math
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
    def convert(text: str) -> Any:
        if auto and text == "auto":
            return text
        try:
            if math.isfinite(value := kind(text)) and valid(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}{' or auto' * auto}, not {text!r}")

    return convert


def _whole(least: int) -> Callable[[str], Any]:
    return _number(f"a whole number from {least} up", lambda value: value >= least, int)


#: Each reading's parameters, and their defaults in a fit.
READING_OPTIONS: dict[str, dict[str, Any]] = {
    "normal": {"sd": "auto", "offset": 0.0, "gain": 1.0},
    "lognormal": {"sd": "auto"},
    "poisson": {"scale": "auto"},
    "negative-binomial": {"scale": "auto", "alpha": "auto"},
}
_REAL = _number("a number", lambda value: True)
_NOISE = ("a number that is not negative", lambda value: value >= 0)


def _reals(text: str) -> list[float]:
    return [_REAL(part) for part in text.split(",")]


def _add_system(parser: argparse.ArgumentParser, auto: bool = False) -> None:
    parser.add_argument(
        "--map",
        default="quadratic",
        help="quadratic (default), logistic, tent, power:P, cubic, chebyshev, henon, ricker, "
        "skew-tent, shift, or FILE.py:NAME for a map of your own",
    )
    parser.add_argument(
        "--cuts",
        type=lambda text: text if auto and text == "auto" else _reals(text),
        metavar="A,B,..",
        help=f"where the symbol changes{', or auto for one unknown cut' * auto} (default: "
        "where the map turns)",
    )


def _add_reading(parser: argparse.ArgumentParser, auto: bool) -> None:
    """Add the faults of symbols, and the other readings. With `auto`, each may be inferred."""
    positive = _number("a positive number", lambda value: value > 0, auto=auto)
    real, either = _number("a number", lambda value: True, auto=auto), ", or auto" * auto
    parser.add_argument(
        "--flip-rate",
        type=_number("a probability below 0.5", lambda value: 0 <= value < 0.5, auto=auto),
        default=0.0,
        metavar="P",
        help=f"the probability that a symbol is wrong{either}",
    )
    parser.add_argument(
        "--readout-noise",
        type=_number(*_NOISE, auto=auto),
        default=0.0,
        metavar="S",
        help=f"the sd of noise that is added before the threshold{either}",
    )
    group = parser.add_argument_group("values and counts")
    group.add_argument("--reading", choices=READING_OPTIONS, help="how a state becomes a datum")
    inferred = " (default: auto)" * auto
    group.add_argument(
        "--sd", type=positive, help=f"a normal or lognormal reading's noise{inferred}"
    )
    group.add_argument(
        "--offset", type=real, help=f"a normal reading's offset{either} (default: 0)"
    )
    group.add_argument("--gain", type=real, help=f"a normal reading's gain{either} (default: 1)")
    group.add_argument("--scale", type=positive, help=f"a count's mean for a state of 1{inferred}")
    group.add_argument("--alpha", type=positive, help=f"a negative binomial's shape{inferred}")


def _add_input(parser: argparse.ArgumentParser, auto: bool = False) -> None:
    parser.add_argument(
        "--column",
        metavar="NAME",
        help="a column, by name or number from 1; or Sheet!NAME, or an array",
    )
    _add_system(parser, auto)
    parser.add_argument(
        "--first-symbol", type=_whole(0), metavar="B", help="the symbol of y0, if known"
    )
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else")


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("files", nargs="+", metavar="FILE", help="the data; - for standard input")
    fit.add_argument("--seed", type=_whole(0), metavar="N", help="makes the fit repeatable")
    fit.add_argument(
        "--sigma",
        type=_number(*_NOISE, auto=True),
        metavar="S",
        help="the noise of each step: a number, 0 for the exact posterior, or auto (default: "
        "negligible; auto with --reading)",
    )
    fit.add_argument(
        "--out", metavar="DIR", help="save the result and a figure; a batch resumes from here"
    )
    _add_input(fit, auto=True)
    _add_reading(fit, auto=True)
    fit.add_argument("--y0", type=_REAL, metavar="Y", help="the initial state, if it is known")
    fit.add_argument(
        "--robust",
        action=argparse.BooleanOptionalAction,
        help="also give the answer that allows for faults (default: unless one is stated)",
    )
    fit.add_argument("--forecast", type=_whole(1), metavar="N", help="forecast the next N data")
    series = fit.add_argument_group("measured signals")
    series.add_argument("--series", action="store_true", help="the file holds real values")
    series.add_argument("--maxima", action="store_true", help="use the signal's successive peaks")
    series.add_argument(
        "--threshold",
        type=_REAL,
        metavar="X",
        help="1 from here up (default: the return map's turning point)",
    )
    effort = fit.add_argument_group("effort")
    effort.add_argument("--draws", type=_whole(4), metavar="N", help="draws in each chain")
    effort.add_argument("--chains", type=_whole(1), metavar="N", help="default: 4")
    effort.add_argument("--tune", type=_whole(0), metavar="N", help="tuning draws before those")
    effort.add_argument("--cores", type=_whole(1), metavar="N", help="the most cores to use")
    effort.add_argument(
        "--keep-orbit",
        action="store_true",
        default=None,
        help="save the orbit's draws, however long",
    )


def _add_simulate(simulate: argparse.ArgumentParser) -> None:
    simulate.add_argument("--theta", type=_reals, required=True, help="the parameter; a,b for two")
    simulate.add_argument("--y0", type=_reals, required=True, help="the initial condition")
    simulate.add_argument("-n", "--n", type=_whole(1), default=1000, help="steps (default: 1000)")
    simulate.add_argument(
        "--sigma", type=_number(*_NOISE), default=0.0, metavar="S", help="noise (default: 0)"
    )
    simulate.add_argument(
        "--seed", type=_whole(0), metavar="N", help="seeds the noise and the faults"
    )
    simulate.add_argument("--out", metavar="FILE", help="default: standard output")
    simulate.add_argument(
        "--missing-rate",
        type=_number("a probability below 1", lambda value: 0 <= value < 1),
        default=0.0,
        metavar="P",
        help="the probability that a datum is lost",
    )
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
    bounds.add_argument("file", metavar="FILE", help="symbols; - for standard input")
    bounds.add_argument(
        "--digits", type=_whole(1), metavar="D", help="decimals to prove, up to 300 (default: 16)"
    )
    _add_input(bounds)
    reproduce = command("reproduce", "run the paper's experiment, and write its figures and tables")
    reproduce.add_argument("--out", default="figures", metavar="DIR", help="default: figures")
    reproduce.add_argument("--quick", action="store_true", help="use a twentieth of the iterations")
    reproduce.add_argument("--seed", type=_whole(0), default=0, metavar="N", help="default: 0")

    options = parser.parse_args(arguments)
    if options.command in ("fit", "simulate"):
        _refuse_strays(options)
    return options


def _refuse_strays(options: argparse.Namespace) -> None:
    """Refuse an option that belongs to another kind of data."""
    own = READING_OPTIONS.get(options.reading, {})
    for name in {name for known in READING_OPTIONS.values() for name in known} - set(own):
        if getattr(options, name) is not None:
            kinds = " or ".join(kind for kind, known in READING_OPTIONS.items() if name in known)
            raise ValueError(f"--{name} belongs to --reading {kinds}. Add that, or leave it out.")
    if options.command == "simulate":
        return
    if options.reading and options.threshold is not None:
        raise ValueError("--threshold makes symbols, and --reading fits the values. Give one.")
    if not (options.series or options.reading) and (
        options.maxima or options.threshold is not None
    ):
        raise ValueError("--maxima and --threshold apply to a measured signal. Add --series.")
    if options.forecast and len(options.files) > 1:
        raise ValueError("--forecast takes one file. Fit them one at a time.")
