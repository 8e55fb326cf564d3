"""The reports of many fits as one table."""

import os
import re
from typing import Any

import pandas as pd

from pmsym._common import replacing
from pmsym.results.table import aligned, decimals

_FIGURES = ("mean", "sd", "median", "lower", "upper")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
# A spreadsheet also takes 007, 1e5, 3-4, MAR1 and TRUE for numbers, dates and truth values.
_CONVERTIBLE = re.compile(
    r"(?i)([\d\s.,:/%$()e+-]|[ap]m|t(?=\d)|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)+|true|false"
)


def batch_table(reports: list[dict[str, Any]]) -> pd.DataFrame:
    """Give a row for each report, with columns such as `theta_mean`.

    An initial condition with several branches stands under `y0_branch0_mean` and so on.
    """
    rows = []
    for report in reports:
        row = {key: report.get(key) for key in ("name", "n", "map", "seed")}
        row["admissible_lower"], row["admissible_upper"] = report.get("admissible") or (None, None)
        for name, summary in report.get("parameters", {}).items():
            row |= {f"{name}_{key}": item for key, item in summary.items() if key != "branches"}
            for branch in summary.get("branches", []):
                prefix = f"{name}_branch{branch['branch']}"
                row |= {f"{prefix}_{key}": item for key, item in branch.items() if key != "branch"}
        robust, derived = report.get("robust", {}), dict(report.get("derived", {}))
        for name, summary in robust.get("parameters", {}).items():
            row |= {f"robust_{name}_{key}": summary[key] for key in _FIGURES}
        row |= {f"robust_{name}": share for name, share in robust.get("explanations", {}).items()}
        row |= {"chaotic": derived.pop("chaotic")} if derived else {}
        for name, summary in derived.items():
            row |= {f"{name}_{key}": summary[key] for key in _FIGURES}
        row |= {"log_evidence": report["log_evidence"]} if "log_evidence" in report else {}
        row |= {"baseline_lead": report["baseline"]["lead"]} if "baseline" in report else {}
        row |= report.get("series", {})
        if learned := report.get("learned"):
            row |= {key: learned[key] for key in ("verdict", "reading", "curved")}
            row |= {
                f"{name}_matters".replace(" ", "_"): own["matters"]
                for name, own in learned["inputs"].items()
            }
        row["warnings"] = " ".join(notice["code"] for notice in report.get("warnings", []))
        rows.append(row | {"saved": report.get("saved"), "error": report.get("error")})
    first, last = ["name", "n", "map", "seed"], ["warnings", "saved", "error"]
    middle = list(dict.fromkeys(key for row in rows for key in row if key not in first + last))
    kinds = {
        key: float
        for key in middle
        if key not in ("orientation", "threshold", "verdict", "reading")
    }
    table = pd.DataFrame(rows, columns=first + middle + last)
    return table.astype({**kinds, "n": "Int64", "seed": "Int64"})


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the table, with an apostrophe before any text that a spreadsheet would reinterpret."""

    def guarded(cell: Any) -> Any:
        risky = isinstance(cell, str) and (_FORMULA.match(cell) or _CONVERTIBLE.fullmatch(cell))
        return f"'{cell}" if risky else cell

    texts = {column: table[column].map(guarded) for column in table.select_dtypes(exclude="number")}
    with replacing(path) as scratch:
        table.assign(**texts).rename(columns=guarded).to_csv(scratch, index=False, errors="replace")


def batch_text(reports: list[dict[str, Any]]) -> str:
    """Give each parameter's mean and sd, a line a report, for a terminal."""
    if any("learned" in report for report in reports):
        return _with_remarks(_verdict_rows(reports), reports)
    names = list(dict.fromkeys(name for r in reports for name in r.get("parameters", {})))
    robust = [
        k for k in names if any(k in r.get("robust", {}).get("parameters", {}) for r in reports)
    ]
    headings = [f"{name} (mean +- sd)" for name in names]
    rows = [["file", "n", *headings, *(f"{name} allowing for faults" for name in robust)]]
    for report in reports:
        cells = [_cell(report.get("parameters", {}).get(name)) for name in names]
        cells += [_cell(report.get("robust", {}).get("parameters", {}).get(k)) for k in robust]
        rows.append([str(report["name"]), f"{report['n']:,}" if "n" in report else "-", *cells])
    return _with_remarks(rows, reports)


def _verdict_rows(reports: list[dict[str, Any]]) -> list[list[str]]:
    rows = [["file", "n", "verdict", "P(chaos)", "exponent", "95% interval", "reading"]]
    for report in reports:
        cells = ["-"] * 6
        if learned := report.get("learned"):
            own, chance = report["derived"]["lyapunov"], report["derived"]["chaotic"]
            cells = [
                f"{report['n']:,}",
                learned["verdict"],
                f"{chance:.2f}",
                f"{own['median']:z.2f}",
            ]
            cells += [f"{own['lower']:z.2f} to {own['upper']:z.2f}", learned["reading"]]
        rows.append([str(report["name"]), *cells])
    return rows


def _with_remarks(rows: list[list[str]], reports: list[dict[str, Any]]) -> str:
    remarks = ["warnings"]
    for report in reports:
        codes = " ".join(notice["code"] for notice in report.get("warnings", []))
        remarks.append(f"error: {report['error']}" if "error" in report else codes)
    return "\n".join(f"{a}  {b}".rstrip() for a, b in zip(aligned(rows), remarks, strict=True))


def _cell(summary: dict[str, Any] | None) -> str:
    if summary is None or "branches" in summary:
        return "-" if summary is None else f"{len(summary['branches'])} branches"
    return f"{summary['mean']:.{decimals(summary['sd'])}f} +- {summary['sd']:.1e}"
