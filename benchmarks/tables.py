"""The measurements as the tables of ``docs/benchmarks.md``."""

import re
from pathlib import Path
from typing import Any


def table(*rows: list[Any]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _samplers(runs: list[dict[str, Any]]) -> str:
    ours = {run["sigma"]: run["ess"] / run["seconds"] for run in runs if run["sampler"] == "pmsym"}
    rows = []
    for run in sorted(runs, key=lambda run: -run["sigma"]):
        # A frozen chain has no ESS. Each of the four starts is credited as one draw.
        rate = max(run["ess"], 4) / run["seconds"]
        ratio = f"{ours[run['sigma']] / rate:,.0f}"
        r_hat = "frozen" if run["r_hat"] is None else f"{run['r_hat']:.3f}"
        verdict = (
            [f"{rate:,.0f}" if rate > 10 else f"{rate:.1f}", ratio]
            if run["converged"]
            else ["not converged", f"({ratio})"]
        )
        rows.append(
            [
                f"{run['sigma']:g}",
                run["sampler"],
                f"{run['seconds']:.1f}",
                f"{run['ess']:,.0f}",
                r_hat,
                *verdict,
            ]
        )
    return table(["σ", "sampler", "seconds", "ESS", "R-hat", "ESS/s", "pmsym's lead"], *rows)


def _kernels(k: dict[str, float], share: dict[str, float]) -> str:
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
    ) + (
        f"\nThe assembly holds {k['sweep roots']:.0f} vector square roots in the sweep, "
        f"{k['lanes roots']:.0f} in the likelihood,\nand {k['strengths products']:.0f} vector "
        f"products in the strengths. Kernels take {share['1e-08']:.0%} of `pm.sample`'s sampling "
        f"time\nat σ = 1e-8, and {share['0.001']:.0%} at σ = 1e-3.\n"
    )


def write(results: dict[str, Any], page: Path) -> None:
    """Replace what stands between each pair of marks in the page."""

    def cost(figures: dict[str, float]) -> list[str]:
        return [f"{figures['seconds']:.1f}", f"{figures['megabytes']:,.0f}"]

    sections = {
        "machine": results["machine"] + "\n",
        "samplers": _samplers(results["samplers"]),
        "kernels": _kernels(results["kernels"], results["share"]),
        "commands": table(
            ["command", "seconds", "MB"], *([k, *cost(v)] for k, v in results["cases"].items())
        ),
        "lengths": table(
            ["n", "seconds", "MB", "median error of θ's mean", "sequences"],
            *(
                [f"{r['n']:,}", *cost(r), f"{r['error']:.1e}", r["sequences"]]
                for r in results["lengths"]
            ),
        ),
    }
    text = page.read_text(encoding="utf-8")
    for name, body in sections.items():
        text = re.sub(f"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", rf"\g<1>{body}\g<2>", text)
    page.write_text(text, encoding="utf-8")
