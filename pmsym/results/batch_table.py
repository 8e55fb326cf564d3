"""The reports of many fits as one table."""

import os
import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from pmsym._common import replacing
from pmsym.results.table import aligned, decimals

_FIGURES = ("mean", "sd", "median", "lower", "upper")
_TEXT_COLUMNS = ("orientation", "threshold", "verdict", "reading")
# A spreadsheet takes text that begins like this for a formula.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
# A spreadsheet also takes 007, 1e5, 3-4, MAR1 and TRUE for numbers, dates and truth values.
_CONVERTIBLE = re.compile(
    r"(?i)([\d\s.,:/%$()e+-]|[ap]m|t(?=\d)|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)+|true|false"
)


def batch_table(reports: list[dict[str, Any]]) -> pd.DataFrame:
    """A table with a row for each report, and columns such as `theta_mean`.

    An initial condition with several branches stands under `y0_branch0_mean` and so on.
    """
    rows = [_row(report) for report in reports]
    first = ["name", "n", "map", "seed"]
    last = ["warnings", "saved", "error"]
    middle = list(dict.fromkeys(key for row in rows for key in row if key not in first + last))
    dtypes = {key: float for key in middle if key not in _TEXT_COLUMNS}
    table = pd.DataFrame(rows, columns=first + middle + last)
    return table.astype({**dtypes, "n": "Int64", "seed": "Int64"})


def _row(report: dict[str, Any]) -> dict[str, Any]:
    """Flatten one report, which may hold no more than a name and an error."""
    row = {key: report.get(key) for key in ("name", "n", "map", "seed")}
    row["admissible_lower"], row["admissible_upper"] = report.get("admissible") or (None, None)
    for name, summary in report.get("parameters", {}).items():
        row |= {f"{name}_{key}": item for key, item in summary.items() if key != "branches"}
        for branch in summary.get("branches", []):
            prefix = f"{name}_branch{branch['branch']}"
            row |= {f"{prefix}_{key}": item for key, item in branch.items() if key != "branch"}

    robust = report.get("robust", {})
    for name, summary in robust.get("parameters", {}).items():
        row |= {f"robust_{name}_{key}": summary[key] for key in _FIGURES}
    for fault, probability in robust.get("explanations", {}).items():
        row[f"robust_{fault}"] = probability

    if derived := dict(report.get("derived", {})):
        row["chaotic"] = derived.pop("chaotic")
        for name, summary in derived.items():
            row |= {f"{name}_{key}": summary[key] for key in _FIGURES}
    if "log_evidence" in report:
        row["log_evidence"] = report["log_evidence"]
    if "baseline" in report:
        row["baseline_lead"] = report["baseline"]["lead"]
    row |= report.get("series", {})
    if learned := report.get("learned"):
        row |= {key: learned[key] for key in ("verdict", "reading", "curved")}
        for name, relevance in learned.get("inputs", {}).items():
            row[f"{name}_matters".replace(" ", "_")] = relevance["matters"]
        for link in learned.get("links", ()):
            row[f"{link['cause']}_drives_{link['affected']}"] = link["probability"]

    row["warnings"] = _warning_codes(report)
    return row | {"saved": report.get("saved"), "error": report.get("error")}


def _warning_codes(report: dict[str, Any]) -> str:
    return " ".join(notice["code"] for notice in report.get("warnings", []))


def write_csv(
    table: pd.DataFrame, path: str | os.PathLike[str], only: Collection[str] | None = None
) -> None:
    """Write the table, with an apostrophe before any text that a spreadsheet would reinterpret.

    If `only` some columns hold the user's text, the others, such as dates, stay as they are.
    """

    def guarded(cell: Any) -> Any:
        risky = isinstance(cell, str) and (_FORMULA.match(cell) or _CONVERTIBLE.fullmatch(cell))
        return f"'{cell}" if risky else cell

    columns = [x for x in table.select_dtypes(exclude="number") if only is None or x in only]
    texts = {column: table[column].map(guarded) for column in columns}
    with replacing(path) as scratch:
        table.assign(**texts).rename(columns=guarded).to_csv(scratch, index=False, errors="replace")


def batch_text(reports: list[dict[str, Any]]) -> str:
    """The batch as text for a terminal: a line a fit, with means and sds or with its verdict."""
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
    """The heading and the rows of a batch of learned maps."""
    rows = [["file", "n", "verdict", "P(chaos)", "exponent", "95% interval", "reading"]]
    for report in reports:
        cells = ["-"] * 6
        if learned := report.get("learned"):
            exponent = report["derived"]["lyapunov"]
            cells = [
                f"{report['n']:,}",
                learned["verdict"],
                f"{report['derived']['chaotic']:.2f}",
                f"{exponent['median']:z.2f}",
                f"{exponent['lower']:z.2f} to {exponent['upper']:z.2f}",
                learned["reading"],
            ]
        rows.append([str(report["name"]), *cells])
    links = [report.get("learned", {}).get("links", ()) for report in reports]
    if any(links):
        likely = [
            [
                f"{x['cause']} -> {x['affected']} ({x['probability']:.2f})"
                for x in each
                if x["probability"] > 0.5
            ]
            for each in links
        ]
        for row, cell in zip(rows, ["likely links", *map(", ".join, likely)], strict=True):
            row.append(cell or "-")
    return rows


def _with_remarks(rows: list[list[str]], reports: list[dict[str, Any]]) -> str:
    """Align the rows, and end each with its fit's error or warnings."""
    remarks = ["warnings"]
    for report in reports:
        remarks.append(f"error: {report['error']}" if "error" in report else _warning_codes(report))
    return "\n".join(f"{a}  {b}".rstrip() for a, b in zip(aligned(rows), remarks, strict=True))


def _cell(summary: dict[str, Any] | None) -> str:
    if summary is None:
        return "-"
    if "branches" in summary:
        return f"{len(summary['branches'])} branches"
    return f"{summary['mean']:.{decimals(summary['sd'])}f} +- {summary['sd']:.1e}"
