"""The measurements as tables, one for each question."""

import re
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Figures = dict[str, Any]
PAGES = [Path(__file__).parents[1] / name for name in ("docs/benchmarks.md", "CONTRIBUTING.md")]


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


def _panel(results: Figures) -> str:
    def cells(row: Figures) -> list[str]:
        name = row["name"] + " (not converged)" * (not row["converged"])
        return [name, f"{row['seconds']:.1f}", f"{row['ratio']:.1f}"]

    def span(rows: list[Figures]) -> str:
        ratios = [row["ratio"] for row in rows]
        return (
            f"from {min(ratios):.1f} to {max(ratios):.1f} times the paper's, with a median of "
            f"{statistics.median(ratios):.2f}, and {sum(x['converged'] for x in rows)} converged"
        )

    rows = results["panel"]
    return table(["fit", "seconds", "times the paper's"], *map(cells, rows)) + (
        f"\nThese {len(rows)} fits take {span(rows)}.\n"
    )


def _seconds(row: Figures) -> str:
    return f"{row['seconds']:.1f}" + " (not converged)" * (not row["converged"])


def _learned(results: Figures) -> str:
    before, now = (results["learned"]["panel"][key] for key in ("before", "now"))
    names = [name for name in now if name not in ("first", "first paper", "paper")]
    rows = (
        [
            name,
            _seconds(before[name]),
            _seconds(now[name]),
            *(f"{now[name]['seconds'] / x['seconds']:.2f}" for x in (before[name], now["paper"])),
        ]
        for name in names
    )
    totals = [sum(run[name]["seconds"] for name in names) for run in (before, now)]
    passed = [sum(run[name]["converged"] for name in names) for run in (before, now)]
    release = results["learned"]["panel"]["release"]
    return table(["series", release, "now", "ratio", "times the paper's"], *rows) + (
        f"\nThese {len(names)} fits take {totals[1] / totals[0]:.2f} of the release's time. "
        f"{passed[1]} converge, against {passed[0]}.\nThe first fit after an install takes "
        f"{now['first']['seconds']:.0f} s, against {before['first']['seconds']:.0f} s. The paper's "
        f"fit takes {now['paper']['seconds']:.1f} s, against {before['paper']['seconds']:.1f} s.\n"
    )


def _several(results: Figures) -> str:
    pairs, lengths = (results["several"][key] for key in ("pairs", "lengths"))
    ratios = [pair["two"]["seconds"] / pair["one"] for pair in pairs]
    rows = (
        [pair["name"], pair["noise"], f"{pair['one']:.1f}", _seconds(pair["two"]), f"{ratio:.1f}"]
        for pair, ratio in zip(pairs, ratios, strict=True)
    )
    total = sum(pair["two"]["seconds"] for pair in pairs) / sum(pair["one"] for pair in pairs)
    by_length = ([name, *map(_seconds, costs.values())] for name, costs in lengths.items())
    return (
        table(["system", "noise", "one variable", "two", "ratio"], *rows)
        + f"\nThe median ratio is {statistics.median(ratios):.1f}, and that of the totals "
        + f"{total:.1f}.\n\n"
        + table(["two variables", *(f"{n} rows" for n in next(iter(lengths.values())))], *by_length)
    )


def _step(results: Figures) -> str:
    rows = (
        [
            run["n"],
            *(_number(_rate(run[key])) for key in ("estimate", "sample")),
            f"{_rate(run['sample']) / _rate(run['estimate']):.2f}",
        ]
        for run in results["learned"]["sample"]
    )
    return table(["values", "`estimate`: ESS/s", "`pm.sample`: ESS/s", "ratio"], *rows)


def _commands(results: Figures) -> str:
    rows = ([name, *_cost(cost)] for name, cost in results["commands"].items())
    return table(["`pmsym`", "seconds", "MB"], *rows)


def _checks(results: Figures) -> str:
    rows = (
        [name, f"{own['seconds']:.1f}", f"{own['checks'] / (own['seconds'] - own['checks']):.0%}"]
        for name, own in results["checks"].items()
    )
    return table(["data", "seconds", "the checks add"], *rows)


