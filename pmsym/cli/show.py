"""`pmsym show`, which says what would be read from a file."""

import json
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from pmsym.files.clock import Clock, describe
from pmsym.files.reader import read_all
from pmsym.files.series.choice import Undecided
from pmsym.files.tables.base import Table

_SHOWN_VALUES = 8
_SHOWN_COLUMNS = 200


def show(options: Namespace) -> int:
    """Print each series, the lines skipped and the columns; or say that a column must be chosen."""
    columns = options.column, options.time, options.by
    question = None
    try:
        table, groups = read_all(
            options.file, *columns, missing=options.missing, bits=options.bits, head=options.head
        )
    except ValueError as error:
        if any(columns) or not isinstance(error.__cause__, Undecided):
            raise
        table, groups = error.__cause__.args[0], {}
        question = str(error).partition(" among:")[0] + "."
    series = [_describe_series(key, values) for key, values in groups.items()]
    if options.json:
        report = {"series": series, "columns": _describe_columns(table)}
        print(json.dumps(report | {"skipped": len(table.skipped)}, indent=2))
        return 0
    lines = [question] if question else _series_lines(series)
    if count := len(table.skipped):
        lines.append(
            f"Skipped {count:,} {'line' if count == 1 else 'lines'} of preamble or comments, from "
            f"line {min(table.skipped):,}."
        )
    print("\n".join(lines + _column_lines(table)))
    return 0


def _series_lines(series: list[dict[str, Any]]) -> list[str]:
    lines = [
        entry["description"]
        if entry["group"] is None
        else f"{entry['group']}: {entry['description']}"
        for entry in series
    ]
    if len(series) == 1:
        first = ", ".join("NaN" if x is None else f"{x:g}" for x in series[0]["first"])
        lines.append(f"First values: {first}")
    return lines


def _column_lines(table: Table) -> list[str]:
    if table.body and not table.body.regular and not table.columns[0].name:
        return []  # The text is one sequence, and has no columns.
    columns = _describe_columns(table)
    width = max(len(column["name"]) for column in columns)
    lines = ["", "Columns:"]
    for k, column in enumerate(columns[:_SHOWN_COLUMNS], 1):
        first = ", ".join(cell[:20] for cell in column["first"])
        lines.append(f"{k:>4}  {column['name']:<{width}}  {column['kind']:<7}  {first}".rstrip())
    if more := len(columns[_SHOWN_COLUMNS:]):
        lines.append(f"and {more:,} more")
    return lines


def _describe_series(key: Any, series: pd.Series) -> dict[str, Any]:
    values = series.to_numpy(float)
    known = values[~np.isnan(values)]
    if (known % 1).any() or known.min(initial=0) < 0:
        noun = "values"
    else:
        noun = "counts" if known.max(initial=0) > 1 else "symbols"
    clock = series.attrs.get("clock")
    text = describe(values, noun, series.name, clock and Clock(**clock))
    first = [None if np.isnan(x) else x for x in values[:_SHOWN_VALUES].tolist()]
    return {"group": key, "description": text, "first": first}


def _describe_columns(table: Table) -> list[dict[str, Any]]:
    return [{"name": c.name, "kind": c.kind, "first": list(c.head[:3])} for c in table.columns]
