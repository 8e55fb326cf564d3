"""The measurements as the tables of ``docs/benchmarks.md``."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

Figures = dict[str, Any]


def table(*rows: list[Any]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _number(x: float) -> str:
    return f"{x:,.0f}" if x >= 20 else f"{x:.1f}" if x >= 5 else f"{x:.2f}"


def _cost(figures: Figures) -> list[str]:
    return [f"{figures['seconds']:.1f}", f"{figures['megabytes']:,.0f}"]


def _rate(run: Figures) -> float:
    # A frozen chain has no ESS. Each of the four starts is credited as one draw.
    return max(run["ess"], 4) / run["seconds"]


def _runs(runs: list[Figures], key: str, ours: str, headings: tuple[str, str, str]) -> str:
    """Set each run against that of the sampler `ours` with the same value of `key`.

    On the paper's symbols, which are told apart by σ, pmsym's own speed has a table of its own.
    """
    own, rows = {run[key]: run for run in runs if run["sampler"] == ours}, []
    for run in [run for run in runs if key != "sigma" or run["sampler"] != ours]:
        lead = _number(_rate(own[run[key]]) / _rate(run))
        fault = "not converged" if run.get("agrees", True) else "not converged, mean off"
        rows.append(
            [
                run[key],
                run["sampler"],
                f"{run['seconds']:.1f}",
                f"{run['ess']:,.0f}",
                "frozen" if run["r_hat"] is None else f"{run['r_hat']:.3f}",
                _number(_rate(run)) if run["converged"] else fault,
                lead if run["converged"] and own[run[key]]["converged"] else f"({lead})",
            ]
        )
    return table([*headings[:2], "seconds", "ESS", "R-hat", "ESS/s", headings[2]], *rows)


def _samplers(runs: list[Figures]) -> str:
    def row(run: Figures) -> list[Any]:
        figures = f"{run['seconds']:.1f}", f"{run['ess']:,.0f}", f"{run['r_hat']:.3f}"
        return [run["sigma"], *figures, _number(_rate(run)), f"{run['share']:.0%}"]

    return table(["σ", "seconds", "ESS", "R-hat", "ESS/s", "the kernels' share"], *map(row, runs))


def _values(runs: list[Figures]) -> str:
    tuned = [(run["case"], run["tuning"]) for run in runs if "tuning" in run]
    tunings = table(
        [
            "particle MH on",
            "particles",
            "sd of log-likelihood",
            "log-likelihood, and pmsym's",
            "ms a filter, and with stock densities",
            "iterations a chain",
            "accepted",
        ],
        *(
            [
                case,
                f"{t['particles']:,}",
                f"{t['sd']:.2f}",
                f"{t['log_likelihood']:.2f}, {t['pmsym_log_likelihood']:.2f}",
                f"{1e3 * t['filter_seconds']:.1f}, {1e3 * t['stock_filter_seconds']:.1f}",
                f"{t['iterations']:,}",
                f"{t['accepted']:.0%}",
            ]
            for case, t in tuned
        ),
    )
    return _runs(runs, "case", "pmsym", ("case", "sampler", "pmsym's lead")) + "\n" + tunings


def _value_lengths(rows: list[Figures]) -> str:
    def cost(row: Figures, what: str) -> list[str]:
        seconds, megabytes = row[what]["seconds"], row[what]["megabytes"]
        return [f"{seconds:.3g}", _number(1e6 * seconds / row["n"]), _number(megabytes)]

    rest = ["µs a value", "MB"]
    return table(
        ["case", "n", "likelihood: seconds", *rest, "states: seconds", *rest],
        *([r["case"], f"{r['n']:,}", *cost(r, "likelihood"), *cost(r, "states")] for r in rows),
    )


def _kernels(k: Figures) -> str:
    def versus(ours: str, other: str, what: str) -> list[str]:
        return [f"{k[ours]:.1f}", f"{what}: {k[other]:.1f}", f"{k[other] / k[ours]:.2f}"]

    k = {**k, "two roots": 2 * k["root throughput"]}
    return table(
        ["kernel", "ns a site", "compared with (ns)", "speed relative to that"],
        ["slice sweep", *versus("sweep", "plain sweep", "a plain scalar numba sweep")],
        ["slice sweep, a chain on each of two cores", *versus("sweep on two", "sweep", "one core")],
        ["strengths", *versus("strengths", "plain strengths", "a plain scalar numba loop")],
        ["likelihood's backward pass, 32 θ in lanes", *versus("lanes", "one lane", "one θ")],
        ["the same", *versus("lanes", "two roots", "its two vector square roots alone")],
        [
            "sampler's backward pass, one θ",
            *versus("carry", "root latency", "one dependent root and sum"),
        ],
        ["sampler's backward pass, 16 θ in lanes", *versus("tries", "carry", "one θ")],
    ) + (
        f"\nThe assembly holds {k['sweep roots']:.0f} vector square roots in the sweep, "
        f"{k['lanes roots']:.0f} in the likelihood and {k['tries roots']:.0f} in the sampler's\n"
        f"lanes, and {k['strengths products']:.0f} vector products in the strengths.\n"
    )


def _noisy(k: Figures) -> str:
    counts = k["instructions"]
    return table(
        [
            "noise",
            "the filter: ns a symbol",
            "noise-free passes",
            "the whole call: passes",
            "panels",
            "nodes",
            "arithmetic alone (ns)",
        ],
        *(
            [
                name,
                f"{case['kernel']:,.0f}",
                _number(case["kernel"] / k["pass"]),
                _number(case["time"] / k["pass"]),
                *(_number(case[key]) for key in ("panels", "nodes", "arithmetic")),
            ]
            for name, case in k["cases"].items()
        ),
    ) + (
        f"\nA noise-free pass takes {k['pass']:.1f} ns a symbol. The assembly of `run_filter` "
        f"holds {counts['filter']} vector sums and\nproducts, of which the loops of `convolve` "
        f"have {counts['convolve']}.\n"
        f"`convolve` takes {k['convolve']:.1f} ns a node, and its arithmetic alone "
        f"{k['convolve arithmetic']:.1f} ns.\n"
    )


def _custom(figures: Figures) -> str:
    likelihood = table(
        ["`log_likelihood`", "built in (ns)", "custom (ns)", "ratio"],
        *(
            [case, *map(_number, (t["built in"], t["custom"], t["custom"] / t["built in"]))]
            for case, t in figures["likelihood"].items()
        ),
    )
    headings = "σ", "map", "the built-in map's lead"
    return likelihood + "\n" + _runs(figures["runs"], "sigma", "built in", headings)


def _fits(figures: Figures) -> str:
    default, rows = figures["later"], [["`fit`, first run", *_cost(figures["first"]), "", ""]]
    for option, cost in {"": default, **figures["options"]}.items():
        name, ratio = f"fit {option}".strip(), cost["seconds"] / default["seconds"]
        rows.append([f"`{name}`", *_cost(cost), f"{cost['slowest']:.1f}", f"{ratio:.2f}"])
    return table(["command", "seconds", "MB", "slowest", "times the default's"], *rows)


def _batches(figures: Figures) -> str:
    seconds = (f"{figures[key]:.1f}" for key in ("one_core_seconds", "two_core_seconds"))
    speed = table(
        ["fits", "seconds on one core", "on two", "speed-up"],
        [figures["sequences"], *seconds, f"{figures['speedup']:.2f}"],
    )
    memory = table(
        ["route", "fits", "worker's MB before", "growth (MB)"],
        *(
            [route, f"{m['fits']:,}", f"{m['megabytes']:,.0f}", f"{m['growth_megabytes']:.1f}"]
            for route, m in figures["memory"].items()
        ),
    )
    return f"{speed}\n{memory}"


def _states(figures: Figures) -> str:
    rivals = table(
        ["data", "ESS/s", "R-hat", "by hand: ESS/s", "R-hat", "pmsym's lead"],
        *(
            [
                name,
                *(cell for run in runs for cell in (_number(_rate(run)), f"{run['r_hat']:.3f}")),
                _number(_rate(runs[0]) / _rate(runs[1])),
            ]
            for name, runs in figures["rivals"].items()
        ),
    )
    lengths = ([f"{int(n):,}", f"{cost:,.0f}"] for n, cost in figures["lengths"].items())
    return f"{rivals}\n{table(['counts', 'µs a gradient'], *lengths)}"


def _learned(figures: Figures) -> str:
    short = table(
        ["50 values of", "noise", "seconds", "times the paper's fit", "converged"],
        *(
            [
                r["name"],
                r["noise"],
                f"{r['seconds']:.1f}",
                f"{r['ratio']:.2f}",
                "yes" if r["converged"] else "no",
            ]
            for r in figures["short"]
        ),
    )
    long = table(["n", "seconds", "MB"], *([f"{r['n']:,}", *_cost(r)] for r in figures["long"]))
    nuts = table(
        ["sampler", "seconds", "ESS", "ESS/s"],
        *(
            [k, f"{r['seconds']:.1f}", f"{r['ess']:,.0f}", _number(_rate(r))]
            for k, r in figures["nuts"].items()
        ),
    )
    return f"{short}\n{long}\n{nuts}"


def _lengths(rows: list[Figures]) -> str:
    return table(
        ["n", "seconds", "MB", "median error of θ's mean", "sequences"],
        *([f"{r['n']:,}", *_cost(r), f"{r['error']:.1e}", r["sequences"]] for r in rows),
    )


#: A key of ``results.json`` is also the name of its marks in the page.
TABLES: dict[str, Callable[[Any], str]] = {
    "machine": lambda text: text + "\n",
    "samplers": _samplers,
    "peers": lambda runs: _runs(runs, "sigma", "pmsym", ("σ", "sampler", "pmsym's lead")),
    "values": _values,
    "value lengths": _value_lengths,
    "kernels": _kernels,
    "noisy": _noisy,
    "custom": _custom,
    "fits": _fits,
    "cases": lambda cases: table(
        ["command", "seconds", "MB"], *([name, *_cost(cost)] for name, cost in cases.items())
    ),
    "checks": lambda cases: table(
        ["data", "seconds", "the checks add"],
        *(
            [
                name,
                f"{own['seconds']:.1f}",
                f"{own['checks'] / (own['seconds'] - own['checks']):.0%}",
            ]
            for name, own in cases.items()
        ),
    ),
    "states": _states,
    "learned": _learned,
    "batches": _batches,
    "lengths": _lengths,
}


def write(figures: Figures, page: Path) -> None:
    """Replace what stands between the marks of each of these figures."""
    text = page.read_text(encoding="utf-8")
    for name, own in figures.items():
        if not (found := re.search(f"(?s)<!-- {name} -->\n(.*?)<!-- end -->", text)):
            raise ValueError(f"{page} has no marks for the table {name!r}.")
        text = text[: found.start(1)] + TABLES[name](own) + text[found.end(1) :]
    page.write_text(text, encoding="utf-8")