def _likelihoods(results: Figures) -> str:
    rows = (
        [r["name"], *map(_number, (r["kernel"], r["kernel"] / r["rival"], r["call"] / r["rival"]))]
        for r in results["likelihoods"]
    )
    return table(["data", "the filter: ns a datum", "times the rival", "the whole call"], *rows)


def _contests(results: Figures) -> Iterator[tuple[str, Figures, dict[str, Figures]]]:
    """Give each model, pmsym's run on it, and the runs that were set against that one."""
    for section, key in (("peers", "sigma"), ("custom", "sigma"), ("values", "case")):
        for case in dict.fromkeys(run[key] for run in results[section]):
            runs = {run["sampler"]: run for run in results[section] if run[key] == case}
            yield f"symbols, σ = {case:g}" if key == "sigma" else case, runs.pop("pmsym"), runs
    for name, (ours, by_hand) in results["states"]["rivals"].items():
        yield f"`StateSpace`, {name}", ours, {"NUTS, written by hand": by_hand}


def _rivals(results: Figures) -> str:
    def passed(run: Figures) -> bool:
        return run.get("converged", run["ess"] >= 400 and run.get("r_hat", 1.0) <= 1.01)

    def lead(ours: Figures, other: Figures) -> str:
        ratio = _number(_rate(ours) / _rate(other))
        return ratio if passed(ours) and passed(other) else f"({ratio})"

    rows = (
        [model, _number(_rate(ours)), name, lead(ours, other)]
        for model, ours, others in _contests(results)
        for name, other in others.items()
    )
    return table(["model", "pmsym's ESS/s", "rival", "pmsym's lead"], *rows)


def _growth(results: Figures) -> str:
    counts = [row for row in results["value-lengths"] if row["case"] == "Ricker"]
    costs = {
        "`fit --sigma 0` on symbols": results["lengths"][1::2],
        "a likelihood of counts": [row["likelihood"] | {"n": row["n"]} for row in counts],
        "a draw of their states": [row["states"] | {"n": row["n"]} for row in counts],
    }
    rows = [
        [name, f"{row['n']:,}", f"{row['seconds']:.3g}", _number(row["megabytes"])]
        for name, own in costs.items()
        for row in own
    ]
    for n, cost in list(results["states"]["lengths"].items())[1:]:
        rows.append(["a gradient of a `StateSpace`", f"{int(n):,}", f"{cost / 1e6:.2g}", ""])
    return table(["work", "data", "seconds", "MB"], *rows)


def _batches(results: Figures) -> str:
    figures = results["batches"]
    rows = (
        [route, f"{m['fits']:,}", f"{m['megabytes']:,.0f}", f"{m['growth_megabytes']:.1f}"]
        for route, m in figures["memory"].items()
    )
    return table(["route", "fits", "a worker's MB before", "growth (MB)"], *rows) + (
        f"\nTwo cores make {figures['sequences']} exact fits of 1,000 symbols "
        f"{figures['speedup']:.2f} times as fast as one, the workers' start included.\n"
    )


def _kernels(results: Figures) -> str:
    def versus(ours: str, other: str, what: str) -> list[str]:
        return [f"{k[ours]:.1f}", f"{what}: {k[other]:.1f}", f"{k[other] / k[ours]:.2f}"]

    k = results["kernels"] | {"two roots": 2 * results["kernels"]["root throughput"]}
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


#: Each table, by the name of its marks in a page.
TABLES: dict[str, Callable[[Figures], str]] = {
    "machine": lambda results: results["machine"] + "\n",
    "panel": _panel,
    "learned": _learned,
    "several": _several,
    "step": _step,
    "commands": _commands,
    "checks": _checks,
    "likelihoods": _likelihoods,
    "rivals": _rivals,
    "growth": _growth,
    "batches": _batches,
    "kernels": _kernels,
}


def write(results: Figures) -> None:
    """Replace what stands between each table's marks."""

    def filled(found: re.Match[str]) -> str:
        return f"<!-- {found[1]} -->\n{TABLES[found[1]](results)}<!-- end -->"

    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        page.write_text(
            re.sub(r"(?s)<!-- (\w+) -->.*?<!-- end -->", filled, text), encoding="utf-8"
        )
