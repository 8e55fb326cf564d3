"""The command line's grammar. It imports nothing heavy, so help and refusals are quick."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from pmsym import __version__
from pmsym._internals import accept_negative_numbers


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


_REAL = _number("a number", lambda value: True)
_NOISE = ("a number that is not negative", lambda value: value >= 0)


def _reals(text: str) -> list[float]:
    return [_REAL(part) for part in text.split(",")]


def _add_system(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--map",
        default="quadratic",
        help="quadratic (default), logistic, tent, power:P, cubic, chebyshev, henon, or "
        "FILE.py:NAME for a map of your own",
    )
    parser.add_argument(
        "--cuts",
        type=_reals,
        metavar="A,B,..",
        help="where the symbol changes (default: where the map turns)",
    )


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--column", metavar="NAME", help="a table's column, by name or number from 1"
    )
    _add_system(parser)
    parser.add_argument(
        "--first-symbol", type=_whole(0), metavar="B", help="the symbol of y0, if known"
    )
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else")


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("files", nargs="+", metavar="FILE", help="symbols; - for standard input")
    fit.add_argument("--seed", type=_whole(0), metavar="N", help="makes the fit repeatable")
    fit.add_argument(
        "--sigma",
        type=_number(*_NOISE, auto=True),
        metavar="S",
        help="the noise of each step: a number, 0 for the exact posterior, or auto (default: "
        "negligible)",
    )
    fit.add_argument(
        "--flip-rate",
        type=_number("a probability below 0.5", lambda value: 0 <= value < 0.5, auto=True),
        default=0.0,
        metavar="P",
        help="the probability that a symbol is wrong, or auto",
    )
    fit.add_argument(
        "--out", metavar="DIR", help="save the result and a figure; a batch resumes from here"
    )
    _add_input(fit)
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
    effort.add_argument("--draws", type=_whole(4), metavar="N", help="draws in each of four chains")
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
    simulate.add_argument("--seed", type=_whole(0), metavar="N", help="seeds the noise")
    simulate.add_argument("--out", metavar="FILE", help="default: standard output")
    _add_system(simulate)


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
    _add_simulate(command("simulate", "write the symbols of a simulated orbit"))
    bounds = command("bounds", "give the range of the parameter that admits the symbols")
    bounds.add_argument("file", metavar="FILE", help="symbols; - for standard input")
    bounds.add_argument(
        "--digits", type=_whole(1), metavar="D", help="decimals to prove (default: 16)"
    )
    _add_input(bounds)
    reproduce = command("reproduce", "run the paper's experiment, and write its figures and tables")
    reproduce.add_argument("--out", default="figures", metavar="DIR", help="default: figures")
    reproduce.add_argument("--quick", action="store_true", help="use a twentieth of the iterations")
    reproduce.add_argument("--seed", type=_whole(0), default=0, metavar="N", help="default: 0")

    options = parser.parse_args(arguments)
    if (
        options.command == "fit"
        and not options.series
        and (options.maxima or options.threshold is not None)
    ):
        raise ValueError("--maxima and --threshold apply to a measured signal. Add --series.")
    return options
